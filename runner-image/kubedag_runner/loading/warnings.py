"""What `validate` says about a valid workflow that may not do what its author meant."""

from collections.abc import Iterator
from contextlib import suppress

from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import Definition
from kubedag_runner.system.shells import Shell, for_text, words_of
from kubedag_runner.values.references import paths_in
from kubedag_runner.workflow import notices
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.inheritance import inherit
from kubedag_runner.workflow.problems import FieldPath, Problem
from kubedag_runner.workflow.step import Step


def warnings(definition: Definition, base: Workflow | None, everything: bool) -> Iterator[Problem]:
    """With `everything`, also the references whose value only a run can supply."""
    for document, workflow in definition.workflows():
        effective = inherit(workflow, base, is_root=not document)
        found = [n.problem for n in notices.find(workflow, effective) if n.certain or everything]
        found += _unguarded(workflow.steps, ("steps",), effective)
        for event, handler in workflow.handler_on:
            found += _unguarded_in(handler, ("handler_on", event), effective) if handler else ()
        yield from (definition.placed(document, problem) for problem in found)


def _unguarded(steps: list[Step], path: FieldPath, workflow: Workflow) -> Iterator[Problem]:
    for index, step in enumerate(steps):
        yield from _unguarded_in(step, (*path, index), workflow)


def _unguarded_in(step: Step, path: FieldPath, workflow: Workflow) -> Iterator[Problem]:
    """Values can be kept out of shell code, but not out of another language's."""
    if step.foreach:
        yield from _unguarded(step.foreach.steps, (*path, "foreach", "steps"), workflow)
    for text in step.run:
        data = [each for each in paths_in(text) if not each.startswith(("consts.", "context."))]
        own = step.inputs.get("shell")
        with suppress(KubedagError):
            shell = for_text(Shell(words_of(own or workflow.shell or "sh"), bool(own)), text)
            if data and not shell.is_posix and "$" not in shell.name:
                yield Problem(
                    (*path, "run"),
                    f"${{{data[0]}}} is inserted as text into code for {shell.name}, so its value "
                    "can run. Pass it through `env` and read the variable.",
                )
