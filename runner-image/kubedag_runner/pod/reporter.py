"""Writes the run's progress and result to the status of its DAGRun."""

import asyncio
from datetime import datetime

from kubedag_runner.errors import KubedagError
from kubedag_runner.pod import run_status
from kubedag_runner.pod.environment import PodEnvironment
from kubedag_runner.pod.kubernetes_api import KubernetesApi
from kubedag_runner.pod.retries import Reply
from kubedag_runner.pod.run_status import StatusPatch, StoreReport, UploadState
from kubedag_runner.pod.termination_log import TerminationLog
from kubedag_runner.records.record import Phase, RunRecord, format_timestamp

_SHORT_RUN_SECONDS = 10
_SHORT_STEP_SECONDS = 2.5
_FIRST_INTERVAL_SECONDS = 1.0
_MAX_INTERVAL_SECONDS = 10.0
_INTERVAL_GROWTH = 1.1
_CLAIM_TIMEOUT_SECONDS = 3600
_RESULT_TIMEOUT_SECONDS = 300
_SHUTDOWN_TIMEOUT_SECONDS = 5


class StatusReporter:
    """Patches the status of one DAGRun from its record."""

    def __init__(self, api: KubernetesApi, record: RunRecord, environment: PodEnvironment) -> None:
        self._api = api
        self._record = record
        self._clock = environment.clock
        self.termination_log = TerminationLog(environment.filesystem)
        self._reported_progress: StatusPatch = {}
        self._progress_lock = asyncio.Lock()
        self._is_stopped = False

    async def claim_run(self, *, is_for_handlers: bool) -> None:
        """Mark the run as running, or raise. No step starts before this write is accepted.

        Only the pod that the run's status names may write it. So even if a crash of the operator
        ever led to two pods, just one of them would run steps. A 403 is retried, because the
        operator may not have written this pod's UID yet.
        """
        now = format_timestamp(self._clock.now())
        if is_for_handlers:
            status = run_status.phase_patch(Phase.RUNNING, run_status.RUNNING_HANDLERS, "", now)
        else:
            status = run_status.phase_patch(Phase.RUNNING, "Running", "", now)
            status["startedAt"] = run_status.to_whole_seconds(now)
        status |= run_status.store_patch(StoreReport(UploadState.STREAMING, []))
        reply = await self._patch(status, _CLAIM_TIMEOUT_SECONDS, retry_forbidden=True)
        if not reply.is_ok:
            raise KubedagError(f"The run cannot be claimed: {reply.message}")

    async def report_periodically(self) -> None:
        """Report the progress until `stop`, less often the longer the run takes.

        A short run of short steps is reported only at its end, which spares the API server.
        """
        interval = _FIRST_INTERVAL_SECONDS
        started_at = self._clock.monotonic()
        while True:
            await self._clock.sleep(interval)
            if self._is_stopped:
                return
            is_long_run = self._clock.monotonic() - started_at >= _SHORT_RUN_SECONDS
            is_due = self._reported_progress or is_long_run or self._has_long_running_step()
            if is_due and await self._report_progress():
                interval = min(interval * _INTERVAL_GROWTH, _MAX_INTERVAL_SECONDS)

    async def stop(self) -> None:
        """End the periodic reports, and wait for one under way, so that none follows the result."""
        self._is_stopped = True
        async with self._progress_lock:
            pass

    async def _report_progress(self) -> bool:
        """Try once to write the progress if it has changed, and return whether it was written."""
        progress = run_status.progress_patch(self._record)
        if progress == self._reported_progress:
            return False
        async with self._progress_lock:
            reply = await self._patch(progress, timeout_seconds=0)
        if reply.is_ok:
            self._reported_progress = progress
        return reply.is_ok

    def _has_long_running_step(self) -> bool:
        now = self._clock.now()
        for step in self._record.steps:
            if step.phase is Phase.RUNNING and step.started_at:
                running_for = now - datetime.fromisoformat(step.started_at)
                if running_for.total_seconds() > _SHORT_STEP_SECONDS:
                    return True
        return False

    async def is_run_still_wanted(self) -> bool:
        """Return whether a signal was meant for this pod alone, and not for the run."""
        # An empty patch only reads.
        reply = await self._patch({}, _SHUTDOWN_TIMEOUT_SECONDS)
        if not reply.is_ok:
            return False
        status = reply.body.get("status", {})
        is_being_deleted = "deletionTimestamp" in reply.body["metadata"]
        if status.get("stopRequested") or status.get("finishedAt") or is_being_deleted:
            return False
        return not await self._is_namespace_terminating()

    async def _is_namespace_terminating(self) -> bool:
        """Its pods are deleted before its DAGRuns. Only a refused create tells a pod of that."""
        probe = {
            "apiVersion": "kubedag.dev/v1alpha1",
            "kind": "DAGRun",
            "metadata": {"generateName": "probe-"},
            "spec": {"dag": "probe"},
        }
        reply = await self._api.call(
            "POST", "dagruns", body=probe, is_dry_run=True, timeout_seconds=0
        )
        causes = reply.body.get("details", {}).get("causes", []) if reply.code == 403 else []
        return any(cause.get("reason") == "NamespaceTerminating" for cause in causes)

    async def report_result(
        self, store: StoreReport, *, was_signalled: bool, will_be_retried: bool
    ) -> Reply:
        """Write the final progress, and the run's phase unless that is the operator's to decide.

        The operator decides for a run that was signalled, as only it knows why, and for a failure
        that it will retry. A pod that runs only the handlers counts as signalled.
        """
        record = self._record
        status = run_status.progress_patch(record) | run_status.store_patch(store)
        if was_signalled:
            return await self._patch(status, _SHUTDOWN_TIMEOUT_SECONDS)
        has_failed = record.phase is Phase.FAILED
        self.termination_log.write_result(record.phase, record.reason, record.message)
        if not (has_failed and will_be_retried):
            status |= run_status.phase_patch(
                record.phase, record.reason, record.message, record.finished_at
            )
        return await self._patch(status, _RESULT_TIMEOUT_SECONDS)

    async def report_store(self, store: StoreReport) -> None:
        """Update `status.store`, which is all that a pod may write once its run has finished."""
        await self._patch(run_status.store_patch(store), _SHUTDOWN_TIMEOUT_SECONDS)

    async def _patch(
        self, status: StatusPatch, timeout_seconds: float, *, retry_forbidden: bool = False
    ) -> Reply:
        return await self._api.call(
            "PATCH",
            "dagruns",
            self._record.run_id,
            "status",
            body={"status": status},
            timeout_seconds=timeout_seconds,
            retry_forbidden=retry_forbidden,
        )
