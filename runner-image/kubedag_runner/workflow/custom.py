"""Defines custom actions, whose template turns a validated `with` into a built-in step."""

from typing import Annotated, Any

from pydantic import AfterValidator, Field

from kubedag_runner.workflow.fields import Model, Text, require_pattern

ActionName = Annotated[
    str, AfterValidator(require_pattern(r"[A-Za-z][\w-]*(\.[A-Za-z][\w-]*)*", "an action's name"))
]


def _require_object_schema(schema: dict[str, Any]) -> dict[str, Any]:
    if schema.get("type", "object") != "object":
        raise ValueError("must be a schema of `type: object`")
    return schema


def _validate_template(template: dict[str, Any]) -> dict[str, Any]:
    if ("run" in template) == ("action" in template):
        raise ValueError("needs either `run` or `action`. The older spellings are not read here")
    caller_fields = {"id", "name", "depends"} & template.keys()
    if caller_fields:
        raise ValueError(f"{min(caller_fields)} belongs to the step that uses the action")
    return template


ObjectSchema = Annotated[dict[str, Any], AfterValidator(_require_object_schema)]


# Describes one entry of a workflow's or a base config's `actions`.
class CustomAction(Model):
    description: Text = Field("", description="For the steps that use it.")
    input_schema: ObjectSchema = Field(description="A JSON Schema for `with`. Its defaults apply.")
    output_schema: ObjectSchema | None = Field(None, description="A JSON Schema for stdout.")
    template: Annotated[dict[str, Any], AfterValidator(_validate_template)] = Field(
        description="A step whose texts are Go templates over `.input`."
    )
