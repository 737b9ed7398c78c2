"""Finds what `validate` warns about: a valid workflow that may not do what its author meant."""

import shutil
from collections.abc import Callable, Iterator

from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import Definition
from kubedag_runner.loading.package_warnings import find_package_warnings
from kubedag_runner.loading.requirements import find_containers, find_device_holder, static_scope
from kubedag_runner.steps.shell import describe_program_and_dag
from kubedag_runner.system.shells import Shell, choose_interpreter, parse_shell_field
from kubedag_runner.values.references import expand, find_reference_paths
from kubedag_runner.values.scripts import QUOTED_VARIABLE
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.ineffective import (
    Role,
    find_fields_outside_role,
    find_ineffective_fields,
)
from kubedag_runner.workflow.inheritance import apply_inheritance
from kubedag_runner.workflow.lint import lint_references
from kubedag_runner.workflow.packages import PackageReference
from kubedag_runner.workflow.pod_settings import find_devices
from kubedag_runner.workflow.problems import FieldPath, Problem
from kubedag_runner.workflow.spellings import BARE_WORD
from kubedag_runner.workflow.step import Step

_TRUSTED_PREFIXES = ("consts.", "context.")
# In these languages a string that is escaped as JSON holds nothing but text.
_READS_JSON_STRINGS = ("python", "node")
# The shell's built-ins that are also likely names of a DAG, and the runner image's own programs.
_COMMON_PROGRAMS = frozenset(
    [
        "enable",
        "export",
        "history",
        "jobs",
        "read",
        "source",
        "test",
        "time",
        "wait",
        "curl",
        "git",
        "jq",
        "ssh",
    ]
)


def no_dag_exists(_name: str) -> bool:
    return False


def find_warnings(
    definition: Definition,
    base: Workflow | None,
    *,
    dag_exists: Callable[[str], bool] = no_dag_exists,
    role: Role = Role.DAG,
    include_uncertain: bool = False,
) -> Iterator[Problem]:
    """Yield the warnings for each document of a definition. `role` is that of the first.

    `dag_exists` says whether a step could call another DAG by a name. With `include_uncertain`,
    also yield the references whose value only a run can supply.
    """
    checked_packages: set[str] = set()
    for document_path, workflow in definition.workflows():
        effective = apply_inheritance(workflow, base, is_root=not document_path)
        findings = lint_references(workflow, effective, is_called=bool(document_path))
        problems = [
            finding.problem for finding in findings if finding.is_certain or include_uncertain
        ]
        own_role = Role.DOCUMENT if document_path else role
        problems += find_ineffective_fields(workflow, effective, own_role)
        problems += _check_devices(effective)
        if document_path and not _may_get_own_run(definition, workflow):
            problems += find_fields_outside_role(workflow, Role.SUB_DAG)
        for path, step in _walk_steps(workflow):
            problems += _check_code_injection(step, path, effective)
            for command in _find_programs_in_place_of_dags(step, effective, dag_exists):
                if command != definition.name:
                    problems.append(Problem((*path, "run"), describe_program_and_dag(command)))
            folder = (
                PackageReference.parse(step.action or "").path if step.kind == "package" else ""
            )
            if folder and folder not in checked_packages:
                checked_packages.add(folder)
                for warning in find_package_warnings(definition, folder):
                    problems.append(Problem((*path, "action"), warning))
        for problem in problems:
            yield definition.locate_problem(document_path, problem)


def _walk_steps(workflow: Workflow) -> Iterator[tuple[FieldPath, Step]]:
    """Yield every step with its path, including handlers and the steps inside `foreach`."""
    pending: list[tuple[FieldPath, Step]] = [
        (("steps", index), step) for index, step in enumerate(workflow.steps)
    ]
    pending += [(("handler_on", event), step) for event, step in workflow.handler_on if step]
    for path, step in pending:
        yield path, step
        for index, inner in enumerate(step.foreach.steps if step.foreach else []):
            pending.append(((*path, "foreach", "steps", index), inner))


def _check_devices(workflow: Workflow) -> Iterator[Problem]:
    """Warn of a container that does not get the GPU, or the other device, that the DAG claims."""
    devices = find_devices(workflow.runner)
    if not devices:
        return
    holder = find_device_holder(workflow)
    scope = static_scope(workflow)
    for use in find_containers(workflow):
        # Only a container that is known before the run, and takes commands, can be given one.
        is_foreseen = use.has_command and "$" not in expand(use.spec.image, scope)
        if use.spec != holder or not is_foreseen:
            owner = f'the container of "{use.step.name}"' if use.step else "the DAG's container"
            yield Problem(
                ("runner", "resources"),
                f"{owner} does not get {devices[0]}. A device goes to one container: the DAG's, "
                "with an image that is known before the run. Use that, or k8s.run.",
            )


def _may_get_own_run(definition: Definition, document: Workflow) -> bool:
    """Return whether a further document may be queued, or called in a pod of its own."""
    if document.runner or document.worker_selector:
        return True
    if not document.retry_policy:
        # Nothing depends on the answer then, and finding it takes a pass over every step.
        return True
    steps = (step for _, workflow in definition.workflows() for step in workflow.all_steps())
    return any(step.kind == "dag.enqueue" or step.worker_selector for step in steps)


def _find_programs_in_place_of_dags(
    step: Step, workflow: Workflow, dag_exists: Callable[[str], bool]
) -> Iterator[str]:
    if workflow.container_of(step) or workflow.is_remote(step):
        return
    for command in step.run:
        if BARE_WORD.fullmatch(command) and dag_exists(command) and is_program(command):
            yield command


def is_program(name: str) -> bool:
    """Return whether a name is that of a program here, or of one that a runner is sure to have."""
    return name in _COMMON_PROGRAMS or shutil.which(name) is not None


def _check_code_injection(step: Step, path: FieldPath, workflow: Workflow) -> Iterator[Problem]:
    """Warn where a value becomes part of a script's code.

    Values can be kept out of a POSIX shell's code, but not out of another language's.
    """
    for script in step.run:
        untrusted = [
            name for name in find_reference_paths(script) if not name.startswith(_TRUSTED_PREFIXES)
        ]
        interpreter = _find_interpreter(script, step, workflow)
        if not interpreter or interpreter.is_posix:
            continue
        if not interpreter.name.startswith(_READS_JSON_STRINGS):
            untrusted += QUOTED_VARIABLE.findall(script)
        if untrusted:
            yield Problem(
                (*path, "run"),
                f"${{{untrusted[0]}}} is inserted as text into code for {interpreter.name}, so its "
                "value can run. Pass it through `env` and read the variable.",
            )


def _find_interpreter(script: str, step: Step, workflow: Workflow) -> Shell | None:
    """Return the program that runs a script, or None if that is not known before a run."""
    step_shell = step.inputs.get("shell")
    try:
        argv = parse_shell_field(step_shell or workflow.shell or "sh")
        interpreter = choose_interpreter(Shell(argv, chosen_by_step=bool(step_shell)), script)
    except KubedagError:
        return None
    return None if "$" in interpreter.name else interpreter
