"""What is wrong with a workflow: where, what, and what to do."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel, ValidationError

from kubedag_runner.errors import KubedagError

FieldPath = tuple[str | int, ...]

MAX_LISTED = 50
_MAX_CANDIDATES = 2000
_EXPECTED = {
    "string_type": "text",
    "int_type": "an integer",
    "int_parsing": "an integer",
    "int_from_float": "an integer",
    "float_type": "a number",
    "float_parsing": "a number",
    "bool_type": "true or false",
    "bool_parsing": "true or false",
    "list_type": "a sequence",
    "dict_type": "a mapping",
    "model_type": "a mapping",
}


@dataclass(frozen=True, slots=True)
class Problem:
    path: FieldPath
    message: str
    place: str = ""
    """`file:line`, where the workflow came from a file."""

    def under(self, *parent: str | int) -> "Problem":
        return Problem((*parent, *self.path), self.message, self.place)

    def __str__(self) -> str:
        return ": ".join(filter(None, (self.place, format_path(self.path), self.message)))


class Invalid(KubedagError):
    """Every problem that was found, at once."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        lines = [str(problem)[:1000] for problem in problems[:MAX_LISTED]]
        if len(problems) > MAX_LISTED:
            lines.append(f"... and {len(problems) - MAX_LISTED} more.")
        super().__init__("\n".join(lines))
        self.problems = problems


def format_path(path: FieldPath) -> str:
    return "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in path).removeprefix(".")


def suggest(word: str, candidates: Iterable[str]) -> str:
    """A sentence that offers the nearest candidate, or nothing."""
    from difflib import get_close_matches

    known = {
        candidate.lower(): candidate
        for candidate, _ in zip(candidates, range(_MAX_CANDIDATES), strict=False)
    }
    nearest = get_close_matches(word[:100].lower(), known, n=1)
    return f' Did you mean "{known[nearest[0]]}"?' if nearest else ""


def explain(error: ValidationError, model: type[BaseModel]) -> list[Problem]:
    """pydantic's errors in the words of someone who writes YAML."""
    problems = []
    for detail in error.errors(include_url=False):
        kind, given = detail["type"], detail["input"]
        path = tuple(part for part in detail["loc"] if part not in ("[key]", "declared"))
        if kind == "extra_forbidden":
            hint = suggest(str(path[-1]), _fields_at(model, detail["loc"][:-1]))
            message = f"unknown field.{hint or ' Remove it: invalid keys are never ignored.'}"
        elif kind == "missing":
            message = f"{path[-1]} is required."
        elif kind in _EXPECTED:
            message = f"must be {_EXPECTED[kind]}, not {describe(given)}."
        elif kind == "literal_error":
            message = f"{path[-1]} must be {detail['ctx']['expected']}, not {describe(given)}."
        else:
            message = detail["msg"].removeprefix("Value error, ").replace("Input should", "must")
            message += "" if message.endswith((".", "?")) else "."
        problems.append(Problem(path, message))
    return problems


def describe(value: object) -> str:
    if isinstance(value, dict):
        return "a mapping"
    if isinstance(value, list):
        return "a sequence"
    if isinstance(value, str):
        return f'"{value[:40]}"'
    return "empty" if value is None else str(value).lower()


def _fields_at(model: type[BaseModel], path: FieldPath) -> list[str]:
    fields = {field.alias or name: field for name, field in model.model_fields.items()}
    for index, part in enumerate(path):
        if part in fields and (inner := _model_in(fields[str(part)].annotation)):
            return _fields_at(inner, path[index + 1 :])
    return list(fields)


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, getattr(annotation, "__args__", ()))), None)
