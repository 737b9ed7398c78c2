"""Implements `dag.run` and `dag.enqueue`, which start another DAG once or for each item."""

import json
import re
from dataclasses import replace
from typing import Annotated, Any, ClassVar

from pydantic import AfterValidator, Field

from kubedag_runner.errors import KubedagError, StepFailed
from kubedag_runner.names import has_yaml_suffix
from kubedag_runner.records.record import Phase, RunRecord
from kubedag_runner.steps.contract import Action, StepContext, SubRun
from kubedag_runner.steps.fanout import check_item_count, fan_out
from kubedag_runner.steps.results import captures_stdout, print_line
from kubedag_runner.values.arguments import (
    Arguments,
    name_positional_values,
    parse_arguments,
    split_named_values,
)
from kubedag_runner.values.references import expand, expand_all
from kubedag_runner.values.scope import VARIABLE_PATTERN, Scope
from kubedag_runner.values.text import as_text, parse_json
from kubedag_runner.workflow.fields import NonBlank
from kubedag_runner.workflow.step import Step

_ITEM_IN_TEXT = re.compile(r'"([^"]*)"|([^\s,;|]+)')
_SINGLE_REFERENCE = re.compile(r"\$\{[^{}]*\}|\$\w+")
_STRUCTURED_ITEM = rf"\s*([{{\[]|{VARIABLE_PATTERN}=)"
"""The start of an item that is JSON or `NAME=value`, and so holds parameters of its own."""


def _check_same_namespace(name: str) -> str:
    if "/" in name and not has_yaml_suffix(name):
        raise ValueError(
            f'"{name}" names another namespace, and a sub-DAG must be in its caller\'s. '
            "For a file in a folder, end the name with .yaml"
        )
    return name


class _SubDAGAction(Action):
    """Works out which runs a step asks for, from its `with` and its `parallel`."""

    verbatim: ClassVar = frozenset({"dag", "params"})

    dag: Annotated[NonBlank, AfterValidator(_check_same_namespace)] = Field(
        description="The DAG's name."
    )
    params: Any = Field(None, description="Its parameters: a mapping, a sequence or `A=1 B=2`.")

    def sub_runs(self, context: StepContext) -> list[SubRun]:
        """Return the runs to start. Items that lead to the same call share one run."""
        step = context.step
        items: list[str | None] = [None]
        if step.parallel:
            items = [as_text(item) for item in _expand_items(step.parallel.items, context.scope)]

        sub_runs_by_call = {}
        for item in items:
            item_scope = _with_item(context.scope, item)
            selector = {
                expand(label, item_scope): expand(value, item_scope)
                for label, value in step.worker_selector.items()
            }
            sub_run = replace(self.sub_run_for_item(context.scope, item), selector=selector)
            sub_runs_by_call[sub_run.dag, str(sub_run.arguments)] = sub_run
        return list(sub_runs_by_call.values())

    def sub_run_for_item(self, scope: Scope, item: str | None) -> SubRun:
        """Return the run for one item, or for None the only run of a step without `parallel`."""
        scope = _with_item(scope, item)
        try:
            dag = _check_same_namespace(expand(self.dag, scope).strip())
        except ValueError as error:
            raise KubedagError(f"{error}.") from None

        if self.params is not None:
            arguments = _expand_arguments(self.params, scope)
        elif item is None:
            arguments = Arguments()
        elif re.match(_STRUCTURED_ITEM, item):
            arguments = parse_arguments(item)
        else:
            arguments = Arguments({"1": item})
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
        if any(record.phase is Phase.PARTIALLY_SUCCEEDED for record in records):
            context.succeed_partially()


class Enqueue(_SubDAGAction):
    """Queues an independent run of a DAG, and does not wait for it. This is `dag.enqueue`."""

    queue: str = Field("", description="The queue to wait in. The default is the DAG's own.")

    async def run(self, context: StepContext) -> None:
        async def enqueue(sub_run: SubRun) -> dict[str, Any]:
            return await context.enqueue(sub_run, self.queue)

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


def _expand_arguments(params: Any, scope: Scope) -> Arguments:
    """Expand the step's `params`.

    Text is parsed or split into words before its references are expanded, so that a value stays one
    value. The exception is text that is one reference, which stands for all the parameters.
    """
    if not isinstance(params, str):
        return parse_arguments(expand_all(params, scope))
    parsed = parse_json(params)
    if isinstance(parsed, dict | list):
        return parse_arguments(expand_all(parsed, scope))
    if _SINGLE_REFERENCE.fullmatch(params.strip()):
        return parse_arguments(expand(params.strip(), scope))
    words = [(name, expand(text, scope)) for name, text in split_named_values(params)]
    return Arguments(name_positional_values(words))


def _expand_items(source: Any, scope: Scope) -> list[Any]:
    """Return the items of `parallel`, which is a list or text that stands for one."""
    items = expand_all(source, scope)
    if isinstance(items, str):
        items = _parse_items(items)
    if not items:
        raise KubedagError("parallel has no items.")
    check_item_count(items)
    return list(items)


def _parse_items(text: str) -> list[Any]:
    """Read a JSON array, one JSON object, or words between spaces, commas, semicolons or bars."""
    parsed = parse_json(text)
    if isinstance(parsed, list):
        return parsed
    if isinstance(parsed, dict):
        return [parsed]
    words = [quoted or bare for quoted, bare in _ITEM_IN_TEXT.findall(text)]
    return [word for word in words if word]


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
