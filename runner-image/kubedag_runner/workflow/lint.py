"""Finds references that a run will leave unexpanded. None of them makes a workflow invalid."""

import re
from collections.abc import Iterator, Set
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from kubedag_runner.values.arguments import WEBHOOK_PAYLOAD
from kubedag_runner.values.references import find_reference_paths, find_variable_references
from kubedag_runner.values.scope import (
    CONTEXT_FIELDS,
    MISTYPED_NAMESPACES,
    NAME_PATTERN,
    NAMESPACES,
    STEP_FIELDS,
    STEP_OUTPUT,
    VARIABLE_PATTERN,
)
from kubedag_runner.workflow.container import Container
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.fields import Model, Variable
from kubedag_runner.workflow.policies import Condition, RepeatPolicy
from kubedag_runner.workflow.problems import FieldPath, Problem, did_you_mean
from kubedag_runner.workflow.step import Step

# These fields are literal, or are checked separately with a scope of their own, or not at all.
_SKIPPED_FIELDS = frozenset(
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
        "collect",
    ]
)
# The model has these fields, but the author writes their values directly in the parent.
_IMPLICIT_FIELDS = ("declared", "file")
_BUILT_IN_ROOTS = (*NAMESPACES, "run")
_ALWAYS_SET = ("HOME", "PWD", "ITEM")
_ROOT_AND_NAME = re.compile(rf"({NAME_PATTERN})\.({NAME_PATTERN})")
_VARIABLE_WITH_DEFAULT = re.compile(rf"\$\{{({VARIABLE_PATTERN}):?-")
_COMMAND_SUBSTITUTION = re.compile(r"\$\(|`.+`")


@dataclass(frozen=True, slots=True)
class Finding:
    """Describes one reference that may stay unexpanded."""

    problem: Problem
    is_certain: bool
    """Whether no run can give the reference a value. Otherwise a run may still supply one."""


@dataclass(frozen=True, slots=True)
class _StaticScope:
    """Holds the names that are known to be visible from one field, before any run."""

    consts: frozenset[str]
    params: frozenset[str] = frozenset()
    """Every declared parameter."""
    params_with_default: frozenset[str] = frozenset()
    env: frozenset[str] = frozenset()
    takes_any_param: bool = False
    """Whether a schema or a calling DAG may add parameters that are not declared."""
    outputs: frozenset[str] = frozenset()
    """The variables that any step's `output` sets."""
    finished_steps: dict[str, Step] = field(default_factory=dict)
    """For a handler, all the steps by id. It can read their short forms."""
    steps: dict[str, Step] | None = None
    """The steps by name and by id. It is None outside `steps`, where no output can be read."""
    enclosing_steps: tuple[Step, ...] = ()
    """The `foreach` steps around the field, outermost first, and then the field's own step."""


class _Cause(NamedTuple):
    """Says why a reference has no value."""

    explanation: str
    reason: str
    is_certain: bool = True

    def to_finding(self, path: FieldPath, reference: str) -> Finding:
        message = f"{reference} was left unchanged: {self.explanation} (reason={self.reason})."
        return Finding(Problem(path, message), self.is_certain)


def lint_references(
    workflow: Workflow, effective: Workflow, *, is_called: bool
) -> Iterator[Finding]:
    """Yield a finding for each reference in the workflow that may have no value.

    `effective` is the workflow merged with its base config, which may define what it reads.
    `is_called` says that it is a further document, which gets its parameters from a step.
    """
    consts = _names(effective.consts) - _names(workflow.consts)
    for const in workflow.consts:
        yield from _check_text(const.value, ("consts", const.name), _StaticScope(consts))
        consts |= {const.name}

    params = effective.params.declared
    with_default = _names([param for param in params if param.default is not None or param.eval])
    inherited_env = _names(effective.env) - _names(workflow.env)
    scope = _StaticScope(
        consts=consts,
        params=_names(params),
        params_with_default=with_default,
        env=with_default | inherited_env,
        takes_any_param=is_called or effective.params.json_schema is not None,
        outputs=frozenset(step.output.variable or "" for step in workflow.all_steps()),
    )
    yield from _check_env(workflow.env, ("env",), scope)

    scope = replace(scope, env=scope.env | _names(workflow.env) | _names(effective.secrets))
    yield from _check_value(workflow, (), scope)
    finished_steps = {step.id: step for step in workflow.steps if step.id}
    handler_scope = replace(scope, finished_steps=finished_steps)
    for event, handler in workflow.handler_on:
        if handler:
            yield from _check_step(handler, ("handler_on", event), handler_scope)
    yield from _check_steps(workflow.steps, ("steps",), scope)


