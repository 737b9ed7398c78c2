"""What can be told before a run starts: the DAGs that it calls, and its directories."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from kubedag_runner.loading.definition import Definition
from kubedag_runner.values.references import expand
from kubedag_runner.values.scope import Scope
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow import directories
from kubedag_runner.workflow.container import Container
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.packages import Reference
from kubedag_runner.workflow.spellings import BARE_WORD
from kubedag_runner.workflow.step import Step


def known_values(workflow: Workflow, given: Mapping[str, str] | None = None) -> Scope:
    """The values that need no command, file or secret."""
    params = {p.name: p.default for p in workflow.params.declared if p.default is not None}
    params |= given or {}
    env = dict(params)
    scope = Scope(env=env, consts=workflow.const_values(), params=params)
    budget = 1024 * 1024
    for variable in workflow.env:
        if variable.eval is None and budget > 0:
            env[variable.name] = expand(variable.value, scope)
            budget -= len(env[variable.name])
    return scope


def called_names(definition: Definition, given: Mapping[str, str] | None = None) -> list[str]:
    """The names outside the definition that its steps may call."""
    names = []
    for _, workflow in definition.workflows():
        scope = known_values(workflow, given)
        for step in workflow.all_steps():
            if step.kind in ("dag.run", "dag.enqueue"):
                names.append(expand(as_text(step.inputs.get("dag")), scope))
            if not (workflow.container_of(step) or workflow.is_remote(step)):
                names += [text for text in step.run if BARE_WORD.fullmatch(text)]
    return [n for n in dict.fromkeys(names) if n not in definition.documents and "$" not in n]


def named_directories(workflow: Workflow, scope: Scope, start: Path, home: str) -> Iterator[Path]:
    """Each directory that a workflow sets, up to the first part that only a run can fill in."""
    process = {"HOME": home}

    def known_part(text: str, anchor: Path, values: Scope) -> Path | None:
        written = expand(text.strip(), values, process)
        fixed = written.partition("$")[0].rpartition("/")[0] if "$" in written else written
        return directories.join(anchor, fixed, process) if fixed else None

    own = known_part(workflow.working_dir, start, scope)
    others = [known_part(text, start, scope) for text in (workflow.log_dir, workflow.artifacts.dir)]
    for step in workflow.all_steps():
        if step.working_dir and not workflow.is_remote(step):
            values = scope.with_env({v.name: expand(v.value, scope) for v in step.env})
            others.append(known_part(step.working_dir, own or start, values))
    yield from filter(None, (own, *others))


class ContainerUse(NamedTuple):
    step: Step | None
    """None for the DAG's own."""
    spec: Container
    options: Mapping[str, Mapping[str, Any]]
    has_command: bool


def containers_in(workflow: Workflow) -> Iterator[ContainerUse]:
    if workflow.container:
        yield ContainerUse(None, workflow.container, {}, True)
    for step in workflow.all_steps():
        if step.container:
            yield ContainerUse(step, step.container, {}, bool(step.run or step.action))
        elif step.kind in ("docker.run", "container.run"):
            from kubedag_runner.steps.container import Run

            try:
                action = Run.model_validate(step.inputs)
                yield ContainerUse(step, *action.as_container(), bool(action.command))
            except ValidationError:
                # A reference stands where its value is not known yet.
                yield ContainerUse(step, Container(image="$"), {}, False)


def packages_in(workflow: Workflow) -> Iterator[tuple[Step, Reference]]:
    for step in workflow.all_steps():
        if step.kind == "package":
            yield step, Reference.parse(step.action or "")
