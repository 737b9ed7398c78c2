"""The DAG controller: it reports readiness, fires the schedule and deletes expired runs."""

from datetime import datetime, timedelta
from http import HTTPStatus
from itertools import islice
from typing import Any, NamedTuple

import kopf

from kubedag.cluster import kinds
from kubedag.cluster.errors import ApiError
from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.workqueue import Requeue
from kubedag.controllers.admission import deny_on_error
from kubedag.controllers.context import OperatorContext
from kubedag.controllers.finished_run_limits import FinishedRunLimiter, delete_finished_run
from kubedag.controllers.namespace import affects_workflows
from kubedag.controllers.stages import Stages
from kubedag.resources.base import GROUP, VERSION, Manifest, rfc3339
from kubedag.resources.dag import DAG, RUN_REFUSED, DAGStatus, LastRun, SkippedSlot
from kubedag.resources.dagrun import SCHEDULED_AT_ANNOTATION, DAGRun
from kubedag.resources.finished_run import FinishedRun
from kubedag.resources.namespace import Namespace
from kubedag.resources.runner import max_finished_runs
from kubedag.scheduling import retention, slots
from kubedag.tenancy.config import how_to_enable
from kubedag.tenancy.readiness import Readiness, check_for_admission, check_readiness
from kubedag.tenancy.threads import run_off_loop
from kubedag_runner.loading.definition import DefinitionSource
from kubedag_runner.workflow.dag import Workflow

_MAX_SKIP_EVENTS = 5
_MAX_DELETIONS_PER_RECONCILE = 50
_REFUSAL_RETRY_INTERVAL = timedelta(seconds=10)


class _Refusal(NamedTuple):
    """A slot whose DAGRun the API server would not create, with the API server's message."""

    slot: datetime
    message: str


@kopf.on.event(GROUP, VERSION, "dags")
async def on_dag_event(event: kopf.RawEvent, memo: OperatorContext, **_: Any) -> None:
    memo.cache_sync.apply(memo.cache.dags, event)


@kopf.on.validate(GROUP, VERSION, "dags", id="dag", operations=["CREATE", "UPDATE"])
async def validate_dag(
    body: kopf.Body, warnings: list[str], memo: OperatorContext, **_: Any
) -> None:
    """Deny a DAG that is invalid or that its namespace does not allow, and warn about the rest."""
    namespace = body.metadata["namespace"]
    source = DefinitionSource(body.metadata["name"], dict(body.spec))
    tenant = await memo.ready_tenant(namespace)

    def dag_exists(name: str) -> bool:
        return memo.cache.dags.get(namespace, name) is not None

    with deny_on_error(HTTPStatus.BAD_REQUEST):
        warnings += await run_off_loop(namespace, check_for_admission, source, tenant, dag_exists)
    is_enabled = memo.cache.namespaces.get("", namespace) is not None
    is_being_enabled = memo.short_ids.is_reserved_for(namespace)
    if not is_enabled and not is_being_enabled:
        warnings.append(how_to_enable(namespace))


@kopf.on.validate(GROUP, VERSION, "dags", id="audit", operations=["CREATE", "UPDATE", "DELETE"])
async def audit_dag_change(memo: OperatorContext, **request: Any) -> None:
    memo.auditor.record(memo.cache.dags, request)


