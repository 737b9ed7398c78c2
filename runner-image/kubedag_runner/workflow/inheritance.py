"""What a workflow takes from its base config, and a step from `defaults`."""

from typing import Any, TypeVar

from kubedag_runner.workflow.dag import Handlers, Workflow
from kubedag_runner.workflow.fields import Model
from kubedag_runner.workflow.params import Params
from kubedag_runner.workflow.servers import MailOn, Notice, Smtp, Ssh
from kubedag_runner.workflow.step import Step, StepDefaults

M = TypeVar("M", bound=Model)

_APPENDED = frozenset({"env", "preconditions", "consts"})
# The base's directory has its own rank among the directory rules, so it is not merged here.
_NEVER_INHERITED = frozenset({"name", "steps", "type", "working_dir", "actions"})


def inherit(workflow: Workflow, base: Workflow | None, *, is_root: bool) -> Workflow:
    """A sub-DAG takes no handlers from the base, or one failure would alert at every level."""
    if base:
        skipped = set(_NEVER_INHERITED) if is_root else {*_NEVER_INHERITED, "handler_on"}
        if {"hist_retention_days", "hist_retention_runs"} & workflow.model_fields_set:
            skipped |= {"hist_retention_days", "hist_retention_runs"}
        workflow = _over(workflow, base, skipped)
    if not (defaults := workflow.defaults):
        return workflow
    handlers = {name: _with(step, defaults) for name, step in workflow.handler_on if step}
    return workflow.model_copy(
        update={
            "steps": [_with(step, defaults) for step in workflow.steps],
            "handler_on": workflow.handler_on.model_copy(update=handlers),
        }
    )


def _with(step: Step, defaults: StepDefaults) -> Step:
    if step.foreach:
        body = [_with(inner, defaults) for inner in step.foreach.steps]
        step = step.model_copy(update={"foreach": step.foreach.model_copy(update={"steps": body})})
    return _over(step, defaults, set())


def _over(own: M, base: Model, skipped: set[str]) -> M:
    update = {}
    for name in base.model_fields_set - skipped:
        inherited = getattr(base, name)
        is_set = name in own.model_fields_set
        update[name] = _merge(name, getattr(own, name), inherited) if is_set else inherited
    return own.model_copy(update=update)


def _merge(name: str, own: Any, inherited: Any) -> Any:
    if name in _APPENDED:
        return [*inherited, *own]
    if name == "secrets":
        return _by_name(inherited, own)
    if isinstance(own, Params) and own.json_schema is None:
        return own.model_copy(update={"declared": _by_name(inherited.declared, own.declared)})
    if (
        isinstance(own, Handlers | StepDefaults | Smtp | MailOn | Notice | Ssh)
        and not isinstance(own, Step)
        and inherited
    ):
        return _over(own, inherited, set())
    if name == "kubernetes":
        return overlay(inherited, own)
    return inherited | own if name in ("runner", "worker_selector") else own


def overlay(base: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Mappings merge by key, and an empty one clears."""
    nested = {
        key: overlay(base[key], value)
        for key, value in own.items()
        if value and isinstance(value, dict) and isinstance(base.get(key), dict)
    }
    return base | own | nested


def _by_name(inherited: list[Any], own: list[Any]) -> list[Any]:
    return list({item.name: item for item in (*inherited, *own)}.values())
