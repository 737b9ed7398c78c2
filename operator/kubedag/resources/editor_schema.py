"""The JSON Schema of a workflow file, as people write it."""

from typing import Any

from kubedag.resources.runner import Runner
from kubedag_runner.steps import ACTIONS, step_type
from kubedag_runner.workflow import spellings
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.outputs import Stream
from kubedag_runner.workflow.policies import ContinueOn
from kubedag_runner.workflow.step import Parallel

Schema = dict[str, Any]


def schema_of(model: Any) -> Schema:
    """Without defaults, which the runner applies and which are often not JSON."""
    from pydantic.json_schema import GenerateJsonSchema

    class Generator(GenerateJsonSchema):
        def default_schema(self, schema: Any) -> Schema:
            return self.generate_inner(schema["schema"])

        def field_title_should_be_set(self, schema: Any) -> bool:
            return False

    result: Schema = model.model_json_schema(schema_generator=Generator)
    return result


def editor_schema() -> Schema:
    schema = schema_of(Workflow)
    definitions = schema["$defs"]

    def inline(model: Any) -> Schema:
        inner = schema_of(model)
        definitions.update(inner.pop("$defs", {}))
        return {key: value for key, value in inner.items() if key not in ("title", "description")}

    step = definitions["Step"]
    schema["properties"]["runner"] |= inline(Runner)
    for name, model in (("continue_on", ContinueOn), ("stdout", Stream), ("stderr", Stream)):
        step["properties"][name] = inline(model) | step["properties"][name]
    step["properties"]["parallel"] = (
        inline(Parallel) | step["properties"]["parallel"] | {"required": []}
    )
    del step["properties"]["parallel"]["anyOf"]
    step["properties"]["parallel"]["type"] = ["string", "array", "object"]
    # Any other name may be a custom action or a package.
    step["properties"]["action"]["examples"] = ACTIONS
    step["allOf"] = [
        {
            "if": {
                "properties": {"action": {"const": action}},
                "required": ["action"],
                "type": "object",
            },
            "then": {"properties": {"with": _with_references(inline(step_type(action)))}},
        }
        for action in ACTIONS
    ]
    for part in (
        schema,
        *definitions.values(),
        step["properties"]["continue_on"],
        step["properties"]["parallel"],
    ):
        _add_old(part, {_camel(name): name for name in part.get("properties", {}) if "_" in name})
    _add_old(schema, spellings.RENAMED_IN_DAG)
    _add_old(definitions["Handlers"], {"cancel": "abort"})
    _add_old(
        step, spellings.RENAMED_IN_STEP | dict.fromkeys(sorted(spellings.OLD_STEP_FIELDS), "run")
    )
    step["type"] = ["object", "string"]
    one = {"$ref": "#/$defs/Step"}
    schema["properties"]["steps"]["items"] = {"anyOf": [one, {"type": "array", "items": one}]}
    heading = {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "kubedag workflow",
    }
    return heading | {"required": ["steps"]} | {k: v for k, v in schema.items() if k != "title"}


def _with_references(inputs: Schema) -> Schema:
    """Any input may be a reference, whatever its own type."""
    reference = {"type": "string", "pattern": r"\$"}
    properties = {
        name: {"anyOf": [each, reference], "description": each.get("description", "")}
        for name, each in inputs.get("properties", {}).items()
    }
    return inputs | {"properties": properties}


def _camel(name: str) -> str:
    first, *rest = name.split("_")
    return first + "".join(word.title() for word in rest)


def _add_old(part: Schema, names: dict[str, str]) -> None:
    for old, new in names.items():
        note = {"deprecated": True, "description": f"An older spelling. Use `{new}`."}
        part["properties"].setdefault(old, note)
