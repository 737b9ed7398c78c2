"""Defines a workflow's parameters in all their forms, and the rules for their values."""

import re
from itertools import count
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from kubedag_runner.errors import KubedagError
from kubedag_runner.values.arguments import split_named_values, split_pair
from kubedag_runner.values.patterns import compile_pattern
from kubedag_runner.values.scope import VARIABLE_PATTERN
from kubedag_runner.values.text import MISSING, as_list, as_text, parse_json
from kubedag_runner.workflow.fields import (
    Model,
    Regexp,
    Text,
    accepts_json_types,
    require_pattern,
)
from kubedag_runner.workflow.problems import describe_value

_BOOLEANS = {"true": True, "t": True, "1": True, "false": False, "f": False, "0": False}


def parse_typed_value(text: str, json_type: object) -> Any:
    """Convert text to a value of a JSON Schema type, or return MISSING if it is not one."""
    match json_type:
        case "integer":
            is_integer = re.fullmatch(r"[-+]?\d{1,100}", text.strip())
            return int(text) if is_integer else MISSING
        case "number":
            is_number = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", text.strip())
            return float(text) if is_number else MISSING
        case "boolean":
            return _BOOLEANS.get(text.strip().lower(), MISSING)
        case "object" | "array":
            return parse_json(text)
    return text


def canonical_text(text: str, value: Any) -> str:
    """Spell a boolean or a number in one way, such as `true` for `True`. Other text is kept."""
    if isinstance(value, int):
        return as_text(value)
    if not isinstance(value, float):
        return text
    from decimal import Decimal

    # Decimal keeps every digit that was given, which a float would round.
    digits = f"{Decimal(text.strip()):f}"
    return digits.rstrip("0").removesuffix(".") if "." in digits else digits


class Param(Model):
    """Declares one parameter, with its type, its default and its constraints."""

    name: Annotated[
        str, AfterValidator(require_pattern(rf"{VARIABLE_PATTERN}|\d+", "a parameter's name"))
    ]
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
    pattern: Regexp | None = None

    @model_validator(mode="after")
    def _validate_default_type(self) -> Self:
        if self.default is not None and parse_typed_value(self.default, self.type) is MISSING:
            raise ValueError(f'the default "{self.default}" is not of type {self.type}')
        return self

    def normalize(self, text: str) -> str:
        """Return the value as steps get it, or raise KubedagError if it breaks a rule."""
        violation = self._find_violation(text)
        if violation:
            raise KubedagError(f"params.{self.name}: {describe_value(text)} {violation}.")
        return canonical_text(text, parse_typed_value(text, self.type))

    def _find_violation(self, text: str) -> str | None:
        value = parse_typed_value(text, self.type)
        if value is MISSING:
            return f"is not of type {self.type}"
        if self.enum and value not in [
            parse_typed_value(option, self.type) for option in self.enum
        ]:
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
    """Holds a workflow's `params`: the declared parameters, a JSON Schema, or both."""

    declared: list[Param] = []
    """Positional parameters are named 1, 2, and so on."""
    json_schema: Any = Field(None, alias="schema")
    """A JSON Schema, or the path of one."""


def _normalize_params(value: Any) -> Any:
    """Convert each way of writing `params` to the fields of the model."""
    if isinstance(value, dict):
        if _is_inline_schema(value):
            return {"schema": value}
        if _is_schema_with_values(value):
            return _normalize_schema_with_values(value)
        value = [{name: default} for name, default in value.items()]
    if isinstance(value, list):
        entries = [entry for item in value for entry in _normalize_item(item)]
    else:
        entries = [
            {"name": name, "default": text} for name, text in split_named_values(as_text(value))
        ]
    return {"declared": _name_positional_entries(entries)}


def _is_inline_schema(mapping: dict[str, Any]) -> bool:
    return mapping.get("type") == "object" and isinstance(mapping.get("properties"), dict)


def _is_schema_with_values(mapping: dict[str, Any]) -> bool:
    """Tell `{schema, values}` from a mapping that has a parameter named `schema`."""
    if not set(mapping) <= {"schema", "values"}:
        return False
    schema = mapping.get("schema")
    is_path = isinstance(schema, str) and bool(re.search(r"/|\.(json|ya?ml)$", schema))
    has_values = schema is not None and "values" in mapping
    return isinstance(schema, dict) or is_path or has_values


def _normalize_schema_with_values(mapping: dict[str, Any]) -> dict[str, Any]:
    values = mapping.get("values") or {}
    if not isinstance(values, dict):
        raise ValueError("values must be a mapping")
    return {"schema": mapping["schema"], "declared": _entries_from_defaults(values)}


def _normalize_item(item: Any) -> list[dict[str, Any]]:
    """Return the parameters that one item of a list declares."""
    if isinstance(item, dict):
        is_declaration = "name" in item and len(item) > 1
        return [item] if is_declaration else _entries_from_defaults(item)
    words = split_named_values(as_text(item))
    name, default = words[0] if len(words) == 1 else split_pair(as_text(item))
    return [{"name": name, "default": default}]


def _entries_from_defaults(defaults: dict[str, Any]) -> list[dict[str, Any]]:
    return [{"name": name, "default": as_text(default)} for name, default in defaults.items()]


def _name_positional_entries(entries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    positions = count(1)
    return [entry | {"name": entry["name"] or str(next(positions))} for entry in entries]


Parameters = Annotated[
    Params,
    BeforeValidator(_normalize_params),
    accepts_json_types("string", "number", "array", "object"),
]


def convert_to_schema_type(text: str, schema: dict[str, Any]) -> Any:
    """Convert text to the first of the schema's types that fits, or return it unchanged."""
    for json_type in as_list(schema.get("type", [])):
        value = parse_typed_value(text, json_type)
        if value is not MISSING:
            return value
    return text
