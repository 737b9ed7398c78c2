"""Merges a base config into a workflow, and a workflow's `defaults` into its steps."""

from collections.abc import Set
from typing import Any, TypeVar

from kubedag_runner.workflow.connections import MailOn, Notice, Smtp, Ssh
from kubedag_runner.workflow.dag import Handlers, Workflow
from kubedag_runner.workflow.fields import Model
from kubedag_runner.workflow.params import Params
from kubedag_runner.workflow.pod_settings import merge_pod_settings
from kubedag_runner.workflow.step import Step, StepDefaults

ModelT = TypeVar("ModelT", bound=Model)

_CONCATENATED_FIELDS = frozenset({"env", "preconditions", "consts"})
_RETENTION_FIELDS = frozenset({"hist_retention_days", "hist_retention_runs"})
# The base's directory has its own rank among the directory rules, so it is not merged here.
_NEVER_INHERITED = frozenset({"name", "steps", "type", "working_dir", "actions"})
_MERGED_BY_FIELD = (Handlers, StepDefaults, Smtp, MailOn, Notice, Ssh)


def apply_inheritance(workflow: Workflow, base: Workflow | None, *, is_root: bool) -> Workflow:
    """Return the effective workflow, with its base config and its step defaults applied.

    A sub-DAG takes no handlers from the base, or one failure would alert at every level.
    """
    if base:
        excluded = set(_NEVER_INHERITED)
        if not is_root:
            excluded.add("handler_on")
        if _RETENTION_FIELDS & workflow.model_fields_set:
            excluded |= _RETENTION_FIELDS
        workflow = _merge_models(workflow, base, excluded)
    defaults = workflow.defaults
    if not defaults:
        return workflow
    # The steps inside a `foreach` get none, since the loop's own step has them.
    steps = [_merge_models(step, defaults) for step in workflow.steps]
    handlers = {
        event: _merge_models(handler, defaults) for event, handler in workflow.handler_on if handler
    }
    handler_on = workflow.handler_on.model_copy(update=handlers)
    return workflow.model_copy(update={"steps": steps, "handler_on": handler_on})


def _merge_models(own: ModelT, base: Model, excluded: Set[str] = frozenset()) -> ModelT:
    """Return a copy of `own` that inherits the fields that are set in `base`."""
    update = {}
    for name in base.model_fields_set - excluded:
        inherited = getattr(base, name)
        if name in own.model_fields_set:
            update[name] = _merge_field(name, getattr(own, name), inherited)
        else:
            update[name] = inherited
    return own.model_copy(update=update)


def _merge_field(name: str, own: Any, inherited: Any) -> Any:
    """Return the value of a field that both sides set. By default the own value wins whole."""
    if name in _CONCATENATED_FIELDS:
        return [*inherited, *own]
    if name == "secrets":
        return _merge_by_name(inherited, own)
    if isinstance(own, Params) and own.json_schema is None:
        declared = _merge_by_name(inherited.declared, own.declared)
        return own.model_copy(update={"declared": declared})
    # Step is a subclass of StepDefaults, but a handler replaces the base's handler whole.
    merges_by_field = isinstance(own, _MERGED_BY_FIELD) and not isinstance(own, Step)
    if merges_by_field and inherited:
        return _merge_models(own, inherited)
    if name == "kubernetes":
        return merge_mappings(inherited, own)
    if name == "runner":
        return merge_pod_settings(inherited, own)
    if name == "worker_selector":
        return inherited | own
    return own


def merge_mappings(base: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """Merge two mappings recursively. An empty mapping in `overrides` clears the base's."""
    merged = base | overrides
    for key, value in overrides.items():
        both_are_mappings = isinstance(value, dict) and isinstance(base.get(key), dict)
        if both_are_mappings and value:
            merged[key] = merge_mappings(base[key], value)
    return merged


def _merge_by_name(inherited: list[Any], own: list[Any]) -> list[Any]:
    by_name = {item.name: item for item in (*inherited, *own)}
    return list(by_name.values())
