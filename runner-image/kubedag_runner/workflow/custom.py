"""Custom actions: a step with a checked `with`, which a template turns into a built-in step."""

from typing import Annotated, Any

from pydantic import AfterValidator, Field

from kubedag_runner.workflow.fields import Model, Text, matching

ActionName = Annotated[
    str, AfterValidator(matching(r"[A-Za-z][\w-]*(\.[A-Za-z][\w-]*)*", "an action's name"))
]


def _of_an_object(schema: dict[str, Any]) -> dict[str, Any]:
    if schema.get("type", "object") != "object":
        raise ValueError("must be a schema of `type: object`")
    return schema


def _one_step(template: dict[str, Any]) -> dict[str, Any]:
    if ("run" in template) == ("action" in template):
        raise ValueError("needs either `run` or `action`. The older spellings are not read here")
    if own := {"id", "name", "depends"} & template.keys():
        raise ValueError(f"{min(own)} belongs to the step that uses the action")
    return template


ObjectSchema = Annotated[dict[str, Any], AfterValidator(_of_an_object)]


class CustomAction(Model):
    description: Text = Field("", description="For the steps that use it.")
    input_schema: ObjectSchema = Field(description="A JSON Schema for `with`. Its defaults apply.")
    output_schema: ObjectSchema | None = Field(None, description="A JSON Schema for stdout.")
    template: Annotated[dict[str, Any], AfterValidator(_one_step)] = Field(
        description="A step whose texts are Go templates over `.input`."
    )
