"""Shows a run on the cluster as a local one is shown, from the server's stream of events."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Any

from kubedag.cli.server_client import ServerClient, ServerError
from kubedag.resources.base import Manifest
from kubedag_runner.records.console import Console, Lines
from kubedag_runner.records.record import Phase, RunRecord, StepRecord
from kubedag_runner.values.arguments import from_value

_PATIENCE = 600
_PAUSE = 1


def step_of(node: Manifest) -> StepRecord:
    return StepRecord(
        node["step"]["name"],
        Phase(node["phase"]),
        node["step"]["depends"],
        node["startedAt"],
        node["finishedAt"],
        node["step"]["dir"],
        node["exitCode"],
        tries=node["retryCount"] + bool(node["startedAt"]),
        message=node["message"],
        sub_runs=[each["dagRunId"] for each in node["subRuns"]],
    )


def record_of(run: Manifest) -> RunRecord:
    """From a run's summary, or its details."""
    return RunRecord(
        run["namespace"],
        run["name"],
        run["dagRunId"],
        run["attempt"],
        Phase(run["phase"]),
        run["reason"],
        run["message"],
        run["triggerType"],
        run["triggerActor"],
        run["startedAt"] or (run["queuedAt"] if run["finishedAt"] else ""),
        run["finishedAt"],
        working_dir=run.get("workingDir", ""),
        params=run.get("paramValues") or from_value(run["params"]).values,
        outputs=run.get("outputs", {}),
        published=run.get("published", {}),
        commits=run.get("commits", {}),
        notes=run["notes"],
        steps=[step_of(node) for node in run.get("nodes", [])],
    )


class Following:
    def __init__(self, remote: ServerClient, console: Console, *, shows_progress: bool) -> None:
        self._remote, self._console, self._shows_progress = remote, console, shows_progress
        self._lines: dict[str, Lines] = {}
        self._positions: dict[str, int] = {}
        self._told: set[tuple[object, ...]] = set()

    async def show(self, path: str, step: str = "", **query: Any) -> RunRecord:
        """Returns the run as it stands when the stream ends."""
        async for event in self._events(f"{path}/logs", step=step, **query):
            if event["type"] == "output":
                self._output(event, is_bare=event["step"] == step)
            elif event["type"] == "step":
                self._step(event)
            elif event["type"] == "run":
                self._run(record_of(event["run"]))
            elif event["type"] == "end":
                record = record_of(event["run"])
        for lines in self._lines.values():
            lines.close()
        self._run(record)
        return record

    async def _events(self, path: str, **query: Any) -> AsyncIterator[Manifest]:
        """A stream that breaks is asked for again, and what was shown is passed over."""
        heard_at = None
        while True:
            try:
                async for event in self._remote.events(path, **query):
                    if event["type"] == "error":
                        raise ServerError(event["message"], event["code"])
                    heard_at = time.monotonic()
                    yield event
                    if event["type"] == "end":
                        return
            except ServerError as error:
                if not (error.may_pass and heard_at and time.monotonic() < heard_at + _PATIENCE):
                    raise
                if self._is_news("outage", heard_at):
                    self._console.say(f"{error} Trying again.")
            await asyncio.sleep(_PAUSE)

    def _is_news(self, *fact: object) -> bool:
        is_new = fact not in self._told
        self._told.add(fact)
        return is_new

    def _output(self, event: Manifest, is_bare: bool) -> None:
        key, data = event["key"], event["text"].encode(errors="surrogateescape")
        shown = self._positions.get(key, 0)
        self._positions[key] = max(shown, event["offset"] + len(data))
        data = data[max(0, shown - event["offset"]) :]
        is_error = self._shows_progress and event["stream"] == "stderr"
        if is_bare:
            self._console.write(data, is_error)
        else:
            self._lines.setdefault(key, self._console.lines(event["step"], is_error)).feed(data)

    def _step(self, event: Manifest) -> None:
        step = step_of(event["node"])
        for stream in ("stdout", "stderr") if step.phase.is_final else ():
            with suppress(KeyError):
                self._lines.pop(f"{event['key']}/{stream}").close()
        if self._shows_progress and self._is_news(event["key"], step.phase, step.message):
            self._console.step_changed(event["step"], step)

    def _run(self, record: RunRecord) -> None:
        if record.phase is Phase.QUEUED:
            is_waiting = record.reason not in ("", "Starting")
            if is_waiting and self._is_news(record.attempt, record.message):
                self._console.say(f"queued: {record.message}")
            return
        for note in record.notes:
            if self._is_news(record.attempt, note):
                self._console.say(f"note: {note}")
        if self._shows_progress and self._is_news(record.attempt, record.phase):
            self._console.run_changed(record)
