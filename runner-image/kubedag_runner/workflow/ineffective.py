"""Finds the fields that are valid, but have no effect where they stand."""

from collections.abc import Iterator
from enum import Enum, auto

from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.problems import FieldPath, Problem
from kubedag_runner.workflow.step import Step


class Role(Enum):
    """How a workflow gets to run."""

    DAG = auto()
    """It has runs of its own on a cluster."""
    LOCAL = auto()
    """It runs by itself on a laptop."""
    DOCUMENT = auto()
    """It is a further document of a file, and may get a run of its own."""
    SUB_DAG = auto()
    """It is called, and runs inside its caller's pod."""
    ACTION = auto()
    """It is the workflow of an action package."""


_NEED_SCHEDULE = ("catchup_window", "overlap_policy", "skip_if_successful", "restart_wait_sec")
_NEED_OWN_RUN = ("queue", "max_active_runs", "hist_retention_days", "hist_retention_runs")
_RETRY_ADVICE = "Put it on the calling step."
_INEFFECTIVE_BY_ROLE = {
    Role.DAG: {},
    Role.LOCAL: {"retry_policy": "on a laptop. Use `kubedag retry`, or put it on a step."},
    Role.DOCUMENT: {"schedule": "in a further document. Give that DAG a file of its own."},
    Role.SUB_DAG: {"retry_policy": f"while the DAG runs in its caller's pod. {_RETRY_ADVICE}"},
    Role.ACTION: {
        "retry_policy": f"in an action's workflow. {_RETRY_ADVICE}",
        **dict.fromkeys(("schedule", *_NEED_OWN_RUN), "in an action's workflow."),
    },
}


def find_ineffective_fields(
    workflow: Workflow, effective: Workflow, role: Role
) -> Iterator[Problem]:
    """Yield a warning for each such field. `effective` is the workflow with its base config."""
    yield from find_fields_outside_role(workflow, role)
    if not effective.schedule:
        for name in _NEED_SCHEDULE:
            if name in workflow.model_fields_set:
                yield _no_effect((name,), "without `schedule`.")
    for event, handler in workflow.handler_on:
        if handler:
            if handler.depends:
                yield _no_effect(("handler_on", event, "depends"), "on a handler.")
            yield from _check_step(handler, ("handler_on", event))
    for index, step in enumerate(workflow.steps):
        yield from _check_step(step, ("steps", index))


def find_fields_outside_role(workflow: Workflow, role: Role) -> Iterator[Problem]:
    """Yield a warning for each top-level field that only a workflow in another role can use."""
    for name, circumstance in _INEFFECTIVE_BY_ROLE[role].items():
        asks_for_nothing = name == "retry_policy" and not _has_retries(workflow)
        if name in workflow.model_fields_set and not asks_for_nothing:
            yield _no_effect((name,), circumstance)


def _has_retries(workflow: Workflow) -> bool:
    return bool(workflow.retry_policy and workflow.retry_policy.limit)


def _check_step(step: Step, path: FieldPath) -> Iterator[Problem]:
    continue_on = step.continue_on
    if continue_on.mark_success and not (
        continue_on.failure or continue_on.exit_code or continue_on.output
    ):
        yield _no_effect(
            (*path, "continue_on", "mark_success"), "without `failure`, `exit_code` or `output`."
        )
    repeat = step.repeat_policy
    if repeat:
        has_condition = repeat.as_condition is not None
        if repeat.repeat is None and repeat.mode == "never" and repeat.limit != "0":
            yield _no_effect((*path, "repeat_policy"), "without `repeat: true` or a condition.")
        if repeat.expected is not None and not has_condition:
            yield _no_effect((*path, "repeat_policy", "expected"), "without `condition`.")
        if repeat.exit_code and has_condition:
            yield _no_effect((*path, "repeat_policy", "exit_code"), "beside `condition`.")
    for name, policy in (("retry_policy", step.retry_policy), ("repeat_policy", repeat)):
        if policy and policy.backoff > 1 and policy.interval_sec == "0":
            yield _no_effect((*path, name, "backoff"), "without `interval_sec`.")
    if step.foreach:
        for index, inner in enumerate(step.foreach.steps):
            yield from _check_step(inner, (*path, "foreach", "steps", index))


def _no_effect(path: FieldPath, circumstance: str) -> Problem:
    return Problem(path, f"has no effect {circumstance}")