def _names(items: list[Any]) -> frozenset[str]:
    return frozenset(item.name for item in items)


def _check_steps(steps: list[Step], path: FieldPath, scope: _StaticScope) -> Iterator[Finding]:
    visible = dict(scope.steps or {})
    for step in steps:
        for key in filter(None, (step.name, step.id)):
            visible[key] = step
    for index, step in enumerate(steps):
        step_scope = replace(scope, steps=visible, enclosing_steps=(*scope.enclosing_steps, step))
        yield from _check_step(step, (*path, index), step_scope)


def _check_step(step: Step, path: FieldPath, scope: _StaticScope) -> Iterator[Finding]:
    if step.env or step.container:
        yield from _check_env(step.env, (*path, "env"), scope)
        container_env = step.container.env if step.container else []
        scope = replace(scope, env=scope.env | _names(step.env) | _names(container_env))
    yield from _check_value(step, path, scope)
    if step.foreach:
        yield from _check_steps(step.foreach.steps, (*path, "foreach", "steps"), scope)


def _check_env(
    variables: list[Variable], path: FieldPath, scope: _StaticScope
) -> Iterator[Finding]:
    """Check the entries of `env`, each of which can read only the entries before it."""
    defined = set(scope.env)
    for index, variable in enumerate(variables):
        entry_path = (*path, index)
        for name, reference in find_variable_references(variable.value):
            reads_variable = "." not in reference or reference.startswith("${env.")
            if reads_variable and name not in defined:
                cause = _Cause("no earlier entry sets it", "unknown_env", is_certain=False)
                yield cause.to_finding(entry_path, reference)
        yield from _check_text(variable.value, entry_path, scope, check_env=False)
        yield from _check_shell_defaults(variable.value, entry_path, defined | scope.params)
        if variable.value.count("`") >= 2:
            message = f"backticks are not run here. Write `- {{name: {variable.name}, eval: ...}}`."
            yield Finding(Problem(entry_path, message), is_certain=True)
        defined.add(variable.name)


def _check_value(value: Any, path: FieldPath, scope: _StaticScope) -> Iterator[Finding]:
    """Check every string in a model, a mapping or a list."""
    if isinstance(value, str):
        if "${" in value:
            yield from _check_text(value, path, scope)
        if path[-1:] == ("working_dir",):
            yield from _check_shell_defaults(value, path, scope.env | scope.params)
            if "container" not in path and "with" not in path:
                yield from _check_directory(value, path, scope)
    elif isinstance(value, Model):
        yield from _check_model(value, path, scope)
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from _check_value(item, (*path, name), scope)
    elif isinstance(value, list):
        is_single_command = path[-1:] == ("run",) and len(value) == 1
        for index, item in enumerate(value):
            item_path = path if is_single_command else (*path, index)
            yield from _check_value(item, item_path, scope)


def _check_model(model: Model, path: FieldPath, scope: _StaticScope) -> Iterator[Finding]:
    if isinstance(model, Container):
        yield from _check_env(model.env, (*path, "env"), scope)
    if isinstance(model, Condition | RepeatPolicy) and _compares_command_as_text(model):
        message = "with `expected` this is compared as text, and not run. Write `eval` instead."
        yield Finding(Problem((*path, "condition"), message), is_certain=True)
    for name in sorted(model.model_fields_set - _SKIPPED_FIELDS):
        if name in _IMPLICIT_FIELDS:
            field_path = path
        else:
            field_path = (*path, type(model).model_fields[name].alias or name)
        yield from _check_value(getattr(model, name), field_path, scope)


