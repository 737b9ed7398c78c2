"""Finds references that will stay as they are written. None of this makes a workflow invalid."""

import re
from collections.abc import Iterator, Set
from dataclasses import dataclass, replace
from typing import Any

from kubedag_runner.values.references import paths_in, variables_in
from kubedag_runner.values.scope import CONTEXT_FIELDS, NAME, STEP_FIELDS, STEP_OUTPUT, VARIABLE
from kubedag_runner.workflow.container import Container
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.fields import Model, Variable
from kubedag_runner.workflow.policies import Condition, RepeatPolicy
from kubedag_runner.workflow.problems import FieldPath, Problem, suggest
from kubedag_runner.workflow.step import Step

_LITERAL = frozenset(
    [
        "name",
        "id",
        "description",
        "depends",
        "consts",
        "params",
        "secrets",
        "steps",
        "handler_on",
        "defaults",
        "env",
        "expected",
        "output_schema",
        "runner",
        "labels",
    ]
)
_WRAPPERS = ("declared", "file")
_SHORT_FORM = re.compile(rf"({NAME})\.({NAME})")
_DEFAULTED = re.compile(rf"\$\{{({VARIABLE}):?-")
_TABLES = ("consts", "params", "env", "context", "steps", "foreach", "run")


@dataclass(frozen=True, slots=True)
class Notice:
    problem: Problem
    certain: bool
    """Whether no run can give the reference a value. Otherwise a run may still supply one."""


@dataclass(frozen=True, slots=True)
class _Place:
    consts: frozenset[str]
    params: frozenset[str] = frozenset()
    env: frozenset[str] = frozenset()
    steps: dict[str, Step] | None = None
    """By name and by id. None where no step has finished yet."""
    readers: tuple[Step, ...] = ()
    """The step that reads, after the `foreach` steps around it."""
    declared: frozenset[str] = frozenset()
    """The parameters, also those without a default."""


def find(workflow: Workflow, effective: Workflow) -> Iterator[Notice]:
    """`effective` is the workflow with its base config, which may define what it reads."""
    known = {const.name for const in effective.consts} - {const.name for const in workflow.consts}
    for const in workflow.consts:
        yield from _text(const.value, ("consts", const.name), _Place(frozenset(known)))
        known.add(const.name)
    params = frozenset(p.name for p in effective.params.declared if p.default is not None or p.eval)
    inherited = {v.name for v in effective.env} - {v.name for v in workflow.env}
    declared = frozenset(p.name for p in effective.params.declared)
    place = _Place(frozenset(known), params, params | inherited, declared=declared)
    yield from _env(workflow.env, ("env",), place)
    place = replace(place, env=place.env | {v.name for v in workflow.env})
    yield from _value(workflow, (), place)
    for event, handler in workflow.handler_on:
        if handler:
            yield from _step(handler, ("handler_on", event), place)
    yield from _steps(workflow.steps, ("steps",), place)


def _steps(steps: list[Step], path: FieldPath, place: _Place) -> Iterator[Notice]:
    visible = {**(place.steps or {}), **{key: s for s in steps for key in (s.name, s.id) if key}}
    for index, step in enumerate(steps):
        inner = replace(place, steps=visible, readers=(*place.readers, step))
        yield from _step(step, (*path, index), inner)


def _step(step: Step, path: FieldPath, place: _Place) -> Iterator[Notice]:
    if step.env or step.container:
        yield from _env(step.env, (*path, "env"), place)
        env = place.env | {
            v.name for v in (*step.env, *(step.container.env if step.container else ()))
        }
        place = replace(place, env=env)
    yield from _value(step, path, place)
    if step.foreach:
        yield from _steps(step.foreach.steps, (*path, "foreach", "steps"), place)


def _env(variables: list[Variable], path: FieldPath, place: _Place) -> Iterator[Notice]:
    env = set(place.env)
    for index, variable in enumerate(variables):
        for name, written in variables_in(variable.value):
            if name not in env and ("." not in written or written.startswith("${env.")):
                yield _notice((*path, index), written, "no earlier entry sets it", "unknown_env")
        yield from _text(variable.value, (*path, index), place, with_env=False)
        yield from _defaults(variable.value, (*path, index), env | place.declared)
        if variable.value.count("`") >= 2:
            message = f"backticks are not run here. Write `- {{name: {variable.name}, eval: ...}}`."
            yield Notice(Problem((*path, index), message), certain=True)
        env.add(variable.name)


