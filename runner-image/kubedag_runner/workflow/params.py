"""A workflow's parameters, in all their forms, and the rules that their values must meet."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from kubedag_runner.errors import KubedagError
from kubedag_runner.values.arguments import split_pair, split_words
from kubedag_runner.values.scope import VARIABLE
from kubedag_runner.values.text import MISSING, as_text, parse_json
from kubedag_runner.workflow.fields import Model, Text, compile_pattern, matching, written_as
from kubedag_runner.workflow.problems import describe

_BOOLEANS = {"true": True, "t": True, "1": True, "false": False, "f": False, "0": False}


def typed(text: str, kind: object) -> Any:
    """The text as a value of a JSON type, or MISSING."""
    match kind:
        case "integer":
            return int(text) if re.fullmatch(r"[-+]?\d{1,100}", text.strip()) else MISSING
        case "number":
            is_number = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", text.strip())
            return float(text) if is_number else MISSING
        case "boolean":
            return _BOOLEANS.get(text.strip().lower(), MISSING)
        case "object" | "array":
            return parse_json(text)
    return text


def _pattern(text: str) -> str:
    compile_pattern(text)
    return text


class Param(Model):
    name: Annotated[str, AfterValidator(matching(rf"{VARIABLE}|\d+", "a parameter's name"))]
    type: Literal["string", "integer", "number", "boolean"] = "string"
    default: Text | None = None
    eval: str | None = None
    description: str = ""
    required: bool = False
    enum: list[Text] = []
    minimum: float | None = None
    maximum: float | None = None
    min_length: int | None = None
    max_length: int | None = None
    pattern: Annotated[str, AfterValidator(_pattern)] | None = None

    @model_validator(mode="after")
    def _default_has_the_type(self) -> Self:
        if self.default is not None and typed(self.default, self.type) is MISSING:
            raise ValueError(f'the default "{self.default}" is not of type {self.type}')
        return self

    def check(self, text: str) -> None:
        if broken := self._broken_rule(text):
            raise KubedagError(f"params.{self.name}: {describe(text)} {broken}.")

    def _broken_rule(self, text: str) -> str | None:
        value = typed(text, self.type)
        if value is MISSING:
            return f"is not of type {self.type}"
        if self.enum and value not in [typed(option, self.type) for option in self.enum]:
            return f"is not one of: {', '.join(self.enum)}"
        if isinstance(value, str):
            if self.min_length is not None and len(value) < self.min_length:
                return f"is shorter than {self.min_length} characters"
            if self.max_length is not None and len(value) > self.max_length:
                return f"is longer than {self.max_length} characters"
            if self.pattern and not compile_pattern(self.pattern).search(value):
                return f"does not match {self.pattern}"
        elif self.minimum is not None and value < self.minimum:
            return f"is below the minimum of {self.minimum:g}"
        elif self.maximum is not None and value > self.maximum:
            return f"is above the maximum of {self.maximum:g}"
        return None


class Params(Model):
    declared: list[Param] = []
    """Positional parameters are named 1, 2, and so on."""
    json_schema: Any = Field(None, alias="schema")
    """A JSON Schema, or the path of one."""


def _params(value: Any) -> Any:
    if isinstance(value, dict):
        schema = value.get("schema")
        is_file = isinstance(schema, str) and re.search(r"/|\.(json|ya?ml)$", schema)
        if value.get("type") == "object" and isinstance(value.get("properties"), dict):
            return {"schema": value}
        is_schema = (
            isinstance(schema, dict) or is_file or (schema is not None and "values" in value)
        )
        if is_schema and set(value) <= {"schema", "values"}:
            values = value.get("values") or {}
            if not isinstance(values, dict):
                raise ValueError("values must be a mapping")
            defaults = [{"name": name, "default": as_text(item)} for name, item in values.items()]
            return {"schema": schema, "declared": defaults}
        value = [{name: item} for name, item in value.items()]
    entries: list[Any] = []
    if not isinstance(value, list):
        entries = [{"name": name, "default": text} for name, text in split_words(as_text(value))]
    for item in value if isinstance(value, list) else []:
        if isinstance(item, dict) and "name" in item and len(item) > 1:
            entries.append(item)
        elif isinstance(item, dict):
            entries += [{"name": name, "default": as_text(x)} for name, x in item.items()]
        else:
            words = split_words(as_text(item))
            name, text = words[0] if len(words) == 1 else split_pair(as_text(item))
            entries.append({"name": name, "default": text})
    positions = iter(range(1, len(entries) + 1))
    return {"declared": [e | {"name": e["name"] or str(next(positions))} for e in entries]}


Parameters = Annotated[
    Params, BeforeValidator(_params), written_as("string", "number", "array", "object")
]


def as_schema_type(text: str, rule: dict[str, Any]) -> Any:
    kinds = rule.get("type", [])
    values = (typed(text, kind) for kind in (kinds if isinstance(kinds, list) else [kinds]))
    return next((value for value in values if value is not MISSING), text)
