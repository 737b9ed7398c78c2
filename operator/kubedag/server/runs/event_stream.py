"""Turns a run and its sub-DAGs into one stream of events: steps that start and end, and output.

The stream polls the store, and remembers what it has sent, so that each poll sends only the news.
docs/api.md describes the events.
"""

from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

from kubedag.resources.base import ApiModel
from kubedag.server.http.errors import HttpError
from kubedag.server.http.streaming import Event
from kubedag.server.runs.views import Node, RunDetails, RunSummary
from kubedag.store.runs import StoredRun
from kubedag.store.step_logs import STREAMS, LogCursor
from kubedag_runner.clock import Clock
from kubedag_runner.records.console import is_within_step
from kubedag_runner.records.record import Phase, RunRecord, StepRecord
from kubedag_runner.workflow.problems import did_you_mean

_POLL_SECONDS = 0.25
_POLLS_PER_ACCESS_CHECK = 60
_MAX_SUB_RUN_DEPTH = 64


@dataclass(frozen=True, slots=True)
class StreamOptions:
    """What a client asks of a stream."""

    step: str = ""
    """Only this step and what runs below it, such as `load/fetch`."""
    follow: bool = False
    """Whether to go on until the run has ended."""
    tail: int | None = None
    """Only this many last lines of what each log holds when the stream begins."""
    include_reused: bool = True
    """Whether to send the output of the steps that a retry did not repeat."""
    streams: tuple[str, ...] = STREAMS
    since: datetime | None = None
    with_times: bool = False
    """Whether each output event has the time at which it was printed."""


@dataclass(frozen=True, slots=True)
class _StreamedStep:
    """A step at its place in the tree of runs."""

    run: StoredRun
    record: RunRecord
    step: StepRecord
    key: str
    """Identifies the step among all runs and attempts of the stream."""
    label: str
    """The step's name after those of the steps that led to it, such as `load[2]/fetch`."""
    depth: int


