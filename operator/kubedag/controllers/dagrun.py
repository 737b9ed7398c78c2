"""The DAGRun controller: it freezes a run's definition, creates its pod and records how it ended.

`kubedag.runs.lifecycle.decide` makes each decision, and this module carries it out.
"""

from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import kopf

from kubedag.cluster import kinds
from kubedag.cluster.errors import ApiError
from kubedag.cluster.events import find_start_problem
from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.workqueue import Requeue
from kubedag.controllers.context import OperatorContext
from kubedag.controllers.frozen_plans import FrozenPlans
from kubedag.controllers.namespace import affects_workflows
from kubedag.controllers.pod import apply_pod_action
from kubedag.controllers.pod_creation import create_pod
from kubedag.controllers.run_queues import RunQueues
from kubedag.controllers.server_client import ServerError
from kubedag.controllers.stages import Stages
from kubedag.logs import set_log_context
from kubedag.resources.base import GROUP, VERSION, Manifest, whole_seconds
from kubedag.resources.dag import DAG
from kubedag.resources.dagrun import CALL_ANNOTATION, STARTED_BY_ANNOTATION, DAGRun, Reason
from kubedag.resources.finished_run import FinishedRun
from kubedag.resources.namespace import Namespace
from kubedag.resources.pod import Pod
from kubedag.runs import attempts, freezing, lifecycle
from kubedag.runs.decision import Action, Decision
from kubedag.runs.results import failure
from kubedag.tenancy.config import Tenant
from kubedag.tenancy.threads import run_off_loop
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.plan import Plan


@kopf.on.event(GROUP, VERSION, "dagruns")
async def on_dagrun_event(event: kopf.RawEvent, memo: OperatorContext, **_: Any) -> None:
    memo.cache_sync.apply(memo.cache.runs, event)


@kopf.on.mutate(GROUP, VERSION, "dagruns", id="started-by", operations=["CREATE"])
async def annotate_started_by(patch: kopf.Patch, **request: Any) -> None:
    """Record who created the run, on clusters that have no MutatingAdmissionPolicy to do it."""
    patch.metadata.annotations[STARTED_BY_ANNOTATION] = request["userinfo"]["username"]


@kopf.on.validate(GROUP, VERSION, "dagruns", id="audit", operations=["CREATE", "UPDATE", "DELETE"])
async def audit_dagrun_change(memo: OperatorContext, **request: Any) -> None:
    memo.auditor.record(memo.cache.runs, request)


