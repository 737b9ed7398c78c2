"""Validates parameters and outputs against JSON Schemas. It never fetches a remote `$ref`."""

from typing import Any

from jsonschema import (
    Draft202012Validator,
    FormatChecker,
    SchemaError,
    _keywords,
    _legacy_keywords,
    _utils,
)
from jsonschema.validators import validator_for
from referencing import Registry
from referencing.exceptions import Unresolvable

from kubedag_runner.errors import KubedagError
from kubedag_runner.values.patterns import compile_pattern
from kubedag_runner.workflow.params import convert_to_schema_type
from kubedag_runner.workflow.parsing import is_lossy_number
from kubedag_runner.workflow.problems import format_path

_MAX_REPORTED_ERRORS = 10
_MAX_ERROR_CHARS = 300
# What a subschema needs from its root in order to be used on its own.
_ROOT_KEYWORDS = ("$schema", "$defs", "definitions")


def _validator_class(schema: Any) -> Any:
    names_dialect = isinstance(schema, dict) and isinstance(schema.get("$schema"), str)
    return validator_for(schema, Draft202012Validator) if names_dialect else Draft202012Validator


class _BoundedRegexps:
    """Stands in for the module `re` inside jsonschema, where a backtracking match could not end."""

    @staticmethod
    def search(pattern: str, text: str) -> bool:
        try:
            return compile_pattern(pattern).search(text)
        except ValueError as error:
            raise KubedagError(f'The schema\'s pattern "{pattern[:80]}" {error}.') from None


# jsonschema has no hook for this: `additionalProperties` and `unevaluatedProperties` match patterns
# in its helpers, and a `$schema` inside a schema switches back from any extended validator.
for _module in (_keywords, _legacy_keywords, _utils):
    vars(_module)["re"] = _BoundedRegexps


def schema_error(schema: Any) -> str | None:
    """Return why the schema itself is invalid, or None if it is valid."""
    try:
        # Its check of a pattern's syntax is Python's, which lacks Go's `\p{...}`.
        checker = FormatChecker(formats=())
        checker.checks("regex", raises=ValueError)(_is_regexp)
        _validator_class(schema).check_schema(schema, format_checker=checker)
    except SchemaError as error:
        return f"is not a valid JSON Schema: {format_path(tuple(error.path))}: {error.message}."
    return None


def _is_regexp(value: object) -> bool:
    return not isinstance(value, str) or bool(compile_pattern(value))


def validate_against_schema(
    schema: Any, value: Any, subject: str, *, skip_references: bool = False
) -> None:
    """Raise KubedagError unless the value meets the schema. `subject` names it in the message.

    `skip_references` accepts any text that holds a reference, since its value is not known yet.
    """
    schema_problem = schema_error(schema)
    if schema_problem:
        raise KubedagError(f"{subject}: the schema {schema_problem}")
    try:
        # An empty registry has no way to retrieve a remote `$ref`.
        validator = _validator_class(schema)(schema, registry=Registry())
        errors = list(validator.iter_errors(value))
    except Unresolvable as error:
        raise KubedagError(f'{subject}: "$ref: {error.ref}" is not inside the schema.') from None
    except RecursionError:
        raise KubedagError(f"{subject}: the schema refers to itself without end.") from None
    if skip_references:
        errors = [error for error in errors if not _has_reference(error.instance)]
    if errors:
        sentences = [
            f"{format_path((subject, *error.path))}: {error.message[:_MAX_ERROR_CHARS]}."
            for error in errors[:_MAX_REPORTED_ERRORS]
        ]
        raise KubedagError(" ".join(sentences))


def _has_reference(value: Any) -> bool:
    return isinstance(value, str) and "$" in value


def check_defaults(schema: Any, subject: str) -> None:
    """Raise KubedagError unless each `default` meets the subschema that it stands in."""
    _check_subschema_defaults(schema, schema, (subject,))


def _check_subschema_defaults(root: Any, subschema: Any, path: tuple[str, ...]) -> None:
    if not isinstance(subschema, dict):
        return
    if "default" in subschema:
        inherited = {key: root[key] for key in _ROOT_KEYWORDS if key in root}
        validate_against_schema(
            inherited | subschema, subschema["default"], format_path((*path, "default"))
        )
    for name, property_schema in subschema.get("properties", {}).items():
        _check_subschema_defaults(root, property_schema, (*path, "properties", name))
    _check_subschema_defaults(root, subschema.get("items"), (*path, "items"))


def apply_defaults(schema: Any, value: Any) -> Any:
    """Return the value with the schema's default for each missing property, at every depth."""
    properties = schema.get("properties") if isinstance(schema, dict) else None
    if not isinstance(properties, dict) or not isinstance(value, dict):
        return value
    defaults = {
        name: subschema["default"]
        for name, subschema in properties.items()
        if isinstance(subschema, dict) and "default" in subschema
    }
    merged = defaults | value
    return {name: apply_defaults(properties.get(name), item) for name, item in merged.items()}


def restore_numbers(schema: Any, value: Any) -> Any:
    """Convert text such as `1.0` to a number wherever the schema asks for one.

    The YAML parser loads such a number as text, to keep its spelling.
    """
    if not isinstance(schema, dict):
        return value
    if isinstance(value, dict):
        properties = schema.get("properties", {})
        return {name: restore_numbers(properties.get(name), item) for name, item in value.items()}
    if isinstance(value, list):
        return [restore_numbers(schema.get("items"), item) for item in value]
    if isinstance(value, str) and is_lossy_number(value):
        return convert_to_schema_type(value, schema)
    return value
