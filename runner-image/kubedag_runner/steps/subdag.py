"""`dag.run` and `dag.enqueue`: another DAG as a step, once or for each item of `parallel`."""

import json
import re
from dataclasses import replace
from typing import Annotated, Any, ClassVar

from pydantic import AfterValidator, Field

from kubedag_runner.errors import KubedagError, StepFailed
from kubedag_runner.names import is_file_name
from kubedag_runner.records.record import Phase, RunRecord
from kubedag_runner.steps.contract import Action, StepContext, SubRun
from kubedag_runner.steps.fanout import check_size, fan_out
from kubedag_runner.values.arguments import Arguments, from_value, numbered, split_words
from kubedag_runner.values.references import expand, expand_all
from kubedag_runner.values.scope import VARIABLE, Scope
from kubedag_runner.values.text import as_text, parse_json
from kubedag_runner.workflow.fields import Filled

_TOKEN = re.compile(r'"([^"]*)"|([^\s,;|]+)')
_ONE_REFERENCE = re.compile(r"\$\{[^{}]*\}|\$\w+")


def _same_namespace(name: str) -> str:
    if "/" in name and not is_file_name(name):
        raise ValueError(
            f'"{name}" names another namespace, and a sub-DAG must be in its caller\'s. '
            "For a file in a folder, end the name with .yaml"
        )
    return name


class _SubDAG(Action):
    verbatim: ClassVar = frozenset({"dag", "params"})

    dag: Annotated[Filled, AfterValidator(_same_namespace)] = Field(description="The DAG's name.")
    params: Any = Field(None, description="Its parameters: a mapping, a sequence or `A=1 B=2`.")

    def requests(self, running: StepContext) -> list[SubRun]:
        """Items that lead to the same call make one run."""
        step, scope = running.step, running.scope
        items = map(as_text, _items(step.parallel.items, scope)) if step.parallel else [None]
        requests = []
        for item in items:
            seen = scope if item is None else scope.with_env({"ITEM": item})
            selector = {expand(k, seen): expand(v, seen) for k, v in step.worker_selector.items()}
            requests.append(replace(self.request(scope, item), selector=selector))
        return list({(each.dag, str(each.arguments)): each for each in requests}.values())

    def request(self, scope: Scope, item: str | None) -> SubRun:
        scope = scope if item is None else scope.with_env({"ITEM": item})
        try:
            dag = _same_namespace(expand(self.dag, scope).strip())
        except ValueError as error:
            raise KubedagError(f"{error}.") from None
        if self.params is not None:
            return SubRun(dag, _arguments(self.params, scope), item)
        if item is None:
            return SubRun(dag, Arguments())
        is_structured = re.match(rf"\s*([{{\[]|{VARIABLE}=)", item)
        return SubRun(dag, from_value(item) if is_structured else Arguments({"1": item}), item)


def _arguments(params: Any, scope: Scope) -> Arguments:
    """Text is split into words before references are expanded, so that a value stays one value."""
    if isinstance(params, str) and isinstance(structured := parse_json(params), dict | list):
        params = structured
    if not isinstance(params, str):
        return from_value(expand_all(params, scope))
    if _ONE_REFERENCE.fullmatch(params.strip()):
        return from_value(expand(params.strip(), scope))
    return Arguments(numbered((name, expand(text, scope)) for name, text in split_words(params)))


def _items(source: Any, scope: Scope) -> list[Any]:
    items = expand_all(source, scope)
    if isinstance(items, str):
        structured = parse_json(items)
        if isinstance(structured, dict | list):
            items = structured if isinstance(structured, list) else [structured]
        else:
            items = [quoted or bare for quoted, bare in _TOKEN.findall(items) if quoted or bare]
    if not items:
        raise KubedagError("parallel has no items.")
    check_size(items)
    return list(items)


def _print(running: StepContext, value: Any) -> None:
    """The result is for whoever captures it. In a log it would only repeat the sub-DAG's lines."""
    step = running.step
    if step.output.model_fields_set or step.stdout.model_fields_set or step.output_schema:
        running.launch.stdout(
            json.dumps(value, indent=2, ensure_ascii=False).encode(errors="replace") + b"\n"
        )


def _result(request: SubRun, run: RunRecord) -> dict[str, Any]:
    return {
        "name": run.dag,
        "dagRunId": run.run_id,
        "params": str(request.arguments),
        "outputs": run.outputs,
        "outputValues": run.published,
        "status": run.phase.word,
    }


class Call(_SubDAG):
    async def run(self, running: StepContext) -> None:
        requests, parallel = self.requests(running), running.step.parallel
        runs = await fan_out(requests, parallel.max_concurrent if parallel else 1, running.call)
        results = [_result(request, run) for request, run in zip(requests, runs, strict=True)]
        failed = [run for run in runs if not run.phase.is_success]
        if parallel:
            counts = {
                "total": len(runs),
                "succeeded": len(runs) - len(failed),
                "failed": len(failed),
            }
            outputs = [run.outputs for run in runs if run.phase.is_success]
            _print(running, {"summary": counts, "results": results, "outputs": outputs})
        else:
            _print(running, results[0])
            running.publish(runs[0].published)
        if failed:
            count = f"{len(failed)} of {len(runs)} sub-DAG runs failed. " if parallel else ""
            raise StepFailed(f"{count}{failed[0].dag}: {failed[0].message}")
        if any(run.phase is Phase.PARTIALLY_SUCCEEDED for run in runs):
            running.succeed_partially()


class Enqueue(_SubDAG):
    queue: str = Field("", description="The queue to wait in. The default is the DAG's own.")

    async def run(self, running: StepContext) -> None:
        requests, parallel = self.requests(running), running.step.parallel
        at_once = parallel.max_concurrent if parallel else 1
        runs = await fan_out(requests, at_once, lambda each: running.enqueue(each, self.queue))
        counts = {"total": len(runs), "queued": sum(not run["alreadyExists"] for run in runs)}
        _print(running, {"summary": counts, "runs": runs} if parallel else runs[0])
