"""Builds the JSON Schema of a workflow file as people write it, for `kubedag schema`."""

from typing import Any

from kubedag.resources.runner import Runner
from kubedag_runner.steps import ACTIONS, step_type
from kubedag_runner.workflow import spellings
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.outputs import Stream
from kubedag_runner.workflow.policies import ContinueOn
from kubedag_runner.workflow.step import Parallel

Schema = dict[str, Any]


def json_schema_for(model: Any) -> Schema:
    """Return a model's JSON Schema, without its fields' titles and defaults.

    The runner applies the defaults, and many of them are not JSON.
    """
    from pydantic.json_schema import GenerateJsonSchema

    class Generator(GenerateJsonSchema):
        def default_schema(self, schema: Any) -> Schema:
            return self.generate_inner(schema["schema"])

        def field_title_should_be_set(self, schema: Any) -> bool:
            return False

    result: Schema = model.model_json_schema(schema_generator=Generator)
    return result


def without_keywords(schema: Schema, *keywords: str) -> Schema:
    """Return a copy of a schema without these top-level keywords."""
    return {key: value for key, value in schema.items() if key not in keywords}


def editor_schema() -> Schema:
    """Return the schema that editors use to complete and check a workflow file."""
    schema = json_schema_for(Workflow)
    definitions = schema["$defs"]
    step = definitions["Step"]
    schema["properties"]["runner"] |= _inline_model(Runner, definitions)
    _describe_long_forms(step["properties"], definitions)
    _describe_actions(step, definitions)
    _add_legacy_spellings(schema)

    # An entry of `steps` may also be a bare command, or a nested list of steps.
    step["type"] = ["object", "string"]
    step_ref = {"$ref": "#/$defs/Step"}
    step_group = {"type": "array", "items": step_ref}
    schema["properties"]["steps"]["items"] = {"anyOf": [step_ref, step_group]}
    header = {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "kubedag workflow",
        "required": ["steps"],
    }
    return header | without_keywords(schema, "title")


def _inline_model(model: Any, definitions: Schema) -> Schema:
    """Return a model's schema for use inside another, and add its `$defs` to `definitions`."""
    schema = json_schema_for(model)
    definitions.update(schema.get("$defs", {}))
    return without_keywords(schema, "$defs", "title", "description")


def _describe_long_forms(step_fields: Schema, definitions: Schema) -> None:
    """Add the keys of the fields that are written as either a shorthand or a mapping."""
    for name, model in (("continue_on", ContinueOn), ("stdout", Stream), ("stderr", Stream)):
        step_fields[name] = _inline_model(model, definitions) | step_fields[name]
    parallel = _inline_model(Parallel, definitions) | step_fields["parallel"]
    parallel["required"] = []
    parallel["type"] = ["string", "array", "object"]
    step_fields["parallel"] = without_keywords(parallel, "anyOf")


def _describe_actions(step: Schema, definitions: Schema) -> None:
    """Add the built-in actions' names, and the schema of `with` for each."""
    # These are examples and not an enum, since any other name may be a custom action or a package.
    step["properties"]["action"]["examples"] = ACTIONS
    step["allOf"] = []
    for action in ACTIONS:
        uses_action = {
            "properties": {"action": {"const": action}},
            "required": ["action"],
            "type": "object",
        }
        inputs = _allow_references(_inline_model(step_type(action), definitions))
        step["allOf"].append({"if": uses_action, "then": {"properties": {"with": inputs}}})


def _allow_references(inputs: Schema) -> Schema:
    """Let each input be a reference, whatever its own type is."""
    reference = {"type": "string", "pattern": r"\$"}
    properties = {
        name: {"anyOf": [field, reference], "description": field.get("description", "")}
        for name, field in inputs.get("properties", {}).items()
    }
    return inputs | {"properties": properties}


def _add_legacy_spellings(schema: Schema) -> None:
    definitions = schema["$defs"]
    step = definitions["Step"]
    inlined = [step["properties"]["continue_on"], step["properties"]["parallel"]]
    for subschema in (schema, *definitions.values(), *inlined):
        names = [name for name in subschema.get("properties", {}) if "_" in name]
        _add_deprecated_fields(subschema, {_to_camel_case(name): name for name in names})
    _add_deprecated_fields(schema, spellings.RENAMED_IN_DAG)
    _add_deprecated_fields(definitions["Handlers"], {"cancel": "abort"})
    _add_deprecated_fields(step, spellings.RENAMED_IN_STEP)
    _add_deprecated_fields(step, dict.fromkeys(sorted(spellings.LEGACY_STEP_FIELDS), "run"))


def _to_camel_case(name: str) -> str:
    first, *rest = name.split("_")
    return first + "".join(word.title() for word in rest)


def _add_deprecated_fields(schema: Schema, replacements: dict[str, str]) -> None:
    for legacy_name, current_name in replacements.items():
        field = {"deprecated": True, "description": f"An older spelling. Use `{current_name}`."}
        schema["properties"].setdefault(legacy_name, field)