def _value(value: Any, path: FieldPath, place: _Place) -> Iterator[Notice]:
    if isinstance(value, str):
        yield from _text(value, path, place) if "${" in value else ()
        if path[-1:] == ("working_dir",):
            yield from _defaults(value, path, place.env | place.declared)
    elif isinstance(value, Model):
        if isinstance(value, Container):
            yield from _env(value.env, (*path, "env"), place)
        if isinstance(value, Condition | RepeatPolicy) and _looks_run(value):
            message = "with `expected` this is compared as text, and not run. Write `eval` instead."
            yield Notice(Problem((*path, "condition"), message), certain=True)
        for name in sorted(value.model_fields_set - _LITERAL - {"collect"}):
            key = () if name in _WRAPPERS else (type(value).model_fields[name].alias or name,)
            yield from _value(getattr(value, name), (*path, *key), place)
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from _value(item, (*path, name), place)
    elif isinstance(value, list):
        single_command = path[-1:] == ("run",) and len(value) == 1
        for index, item in enumerate(value):
            yield from _value(item, path if single_command else (*path, index), place)


def _text(text: str, path: FieldPath, place: _Place, with_env: bool = True) -> Iterator[Notice]:
    for reference in dict.fromkeys(paths_in(text)):
        root, _, name = reference.partition(".")
        found: tuple[str, str] | None = None
        if hint := _slip(reference, place):
            yield Notice(Problem(path, f"${{{reference}}} has no value.{hint}"), certain=True)
        elif root == "consts" and re.fullmatch(NAME, name) and name not in place.consts:
            found = "no earlier const has that name", "unknown_const"
        elif reference == "params" and not place.params:
            found = "no parameter has a default", "unknown_param"
        elif root == "params" and re.fullmatch(NAME, name) and name not in place.params:
            found = "the parameter has no default", "unknown_param"
        elif root == "env" and with_env and re.fullmatch(VARIABLE, name) and name not in place.env:
            found = "the workflow does not set it", "unknown_env"
        elif root == "context" and name not in CONTEXT_FIELDS:
            found = "there is no such field", "unknown_context_field"
        elif root == "context":
            cause = ("only a run has it", "namespace_unavailable")
            yield _notice(path, f"${{{reference}}}", *cause, certain=False)
        elif output := STEP_OUTPUT.fullmatch(reference):
            found = _step_output(output[1], output[2], place)
        if found:
            yield _notice(path, f"${{{reference}}}", *found)


def _looks_run(check: Condition | RepeatPolicy) -> bool:
    return check.expected is not None and bool(re.search(r"\$\(|`.+`", check.condition or ""))


def _defaults(text: str, path: FieldPath, known: Set[str]) -> Iterator[Notice]:
    for name in dict.fromkeys(_DEFAULTED.findall(text)):
        if name not in known:
            message = (
                f"the default for {name} applies only where that is set and empty. Where it is not "
                "set, the text stays as it is written. A parameter can have a default."
            )
            yield Notice(Problem(path, message), certain=True)


def _slip(reference: str, place: _Place) -> str:
    """What was probably meant. A name that is like no other may still come from outside."""
    if not (parts := _SHORT_FORM.match(reference)):
        return ""
    root, name = parts.groups()
    if root == "params":
        is_whole = parts.end() == len(reference)
        return suggest(name, place.declared) if is_whole and name not in place.declared else ""
    steps = place.steps or {}
    if root in _TABLES or root in place.env or root in place.declared:
        return ""
    if root in steps:
        return "" if name in STEP_FIELDS else suggest(name, STEP_FIELDS)
    if name not in STEP_FIELDS or root.isupper():
        return ""
    return suggest(root, (step.id for step in steps.values() if step.id))


def _step_output(step_id: str, name: str, place: _Place) -> tuple[str, str] | None:
    if place.steps is None:
        return "only steps can read the outputs of steps", "namespace_unavailable"
    producer = place.steps.get(step_id)
    if not producer or producer.id != step_id:
        return "no step has that id", "unknown_step_id"
    if producer is place.readers[-1]:
        return "a step cannot read its own outputs", "self_reference"
    is_open = producer.action or producer.output_schema
    if not is_open and name not in [output.name for output in producer.outputs]:
        return "that step's `outputs` does not list it", "unknown_output_name"
    pending = [earlier for reader in place.readers for earlier in reader.depends]
    seen = set(pending)
    for earlier in pending:
        if earlier == producer.name:
            return None
        fresh = [other for other in place.steps[earlier].depends if other not in seen]
        seen.update(fresh)
        pending += fresh
    return f'add "{step_id}" to `depends`', "missing_dependency"


def _notice(
    path: FieldPath, written: str, cause: str, reason: str, certain: bool | None = None
) -> Notice:
    message = f"{written} was left unchanged: {cause} (reason={reason})."
    depends_on_run = reason in ("unknown_env", "unknown_param")
    return Notice(Problem(path, message), not depends_on_run if certain is None else certain)
