"""Applies the JSON Schema of a DAG's `params` to the parameters of a run."""

from pathlib import Path
from typing import Any

from kubedag_runner.engine.env_sources import MAX_FILE_BYTES
from kubedag_runner.errors import KubedagError
from kubedag_runner.system.files import read_text
from kubedag_runner.values.text import MISSING, as_text, parse_json
from kubedag_runner.workflow.params import (
    canonical_text,
    convert_to_schema_type,
    parse_typed_value,
)


def read_schema_file(path: Path) -> Any:
    """Read a schema that is written in JSON or in YAML."""
    from kubedag_runner.workflow.parsing import parse_yaml

    text = read_text(path, MAX_FILE_BYTES)
    json_schema = parse_typed_value(text, "object")
    if json_schema is not MISSING:
        return json_schema
    return next((document.data for document in parse_yaml(text, str(path))), None)


def schema_properties(schema: Any) -> dict[str, dict[str, Any]]:
    """Return a JSON Schema's `properties`. The schema is the user's, and may have any shape."""
    properties = schema.get("properties") if isinstance(schema, dict) else None
    if not isinstance(properties, dict):
        return {}
    return {name: rule if isinstance(rule, dict) else {} for name, rule in properties.items()}


def apply_params_schema(
    schema: Any, params: dict[str, str], arguments_json: str | None
) -> dict[str, str]:
    """Add the schema's defaults, check the result, and spell each typed value as JSON does."""
    from kubedag_runner.workflow.schemas import validate_against_schema

    if any(name.isdigit() for name in params):
        raise KubedagError("params: a schema needs named parameters. Write NAME=value.")
    rules = schema_properties(schema)
    defaults = {name: as_text(rule["default"]) for name, rule in rules.items() if "default" in rule}
    params = defaults | params
    values = {
        name: convert_to_schema_type(text, rules.get(name, {})) for name, text in params.items()
    }
    validate_against_schema(schema, _structured_arguments(arguments_json) | values, "params")
    return {name: canonical_text(text, values[name]) for name, text in params.items()}


def _structured_arguments(arguments_json: str | None) -> dict[str, Any]:
    """Return an action's lists and mappings. They are not parameters, so only the JSON has them."""
    arguments = parse_json(arguments_json or "")
    if not isinstance(arguments, dict):
        return {}
    return {name: value for name, value in arguments.items() if isinstance(value, dict | list)}