class RunEventStream:
    """One client's stream."""

    def __init__(
        self, options: StreamOptions, check_access: Callable[[], Awaitable[None]], clock: Clock
    ) -> None:
        """`check_access` is called repeatedly, so that a role that is revoked ends the stream."""
        self._options = options
        self._check_access = check_access
        self._clock = clock
        self._polls = 0
        self._is_earlier_attempt = False
        self._cursors: dict[str, LogCursor] = {}
        self._sent_states: dict[str, tuple[Phase, str]] = {}
        """The phase and the message that were last sent, by the step's key."""
        self._completed: set[str] = set()
        """The keys of the steps, and the IDs of the sub-runs, that have been sent in full."""
        self._visited_in_this_poll: set[str] = set()
        self._known_labels: set[str] = set()

    async def events(self, run: StoredRun, record: RunRecord) -> AsyncIterator[Event]:
        """Yield the events of an attempt, and with `follow` those of all later attempts."""
        sent_state = None
        while True:
            state = (record.attempt, record.phase, record.message)
            if state != sent_state and not record.phase.is_final:
                sent_state = state
                yield _run_event(run, record)
            self._visited_in_this_poll.clear()
            self._is_earlier_attempt = record.attempt < run.summary.attempt
            async for event in self._poll_run(run, record, label_prefix="", depth=0):
                yield event

            has_next_attempt = not run.child and record.attempt < run.summary.attempt
            is_over = record.phase.is_final and (run.child or run.summary.is_settled)
            if not self._options.follow or (is_over and not has_next_attempt):
                break
            if has_next_attempt:
                self._completed.clear()
                yield _run_event(run, record)
                attempt = record.attempt + 1
            else:
                yield {"type": "wait"}
                await self._clock.sleep(_POLL_SECONDS)
                attempt = record.attempt

            self._polls += 1
            if self._polls % _POLLS_PER_ACCESS_CHECK == 0:
                await self._check_access()
            run, record = await _reload(run, attempt)

        self._check_step_exists()
        yield {"type": "end", "run": _to_json(await RunDetails.load(run, record))}

    async def _poll_run(
        self, run: StoredRun, record: RunRecord, label_prefix: str, depth: int
    ) -> AsyncIterator[Event]:
        """Yield the news of a run's steps, in the order in which they started."""
        is_complete = record.phase.is_final
        for index, step in sorted(enumerate(record.steps), key=_by_start_time):
            key = f"{run.sub_run_id}/{record.attempt}/{index}"
            label = label_prefix + step.name
            self._known_labels.add(label)
            may_have_news = key not in self._completed and step.phase is not Phase.PENDING
            leads_to_selected_step = is_within_step(self._options.step, label)
            if may_have_news and (self._is_selected(label) or leads_to_selected_step):
                streamed = _StreamedStep(run, record, step, key, label, depth)
                async for event in self._poll_step(streamed):
                    yield event
                if key not in self._completed:
                    is_complete = False
        if is_complete:
            self._completed.add(run.sub_run_id)

    async def _poll_step(self, streamed: _StreamedStep) -> AsyncIterator[Event]:
        """Yield a step's start, its output, the news of its sub-runs, and its end."""
        step = streamed.step
        is_selected = self._is_selected(streamed.label)
        is_hidden = step.reused and not self._options.include_reused

        if is_selected and not is_hidden:
            if step.started_at and streamed.key not in self._sent_states:
                yield self._step_event(streamed, replace(step, phase=Phase.RUNNING, message=""))
            if step.log:
                async for event in self._poll_log(streamed):
                    yield event

        sub_run_ids = []
        if not is_hidden and streamed.depth < _MAX_SUB_RUN_DEPTH:
            sub_run_ids = [streamed.run.qualify_sub_run_id(listed) for listed in step.sub_runs]
        for number, sub_run_id in enumerate(sub_run_ids):
            suffix = f"[{number}]" if len(sub_run_ids) > 1 else ""
            async for event in self._poll_sub_run(streamed, sub_run_id, suffix):
                yield event

        are_sub_runs_sent = self._completed.issuperset(sub_run_ids)
        has_run_ended = streamed.record.phase.is_final
        if step.phase.is_final and (are_sub_runs_sent or has_run_ended):
            self._completed.add(streamed.key)
            if is_selected:
                yield self._step_event(streamed, step)
        elif is_selected and step.phase is Phase.RUNNING:
            has_changed = self._sent_states.get(streamed.key) != (step.phase, step.message)
            if has_changed:
                yield self._step_event(streamed, step)

    async def _poll_sub_run(
        self, caller: _StreamedStep, sub_run_id: str, label_suffix: str
    ) -> AsyncIterator[Event]:
        # A step can forge its record, so a run that lists itself must lead nowhere.
        if sub_run_id in self._completed or sub_run_id in self._visited_in_this_poll:
            return
        self._visited_in_this_poll.add(sub_run_id)
        sub_run = await caller.run.find_sub_run(sub_run_id)
        # Only for an earlier attempt, because two pods' clocks may differ a little.
        time = caller.step.finished_at if self._is_earlier_attempt else ""
        record = await sub_run.read_record_as_of(time) if sub_run else None
        if sub_run and record:
            label_prefix = f"{caller.label}{label_suffix}/"
            async for event in self._poll_run(sub_run, record, label_prefix, caller.depth + 1):
                yield event

    async def _poll_log(self, streamed: _StreamedStep) -> AsyncIterator[Event]:
        options = self._options
        step = streamed.step
        log = streamed.run.step_log(streamed.record, step)
        cursor = self._cursors.get(streamed.key)
        if not cursor:
            cursor = LogCursor(options.streams, keeps_times=options.with_times)
            self._cursors[streamed.key] = cursor
            if options.since:
                await cursor.skip_to_time(log, options.since, step.finished_at)
            if options.tail is not None and self._polls == 0:
                await cursor.skip_to_tail(log, options.tail)
        # Without `follow` there is no later poll to wait for.
        async for chunk in cursor.read(log, is_complete=step.phase.is_final or not options.follow):
            event: Event = {
                "type": "output",
                "key": f"{streamed.key}/{chunk.stream}",
                "stream": chunk.stream,
                "offset": chunk.offset,
                "text": chunk.data.decode(errors="surrogateescape"),
                "step": streamed.label,
            }
            yield event | {"time": chunk.time} if options.with_times else event

    def _step_event(self, streamed: _StreamedStep, state: StepRecord) -> Event:
        """Build the event that shows a step in this state, and remember that it was sent."""
        self._sent_states[streamed.key] = (state.phase, state.message)
        node = _to_json(Node.from_step(streamed.run, state))
        return {"type": "step", "key": streamed.key, "step": streamed.label, "node": node}

    def _is_selected(self, label: str) -> bool:
        return not self._options.step or is_within_step(label, self._options.step)

    def _check_step_exists(self) -> None:
        name = self._options.step
        if name and not any(is_within_step(label, name) for label in self._known_labels):
            hint = did_you_mean(name, self._known_labels)
            raise HttpError(404, f'The run has no step "{name}".{hint}')


async def _reload(run: StoredRun, attempt: int) -> tuple[StoredRun, RunRecord]:
    summary = await run.history.read_summary(run.summary.folder)
    if summary:
        run = StoredRun.open(run.history, summary, run.child)
        record = await run.read_record(attempt)
        if record:
            return run, record
    raise HttpError(404, "The run was deleted.")


def _by_start_time(indexed_step: tuple[int, StepRecord]) -> str:
    _, step = indexed_step
    # "~" sorts after every time, so the steps that have not started come last.
    return step.started_at or "~"


def _run_event(run: StoredRun, record: RunRecord) -> Event:
    return {"type": "run", "run": _to_json(RunSummary.from_record(run, record))}


def _to_json(view: ApiModel) -> dict[str, Any]:
    return view.model_dump(mode="json", by_alias=True)
