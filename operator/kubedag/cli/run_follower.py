"""Shows a run on the cluster as a local run is shown, from the server's stream of events."""

import asyncio
import time
from collections.abc import AsyncIterator
from typing import Any

from kubedag.cli.log_printer import LogPrinter
from kubedag.cli.server_client import ServerClient, ServerError
from kubedag.resources.base import Manifest
from kubedag_runner.records.console import Console
from kubedag_runner.records.record import Phase, RunRecord, StepRecord
from kubedag_runner.values.arguments import parse_arguments

_MAX_OUTAGE_SECONDS = 600
_RECONNECT_DELAY_SECONDS = 1


def to_step_record(node: Manifest) -> StepRecord:
    """Convert a step from the API's shape to a record's."""
    first_try = 1 if node["startedAt"] else 0
    return StepRecord(
        name=node["step"]["name"],
        phase=Phase(node["phase"]),
        depends=node["step"]["depends"],
        started_at=node["startedAt"],
        finished_at=node["finishedAt"],
        working_dir=node["step"]["dir"],
        exit_code=node["exitCode"],
        tries=first_try + node["retryCount"],
        message=node["message"],
        sub_runs=[sub_run["dagRunId"] for sub_run in node["subRuns"]],
    )


def to_run_record(run: Manifest) -> RunRecord:
    """Convert a run's summary or its details from the API's shape to a record's."""
    started_at = run["startedAt"]
    if not started_at:
        # A run that ended without ever starting is shown with the time at which it was queued.
        started_at = run["queuedAt"] if run["finishedAt"] else ""
    return RunRecord(
        namespace=run["namespace"],
        dag=run["name"],
        run_id=run["dagRunId"],
        attempt=run["attempt"],
        phase=Phase(run["phase"]),
        reason=run["reason"],
        message=run["message"],
        trigger=run["triggerType"],
        started_by=run["triggerActor"],
        started_at=started_at,
        finished_at=run["finishedAt"],
        working_dir=run.get("workingDir", ""),
        params=run.get("paramValues") or parse_arguments(run["params"]).values,
        outputs=run.get("outputs", {}),
        published=run.get("published", {}),
        commits=run.get("commits", {}),
        notes=run["notes"],
        steps=[to_step_record(node) for node in run.get("nodes", [])],
    )


class RunFollower:
    """Prints a run's logs, and with `shows_progress` its phases too.

    A stream that breaks is requested again from its start, and what was already shown is skipped.
    """

    def __init__(self, client: ServerClient, console: Console, *, shows_progress: bool) -> None:
        self._client = client
        self._console = console
        self._shows_progress = shows_progress
        self._printers_by_log: dict[str, LogPrinter] = {}
        self._shown_bytes_by_log: dict[str, int] = {}
        self._seen_updates: set[tuple[object, ...]] = set()

    async def follow(self, run_path: str, step: str = "", **query: Any) -> RunRecord:
        """Show the stream to its end, and return the run as it stands then."""
        async for event in self._events_with_reconnects(f"{run_path}/logs", step=step, **query):
            match event["type"]:
                case "output":
                    self._show_output(event, has_label=event["step"] != step)
                case "step":
                    self._show_step(event)
                case "run":
                    self._show_run(to_run_record(event["run"]))
                case "end":
                    record = to_run_record(event["run"])
        for printer in self._printers_by_log.values():
            printer.close()
        self._show_run(record)
        return record

    async def _events_with_reconnects(self, path: str, **query: Any) -> AsyncIterator[Manifest]:
        """Yield events up to the "end" event. A failure before the first event is not retried."""
        last_event_at: float | None = None
        while True:
            try:
                async for event in self._client.stream_events(path, **query):
                    if event["type"] == "error":
                        raise ServerError(event["message"], event["code"])
                    last_event_at = time.monotonic()
                    yield event
                    if event["type"] == "end":
                        return
            except ServerError as error:
                if not error.is_retryable or last_event_at is None:
                    raise
                if time.monotonic() - last_event_at >= _MAX_OUTAGE_SECONDS:
                    raise
                if self._mark_seen("outage", last_event_at):
                    self._console.print_message(f"{error} Trying again.")
            await asyncio.sleep(_RECONNECT_DELAY_SECONDS)

    def _mark_seen(self, *update: object) -> bool:
        """Remember an update, and return whether it is new."""
        is_new = update not in self._seen_updates
        self._seen_updates.add(update)
        return is_new

    def _show_output(self, event: Manifest, has_label: bool) -> None:
        log = event["key"]
        chunk = event["text"].encode(errors="surrogateescape")
        shown_bytes = self._shown_bytes_by_log.get(log, 0)
        self._shown_bytes_by_log[log] = max(shown_bytes, event["offset"] + len(chunk))
        repeated_bytes = max(0, shown_bytes - event["offset"])
        new_data = chunk[repeated_bytes:]

        # `kubedag logs` prints both streams to stdout.
        is_error = self._shows_progress and event["stream"] == "stderr"
        if log not in self._printers_by_log:
            label = event["step"] if has_label else ""
            self._printers_by_log[log] = LogPrinter(
                self._console, label, is_error=is_error, shows_times="time" in event
            )
        self._printers_by_log[log].print(new_data, event.get("time", ""))

    def _show_step(self, event: Manifest) -> None:
        step = to_step_record(event["node"])
        if step.phase.is_final:
            for stream in ("stdout", "stderr"):
                printer = self._printers_by_log.pop(f"{event['key']}/{stream}", None)
                if printer:
                    printer.close()
        if self._shows_progress and self._mark_seen(event["key"], step.phase, step.message):
            self._console.show_step(event["step"], step)

    def _show_run(self, record: RunRecord) -> None:
        if record.phase is Phase.QUEUED:
            is_held_up = record.reason not in ("", "Starting")
            if is_held_up and self._mark_seen(record.attempt, record.message):
                self._console.print_message(f"queued: {record.message}")
            return
        for note in record.notes:
            if self._mark_seen(record.attempt, note):
                self._console.print_message(f"note: {note}")
        if self._shows_progress and self._mark_seen(record.attempt, record.phase):
            self._console.show_run(record)