def _compares_command_as_text(model: Condition | RepeatPolicy) -> bool:
    return model.expected is not None and bool(_COMMAND_SUBSTITUTION.search(model.condition or ""))


def _check_text(
    text: str, path: FieldPath, scope: _StaticScope, check_env: bool = True
) -> Iterator[Finding]:
    for reference in dict.fromkeys(find_reference_paths(text)):
        written = f"${{{reference}}}"
        hint = _suggest_for_typo(reference, scope)
        if hint:
            yield Finding(Problem(path, f"{written} resolves to nothing.{hint}"), is_certain=True)
            continue
        cause = _explain_unresolved(reference, scope, check_env)
        if cause:
            yield cause.to_finding(path, written)


def _check_shell_defaults(text: str, path: FieldPath, defined: Set[str]) -> Iterator[Finding]:
    """Check `${NAME:-default}`, which unlike in a shell does not apply to an unset variable."""
    for name in dict.fromkeys(_VARIABLE_WITH_DEFAULT.findall(text)):
        if name not in defined:
            message = (
                f"the default for {name} applies only where that is set and empty. Where it is not "
                "set, the text stays as it is written. A parameter can have a default."
            )
            yield Finding(Problem(path, message), is_certain=True)


def _check_directory(text: str, path: FieldPath, scope: _StaticScope) -> Iterator[Finding]:
    known = {*_ALWAYS_SET, *scope.env, *scope.params, *scope.outputs}
    for name, written in dict.fromkeys(find_variable_references(text)):
        is_plain_variable = written in (f"${name}", f"${{{name}}}", f"${{env.{name}}}")
        if is_plain_variable and name not in known and not name.startswith("DAG_"):
            message = (
                f"the workflow does not set {name}. Unless the run's environment or a dotenv file "
                f"does, the directory is made with {written} in its name."
            )
            yield Finding(Problem(path, message), is_certain=True)


def _suggest_for_typo(reference: str, scope: _StaticScope) -> str:
    """Return a hint at what was probably meant, or "" if the reference does not look misspelled.

    A name that resembles no known one is not reported, since it may still come from outside.
    """
    parts = _ROOT_AND_NAME.match(reference)
    if not parts:
        return ""
    root, name = parts.groups()
    if root == "params":
        has_selector = parts.end() < len(reference)
        return "" if has_selector or name in scope.params else did_you_mean(name, scope.params)
    if root in _BUILT_IN_ROOTS or root in scope.env or root in scope.params:
        return ""
    steps = scope.steps or {}
    if root not in steps and root not in scope.outputs:
        if root in MISTYPED_NAMESPACES:
            return f' Did you mean "{MISTYPED_NAMESPACES[root]}"?'
        if root == "step" and name in steps:
            return ' Did you mean "steps"?'
    if root in steps:
        return "" if name in STEP_FIELDS else did_you_mean(name, STEP_FIELDS)
    if name not in STEP_FIELDS or root.isupper():
        return ""
    return did_you_mean(root, (step.id for step in steps.values() if step.id))


