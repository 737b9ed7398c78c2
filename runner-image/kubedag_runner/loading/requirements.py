"""Finds what a run will need before it starts: DAGs, directories, containers and packages."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from kubedag_runner.loading.definition import Definition
from kubedag_runner.loading.files import find_dag_file
from kubedag_runner.loading.sub_dag_names import describe_missing_file
from kubedag_runner.names import is_in_subfolder
from kubedag_runner.values.references import expand
from kubedag_runner.values.scope import Scope
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow import directories
from kubedag_runner.workflow.container import Container
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.packages import PackageReference
from kubedag_runner.workflow.pod_settings import find_devices
from kubedag_runner.workflow.problems import InvalidWorkflowError, Problem
from kubedag_runner.workflow.spellings import BARE_WORD
from kubedag_runner.workflow.step import Step

_MAX_STATIC_ENV_CHARS = 1024 * 1024


def static_scope(workflow: Workflow, arguments: Mapping[str, str] | None = None) -> Scope:
    """Return a scope with the values that need no command, file or secret."""
    declared = workflow.params.declared
    params = {param.name: param.default for param in declared if param.default is not None}
    params |= arguments or {}
    env = dict(params)
    # The scope shares `env`, so each variable can read those before it.
    scope = Scope(env=env, consts=workflow.const_values(), params=params)
    total_chars = 0
    for variable in workflow.env:
        if variable.eval is None and total_chars < _MAX_STATIC_ENV_CHARS:
            env[variable.name] = expand(variable.value, scope)
            total_chars += len(env[variable.name])
    return scope


def find_called_dags(
    definition: Definition, arguments: Mapping[str, str] | None = None
) -> list[str]:
    """Return the names of the DAGs outside this definition that its steps may call.

    A one-word `run` counts, since that is the legacy way to call a DAG. A name that only a run can
    resolve is left out.
    """
    names = []
    for _, workflow in definition.workflows():
        scope = static_scope(workflow, arguments)
        for step in workflow.all_steps():
            if step.kind in ("dag.run", "dag.enqueue"):
                names.append(expand(as_text(step.inputs.get("dag")), scope))
            runs_locally = not workflow.container_of(step) and not workflow.is_remote(step)
            if runs_locally:
                names += [command for command in step.run if BARE_WORD.fullmatch(command)]
    resolved = [name for name in dict.fromkeys(names) if "$" not in name]
    return [name for name in resolved if name not in definition.documents]


def check_subfolder_calls(definition: Definition) -> None:
    """Raise InvalidWorkflowError if a file calls a DAG such as `other/name` that has no file."""
    if definition.source.directory is None:
        return
    directory = Path(definition.source.directory)
    # A file in a subfolder can also be called by one further up, and then looks beside that.
    search_path = [directory, *directory.parents]
    for name in filter(is_in_subfolder, find_called_dags(definition)):
        if not any(find_dag_file(directory, name) for directory in search_path):
            problem = Problem(("steps",), describe_missing_file(name))
            raise InvalidWorkflowError([definition.locator(problem)])


def find_directories(workflow: Workflow, scope: Scope, base: Path, home: str) -> Iterator[Path]:
    """Yield each directory that a workflow sets, up to the first part that only a run resolves."""
    dag_directory = _resolve_static_prefix(workflow.working_dir, base, scope, home)
    paths = [
        dag_directory,
        _resolve_static_prefix(workflow.log_dir, base, scope, home),
        _resolve_static_prefix(workflow.artifacts.dir, base, scope, home),
    ]
    for step in workflow.all_steps():
        if step.working_dir and not workflow.is_remote(step):
            step_env = {variable.name: expand(variable.value, scope) for variable in step.env}
            step_scope = scope.with_env(step_env)
            step_base = dag_directory or base
            paths.append(_resolve_static_prefix(step.working_dir, step_base, step_scope, home))
    yield from filter(None, paths)


def _resolve_static_prefix(text: str, base: Path, scope: Scope, home: str) -> Path | None:
    """Resolve a path up to its first segment with a reference that has no value yet."""
    process_env = {"HOME": home}
    path = expand(text.strip(), scope, process_env)
    if "$" in path:
        before_reference = path.partition("$")[0]
        path = before_reference.rpartition("/")[0]
    return directories.join(base, path, process_env) if path else None


class ContainerUse(NamedTuple):
    """Describes one container that a workflow asks for."""

    step: Step | None
    """The step that asks for it, or None for the DAG's own container."""
    spec: Container
    options: Mapping[str, Mapping[str, Any]]
    has_command: bool


def find_containers(workflow: Workflow) -> Iterator[ContainerUse]:
    """Yield the DAG's container, and that of each step that has one."""
    if workflow.container:
        yield ContainerUse(None, workflow.container, options={}, has_command=True)
    for step in workflow.all_steps():
        if step.container:
            has_command = bool(step.run or step.action)
            yield ContainerUse(step, step.container, options={}, has_command=has_command)
        elif step.kind in ("docker.run", "container.run"):
            yield _container_of_action(step)


def find_device_holder(workflow: Workflow) -> Container | None:
    """Return the container that gets the devices in `runner.resources`, or None for the runner.

    A device belongs to one container. That is the DAG's own, or else one that all commands use.
    """
    if not find_devices(workflow.runner):
        return None
    if workflow.container:
        return workflow.container
    commands = [step for step in workflow.steps if step.run or step.container]
    first = commands[0].container if commands else None
    return first if all(step.container == first for step in commands) else None


def _container_of_action(step: Step) -> ContainerUse:
    from kubedag_runner.steps.container import Run

    try:
        action = Run.model_validate(step.inputs)
        spec, options = action.as_container()
    except ValidationError:
        # An input is a reference whose value is not known yet, so the container is a placeholder.
        return ContainerUse(step, Container(image="$"), options={}, has_command=False)
    return ContainerUse(step, spec, options, has_command=bool(action.command))


def find_packages(workflow: Workflow) -> Iterator[tuple[Step, PackageReference]]:
    """Yield each step that runs an action package, with the reference to that package."""
    for step in workflow.all_steps():
        if step.kind == "package":
            yield step, PackageReference.parse(step.action or "")