class DAGReconciler:
    """Keeps a DAG's status current, creates its scheduled runs and applies its retention."""

    def __init__(self, context: OperatorContext, run_limiter: FinishedRunLimiter) -> None:
        self._context = context
        self._run_limiter = run_limiter
        self._cache = context.cache
        self._cluster = context.cluster
        self._clock = context.clock

    def watch(self) -> None:
        """Wake when the DAG or its Namespace changes, and when one of its runs ends or goes.

        The next slot and the next expiry wake it too, through the Requeue that it returns.
        """
        self._cache.dags.add_handler(lambda key, _old, _new: self._enqueue(key))
        self._cache.namespaces.add_handler(self._on_namespace_change)
        self._cache.runs.add_handler(self._on_run_change)
        self._cache.runs.finished.add_handler(self._on_finished_run_change)

    def resync(self) -> None:
        # The runs of a DAG that was deleted still expire.
        for namespace, name in self._cache.finished_runs.by_dag:
            self._enqueue(ObjectKey(namespace, name))
        for key in self._cache.dags.all_keys():
            self._enqueue(key)

    def _on_namespace_change(
        self, key: ObjectKey, old: Namespace | None, new: Namespace | None
    ) -> None:
        if affects_workflows(old, new):
            for dag in self._cache.dags.list_in(key.name):
                self._enqueue(ObjectKey(dag.namespace, dag.name))

    def _on_run_change(self, key: ObjectKey, old: DAGRun | None, new: DAGRun | None) -> None:
        if old and not new:
            self._enqueue(ObjectKey(key.namespace, old.spec.dag))

    def _on_finished_run_change(
        self, key: ObjectKey, old: FinishedRun | None, new: FinishedRun | None
    ) -> None:
        run = new or old
        if run and not (old and new):
            self._enqueue(ObjectKey(key.namespace, run.dag))

    def _enqueue(self, key: ObjectKey) -> None:
        self._context.queue.add(self.reconcile, key)

    async def reconcile(self, key: ObjectKey) -> Requeue:
        dag = self._cache.dags.get(*key)
        if not dag or dag.metadata.deletion_timestamp:
            self._run_limiter.configure_dag(key, limit=None)
            return Requeue(await self._delete_expired_runs(key, workflow=None))

        readiness = await self._check_readiness(dag)
        if self._cache.dags.get(*key) is not dag:
            # It was edited or deleted during the validation, and that has enqueued it again.
            return Requeue()
        workflow = readiness.workflow
        runs = self._runs_of(key)
        status = _with_last_run(
            _with_readiness(dag, readiness, self._clock.now()), runs.finished.newest
        )

        stages = Stages()
        if workflow:
            zone = self._context.settings.zone
            with stages.independent():
                schedule = slots.decide(dag, workflow, runs, zone, self._clock.now())
                stages.requeue_at(schedule.requeue_at)
                # If the next line fails, the watermark stays where it is, and no slot is lost.
                status = status.replace(schedule=schedule.status_before)
                refusal = await self._apply_schedule(dag, schedule)
                if refusal:
                    status = _with_refusal(dag, status, schedule, refusal, self._clock.now())
                    stages.requeue_at(self._clock.now() + _REFUSAL_RETRY_INTERVAL)
                else:
                    status = status.replace(schedule=schedule.status)
        with stages.independent():
            await self._patch_status(dag, status)
        # While a DAG is broken, nobody knows how long it wants its runs kept.
        if workflow:
            self._configure_limiter(key, workflow, status)
            with stages.independent():
                stages.requeue_at(await self._delete_expired_runs(key, workflow))
        return stages.result()

    def _runs_of(self, key: ObjectKey) -> slots.RunsOfDAG:
        runs = self._cache.runs.list_in(key.namespace)
        active = [run for run in runs if run.spec.dag == key.name and not run.sub_dag_call]
        return slots.RunsOfDAG(active, self._cache.finished_runs.of_dag(*key))

    def _configure_limiter(self, key: ObjectKey, workflow: Workflow, status: DAGStatus) -> None:
        success = None
        if workflow.skip_if_successful and status.schedule:
            finished = self._cache.finished_runs.of_dag(*key)
            success = finished.find_unscheduled_success(status.schedule.checked_until)
        limit = max_finished_runs(workflow)
        self._run_limiter.configure_dag(key, limit, needed_run=success.name if success else "")

    async def _check_readiness(self, dag: DAG) -> Readiness:
        tenant = await self._context.ready_tenant(dag.namespace)
        why_not_ready = self._context.why_not_ready(dag.namespace)
        definitions = self._context.definitions
        return await run_off_loop(
            dag.namespace, check_readiness, dag, tenant, definitions, why_not_ready
        )

    async def _apply_schedule(self, dag: DAG, schedule: slots.ScheduleDecision) -> _Refusal | None:
        """Stop the runs that the schedule stops, and create a DAGRun for each due slot."""
        for run in schedule.runs_to_stop:
            stopping = run.status.replace(stop_requested=True)
            await self._context.patch_status(self._cache.runs, run, stopping)
        refusal = await self._create_runs(dag, schedule.runs_to_create)
        await self._report_skipped_slots(dag, schedule.skipped)
        return refusal

    async def _create_runs(self, dag: DAG, manifests: list[Manifest]) -> _Refusal | None:
        """Create the runs in order, up to the first that a quota or a policy refuses."""
        for manifest in manifests:
            slot = datetime.fromisoformat(
                manifest["metadata"]["annotations"][SCHEDULED_AT_ANNOTATION]
            )
            try:
                self._cache.runs.update(await self._cluster.create_or_get(kinds.RUNS, manifest))
            except ApiError as error:
                if not error.is_refusal:
                    raise
                return _Refusal(slot, error.message)
            self._context.metrics.observe_schedule_lag(dag.namespace, slot, self._clock.now())
        return None

    async def _report_skipped_slots(self, dag: DAG, skipped: list[SkippedSlot]) -> None:
        for slot in skipped:
            self._context.metrics.count_skipped_slot(dag.namespace, slot.reason)
        for slot in skipped[-_MAX_SKIP_EVENTS:]:
            time = rfc3339(slot.time)
            await self._context.emit_event(
                kinds.DAGS,
                dag,
                "SlotSkipped",
                f"The slot at {time} was skipped: {slots.SKIP_MESSAGES[slot.reason]}.",
                occurrence=time,
                is_warning=slot.reason == slots.SkipReason.MISSED,
            )

    async def _patch_status(self, dag: DAG, status: DAGStatus) -> None:
        """Write the status, and emit a warning Event if the DAG is newly stalled or refused."""
        await self._context.patch_status(self._cache.dags, dag, status)
        ready = status.condition("Ready")
        if not ready or status.conditions == dag.status.conditions:
            return
        if ready.reason == RUN_REFUSED:
            occurrence = rfc3339(ready.last_transition_time)
        elif status.condition("Stalled"):
            occurrence = str(dag.metadata.generation)
        else:
            return
        await self._context.emit_event(
            kinds.DAGS, dag, ready.reason, ready.message, occurrence=occurrence, is_warning=True
        )

    async def _delete_expired_runs(
        self, key: ObjectKey, workflow: Workflow | None
    ) -> datetime | None:
        """Delete the DAGRuns that are past the retention, and return when the next one is."""
        now = self._clock.now()
        runs = self._cache.finished_runs.of_dag(*key).generated
        expiry = retention.find_expired(runs, workflow, now)
        stored_dag = self._cache.dags.get(*key) if workflow else None

        def may_delete(run: FinishedRun) -> bool:
            is_needed = stored_dag and slots.could_fire_again(run, stored_dag)
            return not is_needed and not run.deletion_timestamp

        expired = filter(may_delete, islice(runs, expiry.run_count))
        # Each deletion wakes this reconciler again, behind whatever else the namespace has to do.
        for run in list(islice(expired, _MAX_DELETIONS_PER_RECONCILE)):
            await delete_finished_run(self._context, run)
        return expiry.next_expiry


