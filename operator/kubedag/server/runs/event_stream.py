"""A run with its sub-DAGs as one stream of events: steps that start and end, and their output."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass, field, replace
from typing import Any

from kubedag.server.http.errors import HttpError
from kubedag.server.runs.views import Node, RunDetails, sub_run_summary
from kubedag.store.runs import StoredRun
from kubedag_runner.records.console import is_within
from kubedag_runner.records.record import REUSED, Phase, RunRecord, StepRecord
from kubedag_runner.workflow.problems import suggest

Event = dict[str, Any]

_PAUSE = 0.25
_ROUNDS_BETWEEN_CHECKS = 60
_SLICE = 128 * 1024
_DEEPEST = 64


@dataclass(slots=True)
class Feed:
    step: str = ""
    tail: int | None = None
    with_reused: bool = True
    _positions: dict[str, int] = field(default_factory=dict)
    _told: dict[str, tuple[str, str]] = field(default_factory=dict)
    _done: set[str] = field(default_factory=set)
    _visited: set[str] = field(default_factory=set)
    _labels: set[str] = field(default_factory=set)
    _is_first_round: bool = True

    async def events(
        self, run: StoredRun, record: RunRecord, follows: bool, check: Callable[[], Awaitable[None]]
    ) -> AsyncIterator[Event]:
        """`check` is called again and again, so that a role that is taken away ends the stream."""
        rounds, told = 0, None
        while True:
            if (
                state := (record.attempt, record.phase, record.message)
            ) != told and not record.phase.is_final:
                told = state
                yield {"type": "run", "run": _plain(sub_run_summary(run, record))}
            async for event in self._news(run, record, "", 0):
                yield event
            self._is_first_round = False
            self._visited.clear()
            is_superseded = not run.child and record.attempt < run.summary.attempt
            is_over = record.phase.is_final and (run.child or run.summary.is_settled)
            if not follows or (is_over and not is_superseded):
                break
            if is_superseded:
                self._done.clear()
                yield {"type": "run", "run": _plain(sub_run_summary(run, record))}
            else:
                yield {"type": "wait"}
                await asyncio.sleep(_PAUSE)
            if (rounds := rounds + 1) % _ROUNDS_BETWEEN_CHECKS == 0:
                await check()
            summary = await run.history.read(run.summary.folder)
            run = replace(run, summary=summary or run.summary)
            if not summary or not (newer := await run.record(record.attempt + is_superseded)):
                raise HttpError(404, "The run was deleted.")
            record = newer
        if self.step and not any(is_within(label, self.step) for label in self._labels):
            raise HttpError(
                404, f'The run has no step "{self.step}".{suggest(self.step, self._labels)}'
            )
        yield {"type": "end", "run": _plain(await RunDetails.read(run, record))}

    async def _news(
        self, run: StoredRun, record: RunRecord, prefix: str, depth: int
    ) -> AsyncIterator[Event]:
        place, is_whole = f"{run.sub_run_id}/{record.attempt}", record.phase.is_final
        steps = sorted(enumerate(record.steps), key=lambda pair: pair[1].started_at or "~")
        for index, step in steps:
            key, label = f"{place}/{index}", prefix + step.name
            self._labels.add(label)
            is_wanted = not self.step or is_within(label, self.step)
            if (
                key in self._done
                or step.phase is Phase.PENDING
                or not (is_wanted or is_within(self.step, label))
            ):
                continue
            is_shown = self.with_reused or step.message != REUSED
            if is_wanted and is_shown and step.started_at and key not in self._told:
                yield self._change(key, label, run, replace(step, phase=Phase.RUNNING, message=""))
            for stream in ("stdout", "stderr") if is_wanted and is_shown and step.log else ():
                async for event in self._output(run, record, step, stream, key):
                    yield event | {"step": label}
            below = [run.id_below(each) for each in step.sub_runs if is_shown and depth < _DEEPEST]
            for number, sub_run_id in enumerate(below):
                inner = f"{label}{f'[{number}]' if len(below) > 1 else ''}/"
                async for event in self._sub_run(run, sub_run_id, inner, depth):
                    yield event
            if not step.phase.is_final or not (
                record.phase.is_final or self._done.issuperset(below)
            ):
                is_whole = False
                if (
                    is_wanted
                    and step.phase is Phase.RUNNING
                    and self._told.get(key) != (step.phase, step.message)
                ):
                    yield self._change(key, label, run, step)
                continue
            self._done.add(key)
            if is_wanted:
                yield self._change(key, label, run, step)
        self._done |= {run.sub_run_id} if is_whole else set()

    async def _sub_run(
        self, run: StoredRun, sub_run_id: str, prefix: str, depth: int
    ) -> AsyncIterator[Event]:
        # A step can forge its record, so a run that lists itself must lead nowhere.
        if sub_run_id in self._done or sub_run_id in self._visited:
            return
        self._visited.add(sub_run_id)
        if (below := await run.sub_run(sub_run_id)) and (record := await below.record()):
            async for event in self._news(below, record, prefix, depth + 1):
                yield event

    def _change(self, key: str, label: str, run: StoredRun, step: StepRecord) -> Event:
        self._told[key] = step.phase, step.message
        return {"type": "step", "key": key, "step": label, "node": _plain(Node.of(run, step))}

    async def _output(
        self, run: StoredRun, record: RunRecord, step: StepRecord, stream: str, key: str
    ) -> AsyncIterator[Event]:
        key, log = f"{key}/{stream}", run.step_log(record, step, stream)
        position = self._positions.get(key, 0)
        if self.tail is not None and self._is_first_round:
            position = await log.start_of_last(self.tail)
        async for data in log.read(position):
            for start in range(0, len(data), _SLICE):
                text = data[start : start + _SLICE].decode(errors="surrogateescape")
                yield {
                    "type": "output",
                    "key": key,
                    "stream": stream,
                    "offset": position + start,
                    "text": text,
                }
            position += len(data)
        self._positions[key] = position


def _plain(view: Any) -> Any:
    return view.model_dump(mode="json", by_alias=True)
