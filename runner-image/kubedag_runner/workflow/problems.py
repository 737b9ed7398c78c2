"""Describes what is wrong with a workflow: where, what, and what to do."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from kubedag_runner.errors import KubedagError
from kubedag_runner.workflow import unsupported

FieldPath = tuple[str | int, ...]
"""The keys and indexes that lead to a field, such as `("steps", 2, "depends")`."""

MAX_LISTED_PROBLEMS = 50
_MAX_PROBLEM_CHARS = 1000
_MAX_CANDIDATES = 2000
# pydantic puts these in an error's location, but they are not keys that an author writes.
_INTERNAL_PATH_PARTS = ("[key]", "declared")
_EXPECTED_BY_ERROR_TYPE = {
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
    """Describes one thing that is wrong with one field."""

    path: FieldPath
    message: str
    location: str = ""
    """The location as `file:line`, if the workflow came from a file."""

    def nested_under(self, *parent: str | int) -> "Problem":
        """Return the same problem with its path nested under a parent path."""
        return Problem((*parent, *self.path), self.message, self.location)

    def __str__(self) -> str:
        return ": ".join(filter(None, (self.location, format_path(self.path), self.message)))


class InvalidWorkflowError(KubedagError):
    """Reports every problem that was found in a workflow, at once."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        lines = [str(problem)[:_MAX_PROBLEM_CHARS] for problem in problems[:MAX_LISTED_PROBLEMS]]
        if len(problems) > MAX_LISTED_PROBLEMS:
            lines.append(f"... and {len(problems) - MAX_LISTED_PROBLEMS} more.")
        super().__init__("\n".join(lines))
        self.problems = problems


def format_path(path: FieldPath) -> str:
    """Format a path as `steps[2].depends`."""
    parts = [f"[{part}]" if isinstance(part, int) else f".{part}" for part in path]
    return "".join(parts).removeprefix(".")


def did_you_mean(word: str, candidates: Iterable[str]) -> str:
    """Return ` Did you mean "..."?` with the closest candidate, or "" if none is close."""
    from difflib import get_close_matches

    by_lower_case = {name.lower(): name for name in islice(candidates, _MAX_CANDIDATES)}
    closest = get_close_matches(word[:100].lower(), by_lower_case, n=1)
    return f' Did you mean "{by_lower_case[closest[0]]}"?' if closest else ""


def to_problems(error: ValidationError, model: type[BaseModel]) -> list[Problem]:
    """Convert pydantic's errors to problems, in the words of someone who writes YAML."""
    return [_to_problem(detail, model) for detail in error.errors(include_url=False)]


def _to_problem(detail: ErrorDetails, model: type[BaseModel]) -> Problem:
    error_type = detail["type"]
    path = tuple(part for part in detail["loc"] if part not in _INTERNAL_PATH_PARTS)
    if error_type == "extra_forbidden" and _is_unsupported(path):
        message = unsupported.refusal_message(f'"{path[-1]}"')
    elif error_type == "extra_forbidden":
        hint = did_you_mean(str(path[-1]), _list_fields_at(model, detail["loc"][:-1]))
        message = f"unknown field.{hint or ' Remove it: invalid keys are never ignored.'}"
    elif error_type == "missing":
        message = f"{path[-1]} is required."
    elif error_type in _EXPECTED_BY_ERROR_TYPE:
        message = (
            f"must be {_EXPECTED_BY_ERROR_TYPE[error_type]}, not {describe_value(detail['input'])}."
        )
    elif error_type == "literal_error":
        expected = detail["ctx"]["expected"]
        message = f"{path[-1]} must be {expected}, not {describe_value(detail['input'])}."
    else:
        message = detail["msg"].removeprefix("Value error, ").replace("Input should", "must")
        if not message.endswith((".", "?")):
            message += "."
    return Problem(path, message)


def _is_unsupported(path: FieldPath) -> bool:
    keys = [part for part in path if isinstance(part, str)]
    return len(keys) > 1 and keys[-1] in unsupported.NESTED_FIELDS.get(keys[-2], ())


def describe_value(value: object) -> str:
    """Describe a wrong value briefly, in YAML's terms, for use in a message."""
    if isinstance(value, dict):
        return "a mapping"
    if isinstance(value, list):
        return "a sequence"
    if isinstance(value, str):
        return f'"{value[:40]}"'
    return "empty" if value is None else str(value).lower()


def _list_fields_at(model: type[BaseModel], path: FieldPath) -> list[str]:
    """Return the field names of the innermost model that the path leads to."""
    fields = {field.alias or name: field for name, field in model.model_fields.items()}
    for index, part in enumerate(path):
        if part not in fields:
            continue
        nested_model = _find_model(fields[str(part)].annotation)
        if nested_model:
            return _list_fields_at(nested_model, path[index + 1 :])
    return list(fields)


def _find_model(annotation: Any) -> type[BaseModel] | None:
    """Return the first model in a type such as `list[Step] | None`."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    for argument in getattr(annotation, "__args__", ()):
        model = _find_model(argument)
        if model:
            return model
    return None
