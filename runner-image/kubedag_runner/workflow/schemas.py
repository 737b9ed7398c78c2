"""JSON Schema, for parameters and outputs. A remote `$ref` is never fetched."""

from typing import Any

from jsonschema import Draft202012Validator, SchemaError
from jsonschema.validators import validator_for
from referencing import Registry
from referencing.exceptions import Unresolvable

from kubedag_runner.errors import KubedagError
from kubedag_runner.workflow.params import as_schema_type
from kubedag_runner.workflow.parsing import keeps_its_spelling
from kubedag_runner.workflow.problems import format_path

_MAX_REPORTED = 10


def _dialect(schema: Any) -> Any:
    named = isinstance(schema, dict) and isinstance(schema.get("$schema"), str)
    return validator_for(schema, Draft202012Validator) if named else Draft202012Validator


def schema_error(schema: Any) -> str | None:
    try:
        _dialect(schema).check_schema(schema)
    except SchemaError as error:
        return f"is not a valid JSON Schema: {format_path(tuple(error.path))}: {error.message}."
    return None


def enforce(schema: Any, value: Any, subject: str, *, spares_references: bool = False) -> None:
    """A text with a reference in it can be spared, where its value is not known yet."""
    if flaw := schema_error(schema):
        raise KubedagError(f"{subject}: the schema {flaw}")
    try:
        errors = list(_dialect(schema)(schema, registry=Registry()).iter_errors(value))
    except Unresolvable as error:
        raise KubedagError(f'{subject}: "$ref: {error.ref}" is not inside the schema.') from None
    except RecursionError:
        raise KubedagError(f"{subject}: the schema refers to itself without end.") from None
    if spares_references:
        errors = [e for e in errors if not (isinstance(e.instance, str) and "$" in e.instance)]
    if errors:
        lines = [f"{format_path((subject, *e.path))}: {e.message[:300]}." for e in errors]
        raise KubedagError(" ".join(lines[:_MAX_REPORTED]))


def check_defaults(schema: Any, subject: str, part: Any = None, path: tuple[str, ...] = ()) -> None:
    """Each default must meet the part of the schema that it stands in."""
    part = schema if part is None else part
    if not isinstance(part, dict):
        return
    if "default" in part:
        shared = {key: schema[key] for key in ("$schema", "$defs", "definitions") if key in schema}
        enforce(shared | part, part["default"], format_path((subject, *path, "default")))
    inner = [(["properties", name], each) for name, each in part.get("properties", {}).items()]
    for place, each in (*inner, (["items"], part.get("items", False))):
        check_defaults(schema, subject, each, (*path, *place))


def with_defaults(schema: Any, value: Any) -> Any:
    rules = schema.get("properties") if isinstance(schema, dict) else None
    if not (isinstance(rules, dict) and isinstance(value, dict)):
        return value
    defaults = {
        name: rule["default"]
        for name, rule in rules.items()
        if isinstance(rule, dict) and "default" in rule
    }
    return {name: with_defaults(rules.get(name), item) for name, item in (defaults | value).items()}


def with_numbers(schema: Any, value: Any) -> Any:
    """`1.0` is loaded as text, to keep its spelling. Where the schema wants a number, it is one."""
    if not isinstance(schema, dict):
        return value
    if isinstance(value, dict):
        return {
            name: with_numbers(schema.get("properties", {}).get(name), item)
            for name, item in value.items()
        }
    if isinstance(value, list):
        return [with_numbers(schema.get("items"), item) for item in value]
    return (
        as_schema_type(value, schema)
        if isinstance(value, str) and keeps_its_spelling(value)
        else value
    )
