"""Writes the run's progress and result to its DAGRun, in batches."""

import asyncio
import json
import re
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from kubedag_runner.errors import KubedagError
from kubedag_runner.pod import layout, report
from kubedag_runner.pod.kubernetes_api import KubernetesApi, Reply
from kubedag_runner.records.record import Phase, RunRecord, now, seconds_between

_SHORT_RUN = 10
_SHORT_STEP = 2.5
_FIRST_PAUSE = 1.0
_LONGEST_PAUSE = 10.0
_PATIENCE_AT_START = 3600
_PATIENCE_AT_END = 300
_PATIENCE_WHEN_STOPPED = 5
_OOM_COUNTERS = ("/sys/fs/cgroup/memory.events", "/sys/fs/cgroup/memory/memory.oom_control")


class StatusReporter:
    def __init__(self, api: KubernetesApi, record: RunRecord) -> None:
        self._api, self._record = api, record
        self._sent: dict[str, Any] = {}
        self._over = asyncio.Event()

    async def claim(self) -> None:
        """No step starts before this write is accepted.

        Only the pod that the run's status names may write it. So even if a crash of the operator
        ever led to two pods, just one of them would run steps.
        """
        status = report.result(Phase.RUNNING, "Running", "", now())
        status["startedAt"] = report.whole_seconds(now())
        status |= report.storage(report.Delivery.STREAMING, [])
        reply = await self._patch(status, _PATIENCE_AT_START, also=403)
        if not reply.is_ok:
            raise KubedagError(f"The run cannot be claimed: {reply.cause}")

    async def follow(self) -> None:
        """Until `stop_following`. A short run is reported only at its end, and a long one less
        often."""
        pause, started = _FIRST_PAUSE, time.monotonic()
        while not self._over.is_set():
            with suppress(TimeoutError):
                await asyncio.wait_for(self._over.wait(), pause)
                return
            if not self._sent and time.monotonic() - started < _SHORT_RUN and not self._lingers():
                continue
            status = report.progress(self._record)
            if status != self._sent and (await self._patch(status, 0)).is_ok:
                self._sent, pause = status, min(pause * 1.1, _LONGEST_PAUSE)

    def _lingers(self) -> bool:
        running = (step for step in self._record.steps if step.phase is Phase.RUNNING)
        return any(
            seconds_between(step.started_at, "") > _SHORT_STEP
            for step in running
            if step.started_at
        )

    async def is_still_wanted(self) -> bool:
        """After a signal, whether it was meant for the pod alone. An empty patch only reads."""
        reply = await self._patch({}, _PATIENCE_WHEN_STOPPED)
        status = reply.body.get("status", {}) if reply.is_ok else {}
        return reply.is_ok and not (
            status.get("stopRequested")
            or status.get("finishedAt")
            or "deletionTimestamp" in reply.body["metadata"]
        )

    def stop_following(self) -> None:
        self._over.set()

    async def finish(
        self, storage: dict[str, Any], *, was_signalled: bool, will_be_retried: bool
    ) -> Reply:
        """The operator settles a run that was signalled, as only it knows why, and one to retry."""
        record = self._record
        reason, message = record.reason, record.message
        if record.phase is Phase.FAILED and _memory_ran_out():
            reason, message = (
                report.OUT_OF_MEMORY,
                f"{message}. Raise runner.resources.limits.memory.",
            )
        status = report.progress(record) | storage
        if not was_signalled:
            leave_result(record.phase, reason, message)
            if not (will_be_retried and record.phase is Phase.FAILED):
                status |= report.result(record.phase, reason, message, record.finished_at)
        return await self._patch(
            status, _PATIENCE_WHEN_STOPPED if was_signalled else _PATIENCE_AT_END
        )

    async def amend(self, storage: dict[str, Any]) -> None:
        """All that a pod may still write once its run has finished."""
        await self._patch(storage, _PATIENCE_WHEN_STOPPED)

    async def _patch(self, status: dict[str, Any], patience: float, also: int = 0) -> Reply:
        path = ("dagruns", self._record.run_id, "status")
        return await self._api.call(
            "PATCH", *path, body={"status": status}, patience=patience, also=also
        )


def leave_result(phase: Phase, reason: str, message: str) -> None:
    """The kubelet copies this to the pod's status, so the result survives a failed API call."""
    result = {"phase": phase, "reason": reason, "message": message[:600]}
    with suppress(OSError), open(layout.TERMINATION_LOG, "r+") as log:
        json.dump(result, log)


def _memory_ran_out() -> bool:
    """Where the kernel kills a step and spares the runner, Kubernetes does not notice."""
    for path in _OOM_COUNTERS:
        with suppress(OSError):
            return bool(re.search(r"^oom_kill [1-9]", Path(path).read_text(), re.MULTILINE))
    return False
