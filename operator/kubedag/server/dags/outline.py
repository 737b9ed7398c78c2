"""A workflow's steps and parameters, for drawing its graph and its start form."""

from typing import Any

from kubedag.resources.base import ApiModel
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow.dag import Workflow


class StepOutline(ApiModel):
    name: str
    depends: list[str]
    kind: str


class Parameter(ApiModel):
    name: str
    type: str = "string"
    default: str | None = None
    description: str = ""
    required: bool = False
    enum: list[str] = []
    minimum: float | None = None
    maximum: float | None = None
    min_length: int | None = None
    max_length: int | None = None


def outline(workflow: Workflow) -> tuple[list[StepOutline], list[Parameter]]:
    steps = [
        StepOutline(name=s.name, depends=s.depends, kind=s.action or s.kind) for s in workflow.steps
    ]
    schema = workflow.params.json_schema if isinstance(workflow.params.json_schema, dict) else {}
    params = {
        name: _from_schema(name, rule, name in schema.get("required", ()))
        for name, rule in schema.get("properties", {}).items()
    }
    for own in workflow.params.declared:
        known = params.get(own.name)
        params[own.name] = (
            known.replace(default=own.default)
            if known
            else Parameter.model_validate(own.model_dump())
        )
    return steps, list(params.values())


def _from_schema(name: str, rule: Any, is_required: bool) -> Parameter:
    rule = rule if isinstance(rule, dict) else {}
    limits = {key: rule.get(key) for key in ("minimum", "maximum", "minLength", "maxLength")}
    return Parameter(
        name=name,
        type=rule["type"] if isinstance(rule.get("type"), str) else "string",
        default=as_text(rule["default"]) if "default" in rule else None,
        description=as_text(rule.get("description")),
        required=is_required,
        enum=list(map(as_text, rule.get("enum", ()))),
        **limits,
    )
