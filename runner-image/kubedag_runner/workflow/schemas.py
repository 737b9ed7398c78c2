"""JSON Schema, for parameters and outputs. A remote `$ref` is never fetched."""

from typing import Any

from jsonschema import Draft202012Validator, SchemaError
from jsonschema.validators import validator_for
from referencing import Registry
from referencing.exceptions import Unresolvable

from kubedag_runner.errors import KubedagError
from kubedag_runner.workflow.problems import format_path

_MAX_REPORTED = 10


def _dialect(schema: Any) -> Any:
    named = isinstance(schema, dict) and isinstance(schema.get("$schema"), str)
    return validator_for(schema, Draft202012Validator) if named else Draft202012Validator


def flaw_in(schema: Any) -> str | None:
    try:
        _dialect(schema).check_schema(schema)
    except SchemaError as error:
        return f"is not a valid JSON Schema: {format_path(tuple(error.path))}: {error.message}."
    return None


def enforce(schema: Any, value: Any, subject: str) -> None:
    if flaw := flaw_in(schema):
        raise KubedagError(f"{subject}: the schema {flaw}")
    try:
        errors = list(_dialect(schema)(schema, registry=Registry()).iter_errors(value))
    except Unresolvable as error:
        raise KubedagError(f'{subject}: "$ref: {error.ref}" is not inside the schema.') from None
    except RecursionError:
        raise KubedagError(f"{subject}: the schema refers to itself without end.") from None
    if errors:
        lines = [f"{format_path((subject, *e.path))}: {e.message[:300]}." for e in errors]
        raise KubedagError(" ".join(lines[:_MAX_REPORTED]))
