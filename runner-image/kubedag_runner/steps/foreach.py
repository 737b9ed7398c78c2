"""Implements `foreach`."""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

from kubedag_runner.errors import KubedagError, StepFailed
from kubedag_runner.records.record import Phase
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.steps.fanout import check_item_count, fan_out
from kubedag_runner.steps.results import captures_stdout
from kubedag_runner.values.references import expand, expand_all, find_reference_paths
from kubedag_runner.values.scope import Scope
from kubedag_runner.values.text import as_text, parse_json, to_bytes
from kubedag_runner.workflow.step import Foreach as Loop

_REQUIRED_REFERENCE_PREFIXES = ("steps.", "foreach.", "params.", "consts.", "env.")
"""In `collect`, a reference to a step or with such a prefix fails the item if it has no value."""


class Foreach(Action):
    """Runs the same inline steps for each item. Its settings are the step's `foreach`."""

    async def run(self, context: StepContext) -> None:
        step = context.step
        loop = step.foreach
        assert loop is not None
        items = _expand_items(loop, context.scope)
        results = await fan_out(items, loop.max_concurrent, partial(_run_item, context, loop))

        outputs = [result["outputs"] for result in results if "outputs" in result]
        errors = [result["error"] for result in results if "error" in result]
        if captures_stdout(step):
            summary = {"total": len(results), "succeeded": len(outputs), "failed": len(errors)}
            report = as_text({"summary": summary, "items": results, "outputs": outputs})
            context.launch.stdout(to_bytes(report))
        if errors:
            raise StepFailed(f"{len(errors)} of {len(results)} items failed. {errors[0]}")


async def _run_item(context: StepContext, loop: Loop, item: dict[str, Any]) -> dict[str, Any]:
    """Run the steps for one item, and return its entry in the report: with outputs or an error."""
    body = await context.run_body(loop.steps, item["key"], item)
    entry = {"index": item["index"], "key": item["key"]}
    # As in Dagu, `continue_on` lets the item's later steps run, but the item has still failed.
    error = _check_collect(loop, body.scope) if body.phase is Phase.SUCCEEDED else body.message
    if error:
        return entry | {"status": Phase.FAILED.word, "error": error}
    return entry | {"status": body.phase.word, "outputs": expand_all(loop.collect, body.scope)}


def _expand_items(loop: Loop, scope: Scope) -> list[dict[str, Any]]:
    """Return the values of `${foreach.*}` for each item."""
    values = expand_all(loop.items, scope)
    if isinstance(values, str):
        values = parse_json(values)
    if not isinstance(values, list):
        raise KubedagError("The foreach.items string must resolve to a JSON array.")
    check_item_count(values)

    items = []
    for index, value in enumerate(values):
        item = {**scope.foreach, "index": index, "key": str(index), loop.alias: value}
        if loop.key is not None:
            item["key"] = expand(loop.key, replace(scope, foreach=item))
        items.append(item)
    _check_keys(items)
    return items


def _check_keys(items: list[dict[str, Any]]) -> None:
    for key, count in Counter(item["key"] for item in items).items():
        if not key:
            raise KubedagError(f'empty foreach item key "{key}".')
        if count > 1:
            raise KubedagError(f'duplicate foreach item key "{key}".')


def _check_collect(loop: Loop, scope: Scope) -> str:
    """Return a message about the first reference in `collect` that has no value, or else ""."""
    for name, text in loop.collect.items():
        for path in find_reference_paths(text):
            names_step = scope.step(path.partition(".")[0]) is not None
            is_required = names_step or path.startswith(_REQUIRED_REFERENCE_PREFIXES)
            if is_required and scope.lookup(path) is None:
                return f"collect.{name}: ${{{path}}} has no value."
    return ""
