"""A workflow's steps and parameters, from which the UI draws its graph and its start form."""

from typing import Any, NamedTuple

from kubedag.resources.base import ApiModel
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.inheritance import apply_inheritance

_SCHEMA_LIMITS = ("minimum", "maximum", "minLength", "maxLength")


class StepOutline(ApiModel):
    """A step as a node of the graph."""

    name: str
    depends: list[str]
    kind: str


class Parameter(ApiModel):
    """A parameter as a field of the start form."""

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


class Outline(NamedTuple):
    """What the UI shows of a workflow without running it."""

    steps: list[StepOutline]
    params: list[Parameter]


def build_outline(workflow: Workflow, base: Workflow | None) -> Outline:
    """Outline a workflow as it runs under a base config."""
    workflow = apply_inheritance(workflow, base, is_root=True)
    steps = [
        StepOutline(name=step.name, depends=step.depends, kind=step.action or step.kind)
        for step in workflow.steps
    ]
    return Outline(steps, _list_params(workflow))


def _list_params(workflow: Workflow) -> list[Parameter]:
    """Return the parameters of the JSON Schema, and the declared ones, whose defaults win."""
    params = {}
    schema = workflow.params.json_schema
    if isinstance(schema, dict):
        required = schema.get("required", ())
        for name, rules in schema.get("properties", {}).items():
            params[name] = _param_from_schema(name, rules, is_required=name in required)
    for declared in workflow.params.declared:
        if declared.name in params:
            params[declared.name] = params[declared.name].replace(default=declared.default)
        else:
            params[declared.name] = Parameter.model_validate(declared.model_dump())
    return list(params.values())


def _param_from_schema(name: str, rules: Any, *, is_required: bool) -> Parameter:
    # In JSON Schema, `true` and `false` are schemas too.
    if not isinstance(rules, dict):
        rules = {}
    limits = {key: rules.get(key) for key in _SCHEMA_LIMITS}
    return Parameter(
        name=name,
        type=rules["type"] if isinstance(rules.get("type"), str) else "string",
        default=as_text(rules["default"]) if "default" in rules else None,
        description=as_text(rules.get("description")),
        required=is_required,
        enum=[as_text(value) for value in rules.get("enum", ())],
        **limits,
    )