def _with_readiness(dag: DAG, readiness: Readiness, now: datetime) -> DAGStatus:
    status = dag.status.replace(observed_generation=dag.metadata.generation)
    if readiness.workflow:
        return status.mark_ready(readiness.reason, readiness.message, now)
    if readiness.is_stalled:
        return status.mark_stalled(readiness.reason, readiness.message, now)
    return status.mark_reconciling(readiness.reason, readiness.message, now)


def _with_refusal(
    dag: DAG, status: DAGStatus, schedule: slots.ScheduleDecision, refusal: _Refusal, now: datetime
) -> DAGStatus:
    # From the stored conditions, so that their transition time stays while the refusal lasts.
    status = status.replace(
        conditions=dag.status.conditions, schedule=schedule.status_until(refusal.slot)
    )
    message = f"The run for {rfc3339(refusal.slot)} cannot be created: {refusal.message}"
    return status.mark_reconciling(RUN_REFUSED, message, now)


def _with_last_run(status: DAGStatus, run: FinishedRun | None) -> DAGStatus:
    """Record the run that finished last. One that was recorded and since deleted still counts."""
    if not run or (status.last_run and status.last_run.finished_at > run.finished_at):
        return status
    return status.replace(
        last_run=LastRun(name=run.name, phase=run.phase, finished_at=run.finished_at)
    )