class DAGRunReconciler:
    """Takes a DAGRun from its creation to its final status, with one status write at a time."""

    def __init__(self, context: OperatorContext) -> None:
        self._context = context
        self._cache = context.cache
        self._cluster = context.cluster
        self._clock = context.clock
        self._settings = context.settings.runner
        self._plans = FrozenPlans(context)
        self._run_queues = RunQueues(context, wake_run=self._enqueue)

    def watch(self) -> None:
        """Wake when the run or its pod changes, and when something that it waits for does.

        It may wait for its DAG, its Namespace, a queue slot or, as a sub-DAG, on its parent run.
        Deadlines wake it too, through the Requeue that it returns.
        """
        self._cache.runs.add_handler(self._on_run_change)
        self._cache.runs.finished.add_handler(self._on_finished_run_change)
        self._cache.pods.add_handler(self._on_pod_change)
        self._cache.dags.add_handler(self._on_dag_change)
        self._cache.namespaces.add_handler(self._on_namespace_change)
        self._cache.core_namespaces.add_handler(self._on_core_namespace_change)
        self._run_queues.watch()

    def resync(self) -> None:
        for key in self._cache.runs.all_keys():
            self._enqueue(key)
        for run in self._cache.runs.finished.list_all():
            self._on_finished_run_change(ObjectKey(run.namespace, run.name), None, run)
        self._run_queues.resync()

    def _on_run_change(self, key: ObjectKey, old: DAGRun | None, new: DAGRun | None) -> None:
        self._enqueue(key)
        if old and lifecycle.has_attempt_ended(old, new):
            # A sub-DAG run must stop when the attempt that called it is over.
            for run in self._cache.runs.list_in(key.namespace):
                if CALL_ANNOTATION in run.metadata.annotations:
                    self._enqueue(ObjectKey(run.namespace, run.name))

    def _on_finished_run_change(
        self, key: ObjectKey, _old: FinishedRun | None, new: FinishedRun | None
    ) -> None:
        if new and not new.is_settled:
            self._enqueue(key)

    def _on_pod_change(self, key: ObjectKey, old: Pod | None, new: Pod | None) -> None:
        pod = new or old
        if pod:
            self._enqueue(ObjectKey(key.namespace, pod.run))

    def _on_dag_change(self, key: ObjectKey, old: DAG | None, _new: DAG | None) -> None:
        if not old:
            runs = self._cache.runs.list_in(key.namespace)
            self._enqueue_in_order([run for run in runs if run.spec.dag == key.name])

    def _on_namespace_change(
        self, key: ObjectKey, old: Namespace | None, new: Namespace | None
    ) -> None:
        if affects_workflows(old, new):
            self._enqueue_in_order(self._cache.runs.list_in(key.name))

    def _on_core_namespace_change(
        self, key: ObjectKey, _old: Manifest | None, new: Manifest | None
    ) -> None:
        if _is_terminating(new):
            self._enqueue_in_order(self._cache.runs.list_in(key.name))

    def _enqueue_in_order(self, runs: list[DAGRun]) -> None:
        for run in sorted(runs, key=lambda run: run.metadata.creation_timestamp):
            self._enqueue(ObjectKey(run.namespace, run.name))

    def _enqueue(self, key: ObjectKey) -> None:
        self._context.queue.add(self.reconcile, key)

    async def reconcile(self, key: ObjectKey) -> Requeue:
        tenant = await self._context.ready_tenant(key.namespace)
        run = self._cache.runs.get(*key) or await self._fetch_if_unsettled(key)
        if not run or run.metadata.deletion_timestamp:
            return Requeue()
        set_log_context(namespace=key.namespace, run=key.name)

        pod = await self._find_pod(run)
        if pod and lifecycle.may_wait_on_events(run, pod, self._clock.now()):
            pod = replace(pod, start_problem=await find_start_problem(self._cluster, pod))
        decision = await self._advance(run, pod, tenant)

        stages = Stages()
        stages.requeue_at(decision.requeue_at)
        with stages.independent():
            await self._context.patch_status(self._cache.runs, run, decision.status)
            await self._report_progress(run, decision)
            if pod:
                # Only after the write, because the runner reads in the status why it is stopped.
                await apply_pod_action(self._context, pod, decision.action)
        return stages.result()

    async def _fetch_if_unsettled(self, key: ObjectKey) -> DAGRun | None:
        """Return a finished run whole, if it is asked to retry or its pod was still uploading."""
        finished = self._cache.runs.finished.get(*key)
        if not finished or finished.is_settled:
            return None
        manifest = await self._cluster.get(kinds.RUNS, *key)
        return DAGRun.for_cache(manifest) if manifest else None

    async def _find_pod(self, run: DAGRun) -> Pod | None:
        """Return the pod of the run's current attempt, if it exists."""
        name = freezing.pod_name(run)
        pod = self._cache.pods.get(run.namespace, name)
        should_have_pod = run.status.pod_uid and not run.is_finished
        if should_have_pod and not pod:
            # The cache may lag, so ask the API server before treating the pod as lost.
            manifest = await self._cluster.get(kinds.PODS, run.namespace, name)
            if manifest:
                return Pod.from_manifest(manifest)
        if pod and pod.run_uid == run.metadata.uid:
            return pod
        return None

    async def _advance(self, run: DAGRun, pod: Pod | None, tenant: Tenant | None) -> Decision:
        """Decide, then freeze the plan and create the pod where those are due.

        A new run passes through all of this in one reconcile, so that it costs one status write.
        """
        decision = self._decide(run, pod, tenant)
        plan = None
        try:
            if decision.action is Action.FREEZE_PLAN:
                frozen = await self._plans.freeze(run, tenant, has_pod=pod is not None)
                plan = frozen.plan
                acknowledged = run.replace(status=decision.status)
                status = await run_off_loop(
                    run.namespace, attempts.admit, acknowledged, frozen, tenant
                )
                decision = self._decide(run.replace(status=status), pod, tenant)
            if decision.action is Action.CREATE_POD:
                admitted = run.replace(status=decision.status)
                decision = await self._start_attempt(admitted, plan, pod)
        except KubedagError as error:
            was_frozen = run.status.attempt > 0
            reason = Reason.DEFINITION_LOST if was_frozen else Reason.INVALID_DAG
            result = failure(reason, str(error))
            return attempts.finish(run, decision.status, result, self._clock.now())
        except ApiError as error:
            return self._on_create_error(run.replace(status=decision.status), error)
        except ServerError:
            waiting = run.replace(status=decision.status)
            return lifecycle.on_store_outage(
                waiting, self._start_deadline(waiting), self._clock.now()
            )
        return decision

    def _decide(self, run: DAGRun, pod: Pod | None, tenant: Tenant | None) -> Decision:
        state = lifecycle.RunState(
            run=run,
            pod=pod,
            dag_exists=self._cache.dags.get(run.namespace, run.spec.dag) is not None,
            namespace_problem=None if tenant else self._context.why_not_ready(run.namespace),
            find_wait=lambda waiting: self._run_queues.find_wait(waiting, tenant),
            parent=self._cache.parent_of(run),
            is_namespace_terminating=_is_terminating(
                self._cache.core_namespaces.get("", run.namespace)
            ),
        )
        return lifecycle.decide(state, self._settings, self._clock.now())

    async def _start_attempt(self, run: DAGRun, plan: Plan | None, pod: Pod | None) -> Decision:
        """Create the attempt's pod, or adopt the one that a reconcile before a crash created."""
        if not plan:
            plan = (await self._plans.load(run)).plan
        status = await run_off_loop(
            run.namespace, attempts.prepare_start, run, plan, self._settings, self._clock.now()
        )
        run = run.replace(status=status)
        if not pod:
            # Read afresh and checked for each attempt, so that narrowing an allow-list holds at
            # once, and for retries too.
            tenant = await self._context.ready_tenant(run.namespace)
            if not tenant:
                return Decision(status, requeue_at=self._clock.now())
            refusal = await run_off_loop(run.namespace, attempts.find_refusal, plan, tenant)
            if refusal:
                return attempts.finish(run, status, refusal, self._clock.now())
            try:
                pod = await create_pod(self._context, run, plan, tenant)
            except ApiError as error:
                return self._on_create_error(run, error)
        status = attempts.assign_pod(status, pod, self._clock.now())
        return Decision(status, requeue_at=status.start_deadline)

    def _on_create_error(self, run: DAGRun, error: ApiError) -> Decision:
        """Put a refusal in the run's status. Any other error is raised, and so retried."""
        if not error.is_refusal:
            raise error
        waiting = run.replace(status=run.status.replace(start_deadline=self._start_deadline(run)))
        return lifecycle.on_refusal(waiting, error.code, error.message, self._clock.now())

    def _start_deadline(self, run: DAGRun) -> datetime:
        timeout = timedelta(seconds=self._settings.start_timeout_seconds)
        return run.status.start_deadline or whole_seconds(self._clock.now() + timeout)

    async def _report_progress(self, run: DAGRun, decision: Decision) -> None:
        """Update the metrics, and emit an Event if an attempt has ended."""
        got_pod = decision.status.pod_uid and not run.status.pod_uid
        is_first_pod = decision.status.attempt == 1 and not decision.status.pending_result
        if got_pod and is_first_pod:
            self._context.metrics.observe_queue_wait(run, self._clock.now())
        result = decision.result
        if not result:
            return
        self._context.metrics.count_attempt(run, result, self._clock.now())
        await self._context.emit_event(
            kinds.RUNS,
            run,
            result.reason,
            result.message or "The run succeeded.",
            occurrence=str(run.status.attempt),
            is_warning=not result.phase.is_success,
        )


def _is_terminating(core_namespace: Manifest | None) -> bool:
    return core_namespace is not None and "deletionTimestamp" in core_namespace["metadata"]
