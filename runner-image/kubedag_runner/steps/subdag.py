"""Implements `dag.run` and `dag.enqueue`, which start another DAG once or for each item."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar

from pydantic import AfterValidator, Field

from kubedag_runner.errors import KubedagError, StepFailed
from kubedag_runner.names import check_called_name
from kubedag_runner.records.record import Phase, RunRecord
from kubedag_runner.steps.contract import Action, StepContext, SubRun
from kubedag_runner.steps.fanout import fan_out
from kubedag_runner.steps.items import check_argument_names, expand_arguments, expand_items
from kubedag_runner.steps.results import captures_stdout, exit_code_of, print_line
from kubedag_runner.values.arguments import (
    Arguments,
    parse_arguments,
)
from kubedag_runner.values.references import expand
from kubedag_runner.values.scope import Scope
from kubedag_runner.workflow.fields import NonBlank
from kubedag_runner.workflow.step import Step


class _SubDAGAction(Action):
    """Works out which runs a step asks for, from its `with` and its `parallel`."""

    verbatim: ClassVar = frozenset({"dag", "params"})

    dag: Annotated[NonBlank, AfterValidator(check_called_name)] = Field(
        description="The DAG's name, or the path of its file below this DAG's folder."
    )
    params: Any = Field(None, description="Its parameters: a mapping, a sequence or `A=1 B=2`.")

    def sub_runs(self, context: StepContext) -> list[SubRun]:
        """Return the runs to start. Equal items share one run."""
        step = context.step
        items: Sequence[str | None] = [None]
        if step.parallel:
            items = expand_items(step.parallel.items, context.scope)
        sub_runs = [self._sub_run_in_step(context, item) for item in dict.fromkeys(items)]
        calls = Counter((sub_run.dag, sub_run.identity) for sub_run in sub_runs)
        return [
            replace(sub_run, shares_arguments=calls[sub_run.dag, sub_run.identity] > 1)
            for sub_run in sub_runs
        ]

    def _sub_run_in_step(self, context: StepContext, item: str | None) -> SubRun:
        step = context.step
        scope = _with_item(context.scope, item)
        selector = {
            expand(label, scope): expand(value, scope)
            for label, value in step.worker_selector.items()
        }
        sub_run = self.sub_run_for_item(context.scope, item)
        written_items = step.parallel.items if step.parallel else None
        check_argument_names(sub_run.arguments, [self.params, written_items])
        return replace(sub_run, selector=selector)

    def sub_run_for_item(self, scope: Scope, item: str | None) -> SubRun:
        """Return the run for one item, or for None the only run of a step without `parallel`."""
        scope = _with_item(scope, item)
        try:
            dag = check_called_name(expand(self.dag, scope).strip())
        except ValueError as error:
            raise KubedagError(f"{error}.") from None

        if self.params is not None:
            arguments = expand_arguments(self.params, scope)
        elif item is None:
            arguments = Arguments()
        else:
            # Without `params`, the item is read as the words of a command line or as JSON.
            arguments = parse_arguments(item)
        return SubRun(dag, arguments, item)


class Call(_SubDAGAction):
    """Runs a sub-DAG and waits for it. This is `dag.run`."""

    async def run(self, context: StepContext) -> None:
        sub_runs = self.sub_runs(context)
        records = await fan_out(sub_runs, _max_concurrent(context.step), context.call)
        results = [
            _describe_run(sub_run, record)
            for sub_run, record in zip(sub_runs, records, strict=True)
        ]
        failed = [record for record in records if not record.phase.is_success]

        if context.step.parallel:
            outputs = [record.outputs for record in records if record.phase.is_success]
            summary = {"total": len(records), "succeeded": len(outputs), "failed": len(failed)}
            _print_result(context, {"summary": summary, "results": results, "outputs": outputs})
        else:
            _print_result(context, results[0])
            context.publish(records[0].published)

        if failed:
            message = f"{failed[0].dag}: {failed[0].message}"
            if context.step.parallel:
                message = f"{len(failed)} of {len(records)} sub-DAG runs failed. {message}"
                raise StepFailed(message)
            raise StepFailed(message, exit_code_of(failed[0]))
        if any(record.phase is Phase.PARTIALLY_SUCCEEDED for record in records):
            context.succeed_partially()


class Enqueue(_SubDAGAction):
    """Queues an independent run of a DAG, and does not wait for it. This is `dag.enqueue`."""

    queue: str = Field("", description="The queue to wait in. The default is the DAG's own.")

    async def run(self, context: StepContext) -> None:
        async def enqueue(sub_run: SubRun) -> dict[str, Any]:
            run = await context.enqueue(sub_run, self.queue)
            return run if sub_run.item is None else run | {"parallelItem": sub_run.item}

        runs = await fan_out(self.sub_runs(context), _max_concurrent(context.step), enqueue)
        if context.step.parallel:
            new_runs = [run for run in runs if not run["alreadyExists"]]
            summary = {"total": len(runs), "queued": len(new_runs)}
            _print_result(context, {"summary": summary, "runs": runs})
        else:
            _print_result(context, runs[0])


def _max_concurrent(step: Step) -> int:
    return step.parallel.max_concurrent if step.parallel else 1


def _with_item(scope: Scope, item: str | None) -> Scope:
    return scope if item is None else scope.with_env({"ITEM": item})


def _describe_run(sub_run: SubRun, record: RunRecord) -> dict[str, Any]:
    return {
        "name": record.dag,
        "dagRunId": record.run_id,
        "params": str(sub_run.arguments),
        "outputs": record.outputs,
        "outputValues": record.published,
        "status": record.phase.word,
    }


def _print_result(context: StepContext, result: Any) -> None:
    """Print the result if the step captures it. In a log it would repeat the sub-DAG's lines."""
    if captures_stdout(context.step):
        print_line(context, json.dumps(result, indent=2, ensure_ascii=False))