def _explain_unresolved(reference: str, scope: _StaticScope, check_env: bool) -> _Cause | None:
    """Return why a reference has no value before a run, or None if nothing is known against it."""
    root, _, name = reference.partition(".")
    if root == "consts" and re.fullmatch(NAME_PATTERN, name) and name not in scope.consts:
        return _Cause("no earlier const has that name", "unknown_const")
    if reference == "params" and not scope.params_with_default:
        return _Cause("no parameter has a default", "unknown_param", is_certain=False)
    if root == "params" and re.fullmatch(NAME_PATTERN, name):
        return _explain_unresolved_param(name, scope)
    if root in NAMESPACES and re.match(rf"{VARIABLE_PATTERN}[:%#/]", name):
        return _Cause("the shell's forms work only on a plain variable", "invalid_reference")
    if root == "foreach" and not any(step.foreach for step in scope.enclosing_steps):
        return _Cause("it stands outside any `foreach`", "namespace_unavailable")
    reads_variable = root == "env" and re.fullmatch(VARIABLE_PATTERN, name)
    if check_env and reads_variable and name not in scope.env:
        return _Cause("the workflow does not set it", "unknown_env", is_certain=False)
    if root == "context":
        if name not in CONTEXT_FIELDS:
            return _Cause("there is no such field", "unknown_context_field")
        return _Cause("only a run has it", "namespace_unavailable", is_certain=False)
    step_output = STEP_OUTPUT.fullmatch(reference)
    if step_output:
        return _explain_unresolved_output(step_output[1], step_output[2], scope)
    if root == "steps" and reference.count(".") < 3:
        return _Cause("write ${steps.ID.outputs.NAME} or ${ID.output}", "invalid_reference")
    return _explain_unresolved_short_form(reference, scope)


def _explain_unresolved_param(name: str, scope: _StaticScope) -> _Cause | None:
    if name in scope.params_with_default:
        return None
    if name in scope.params or scope.takes_any_param or name == WEBHOOK_PAYLOAD:
        return _Cause("the parameter has no default", "unknown_param", is_certain=False)
    return _Cause("`params` does not declare it", "unknown_param")


def _explain_unresolved_short_form(reference: str, scope: _StaticScope) -> _Cause | None:
    """Check a reference such as `${id.output}`, unless its root may be a variable with JSON."""
    parts = _ROOT_AND_NAME.match(reference)
    if not parts or parts[2] not in STEP_FIELDS:
        return None
    step_id, name = parts.groups()
    may_be_variable = step_id in scope.env | scope.params | scope.outputs or step_id.isupper()
    if step_id in _BUILT_IN_ROOTS or may_be_variable:
        return None
    producer = (scope.steps or {}).get(step_id) or scope.finished_steps.get(step_id)
    if not producer or producer.id != step_id:
        return _Cause("no earlier step has that id", "unknown_step_id")
    has_output = producer.output.model_fields_set or producer.output_schema or producer.outputs
    if name == "output" and not has_output:
        return _Cause("that step has no `output`. Its log is at `.stdout`", "unknown_output_name")
    is_finished = step_id in scope.finished_steps
    if not is_finished and not _is_upstream(producer, scope.enclosing_steps, scope.steps or {}):
        return _Cause(f'add "{step_id}" to `depends`', "missing_dependency")
    return None


def _explain_unresolved_output(step_id: str, name: str, scope: _StaticScope) -> _Cause | None:
    if scope.steps is None:
        return _Cause("only steps can read the outputs of steps", "namespace_unavailable")
    producer = scope.steps.get(step_id)
    if not producer or producer.id != step_id:
        return _Cause("no step has that id", "unknown_step_id")
    if producer is scope.enclosing_steps[-1]:
        return _Cause("a step cannot read its own outputs", "self_reference")
    has_dynamic_outputs = producer.action or producer.output_schema
    if not has_dynamic_outputs and name not in _names(producer.outputs):
        return _Cause("that step's `outputs` does not list it", "unknown_output_name")
    if not _is_upstream(producer, scope.enclosing_steps, scope.steps):
        return _Cause(f'add "{step_id}" to `depends`', "missing_dependency")
    return None


def _is_upstream(producer: Step, consumers: tuple[Step, ...], steps: dict[str, Step]) -> bool:
    """Return whether any of the consumers depends on the producer, directly or not."""
    pending = [name for consumer in consumers for name in consumer.depends]
    seen = set(pending)
    for name in pending:
        if name == producer.name:
            return True
        unseen = [dependency for dependency in steps[name].depends if dependency not in seen]
        seen.update(unseen)
        pending += unseen
    return False
