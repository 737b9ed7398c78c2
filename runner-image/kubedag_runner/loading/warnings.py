"""Finds what `validate` warns about: a valid workflow that may not do what its author meant."""

from collections.abc import Iterator

from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import Definition
from kubedag_runner.system.shells import Shell, choose_interpreter, parse_shell_field
from kubedag_runner.values.references import find_reference_paths
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.inheritance import apply_inheritance
from kubedag_runner.workflow.lint import lint_references
from kubedag_runner.workflow.problems import FieldPath, Problem
from kubedag_runner.workflow.step import Step

_TRUSTED_PREFIXES = ("consts.", "context.")


def find_warnings(
    definition: Definition, base: Workflow | None, include_uncertain: bool
) -> Iterator[Problem]:
    """Yield the warnings for each document of a definition.

    With `include_uncertain`, also yield the references whose value only a run can supply.
    """
    for document_path, workflow in definition.workflows():
        effective = apply_inheritance(workflow, base, is_root=not document_path)
        findings = lint_references(workflow, effective)
        problems = [
            finding.problem for finding in findings if finding.is_certain or include_uncertain
        ]
        for index, step in enumerate(workflow.steps):
            problems += _check_code_injection(step, ("steps", index), effective)
        for event, handler in workflow.handler_on:
            if handler:
                problems += _check_code_injection(handler, ("handler_on", event), effective)
        for problem in problems:
            yield definition.locate_problem(document_path, problem)


def _check_code_injection(step: Step, path: FieldPath, workflow: Workflow) -> Iterator[Problem]:
    """Warn where a value becomes part of a script's code.

    Values can be kept out of a POSIX shell's code, but not out of another language's.
    """
    if step.foreach:
        for index, inner in enumerate(step.foreach.steps):
            yield from _check_code_injection(inner, (*path, "foreach", "steps", index), workflow)
    for script in step.run:
        untrusted = [
            name for name in find_reference_paths(script) if not name.startswith(_TRUSTED_PREFIXES)
        ]
        interpreter = _find_interpreter(script, step, workflow)
        if untrusted and interpreter and not interpreter.is_posix:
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
