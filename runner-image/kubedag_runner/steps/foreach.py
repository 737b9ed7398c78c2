"""`foreach`: the same inline steps for each item."""

from collections import Counter
from dataclasses import replace
from typing import Any

from kubedag_runner.errors import KubedagError, StepFailed
from kubedag_runner.records.record import Phase
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.steps.fanout import check_size, fan_out
from kubedag_runner.values.references import expand, expand_all, paths_in
from kubedag_runner.values.scope import Scope
from kubedag_runner.values.text import as_text, parse_json
from kubedag_runner.workflow import step as model


class Foreach(Action):
    async def run(self, running: StepContext) -> None:
        loop = running.step.foreach
        assert loop is not None

        async def run_item(item: dict[str, Any]) -> dict[str, Any]:
            body = await running.run_body(loop.steps, item["key"], item)
            entry = {"index": item["index"], "key": item["key"], "status": body.phase.word}
            error = _unresolved(loop, body.scope) if body.phase.is_success else body.message
            if error:
                return entry | {"status": Phase.FAILED.word, "error": error}
            if body.phase is Phase.PARTIALLY_SUCCEEDED:
                running.succeed_partially()
            return entry | {"outputs": expand_all(loop.collect, body.scope)}

        entries = await fan_out(_items(loop, running.scope), loop.max_concurrent, run_item)
        outputs = [entry["outputs"] for entry in entries if "outputs" in entry]
        failed = [entry for entry in entries if "error" in entry]
        counts = {"total": len(entries), "succeeded": len(outputs), "failed": len(failed)}
        if running.step.output.model_fields_set or running.step.stdout.model_fields_set:
            result = as_text({"summary": counts, "items": entries, "outputs": outputs})
            running.launch.stdout(result.encode(errors="replace"))
        if failed:
            raise StepFailed(f"{len(failed)} of {len(entries)} items failed. {failed[0]['error']}")


def _items(loop: model.Foreach, scope: Scope) -> list[dict[str, Any]]:
    """Each item's `foreach` references."""
    values = expand_all(loop.items, scope)
    values = parse_json(values) if isinstance(values, str) else values
    if not isinstance(values, list):
        raise KubedagError("The foreach.items string must resolve to a JSON array.")
    check_size(values)
    items = []
    for index, value in enumerate(values):
        item = {**scope.foreach, "index": index, "key": str(index), loop.alias: value}
        if loop.key is not None:
            item["key"] = expand(loop.key, replace(scope, foreach=item))
        items.append(item)
    for key, count in Counter(item["key"] for item in items).items():
        if count > 1 or not key:
            raise KubedagError(f'{"duplicate" if key else "empty"} foreach item key "{key}".')
    return items


def _unresolved(loop: model.Foreach, scope: Scope) -> str:
    for name, text in loop.collect.items():
        for path in paths_in(text):
            owned = path.startswith(("steps.", "foreach.", "params.", "consts.", "env."))
            if owned and scope.lookup(path) is None:
                return f"collect.{name}: ${{{path}}} has no value."
    return ""
