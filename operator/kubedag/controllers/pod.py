"""The Pod controller: it cleans up the pods that no run looks after any more.

Those are the pods of finished runs, of earlier attempts, of deleted runs and of abandoned `k8s.run`
Jobs. The pod of an active attempt belongs to `DAGRunReconciler`, which also creates it and handles
its loss: see `kubedag.runs.attempts.resume_after_pod_loss`.
"""

from typing import Any

import kopf

from kubedag.cluster import kinds
from kubedag.cluster.errors import ApiError
from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.workqueue import Requeue
from kubedag.controllers.context import OperatorContext
from kubedag.resources.dagrun import DAGRun
from kubedag.resources.finished_run import FinishedRun
from kubedag.resources.pod import STARTED_BY_POD_ANNOTATION, STOP_DEADLINE_SECONDS, Pod
from kubedag.runs import cleanup, freezing
from kubedag.runs.cleanup import PodCleanup
from kubedag.runs.decision import Action


@kopf.on.event("", "v1", "pods")
async def on_pod_event(event: kopf.RawEvent, memo: OperatorContext, **_: Any) -> None:
    memo.cache_sync.apply(memo.cache.pods, event)


class PodReconciler:
    """Stops and deletes leftover pods, and force-deletes those whose node is gone."""

    def __init__(self, context: OperatorContext) -> None:
        self._context = context
        self._cache = context.cache

    def watch(self) -> None:
        """Wake when the pod changes, and when its run ends, starts another attempt or goes."""
        self._cache.pods.add_handler(lambda key, _old, _new: self._enqueue(key))
        self._cache.runs.add_handler(self._on_run_change)
        self._cache.runs.finished.add_handler(self._on_finished_run_change)

    def resync(self) -> None:
        for key in self._cache.pods.all_keys():
            self._enqueue(key)

    def _on_run_change(self, key: ObjectKey, old: DAGRun | None, new: DAGRun | None) -> None:
        if not old or not old.status.attempt:
            # It has had no pod yet.
            return
        is_same_attempt = (
            new is not None
            and new.metadata.uid == old.metadata.uid
            and new.status.attempt == old.status.attempt
            and new.status.pending_result == old.status.pending_result
        )
        if not is_same_attempt:
            self._enqueue_pods_of(key)

    def _on_finished_run_change(
        self, key: ObjectKey, old: FinishedRun | None, _new: FinishedRun | None
    ) -> None:
        if old:
            self._enqueue_pods_of(key)

    def _enqueue_pods_of(self, key: ObjectKey) -> None:
        for pod in self._cache.pods.list_in(key.namespace):
            if pod.run == key.name:
                self._enqueue(ObjectKey(key.namespace, pod.name))

    def _enqueue(self, key: ObjectKey) -> None:
        self._context.queue.add(self.reconcile, key)

    async def reconcile(self, key: ObjectKey) -> Requeue:
        pod = self._cache.pods.get(*key)
        # Anyone can put the run label on a pod. Only the owner shows that it is kubedag's.
        if not pod or not (pod.run_uid or pod.job):
            return Requeue()
        run = await self._find_run(pod)
        if pod.job and not pod.metadata.deletion_timestamp:
            await self._end_job_if_abandoned(pod, run)
            return Requeue()
        decision = self._decide_cleanup(pod, run)
        await apply_pod_action(self._context, pod, decision.action)
        return Requeue(decision.requeue_at)

    async def _find_run(self, pod: Pod) -> DAGRun | FinishedRun | None:
        key = ObjectKey(pod.metadata.namespace, pod.run)
        if not self._cache.runs.get_any(*key) and not pod.metadata.deletion_timestamp:
            # It may be on its way between the informers of active and of finished runs.
            manifest = await self._context.cluster.get(kinds.RUNS, *key)
            if manifest:
                self._cache.runs.update(manifest)
        return self._cache.runs.get_any(*key)

    async def _end_job_if_abandoned(self, pod: Pod, run: DAGRun | FinishedRun | None) -> None:
        """End a `k8s.run` Job, or its sidecar, that has outlived the runner which started it."""
        runner_uid = pod.metadata.annotations.get(STARTED_BY_POD_ANNOTATION)
        is_awaited = isinstance(run, DAGRun) and run.status.pod_uid == runner_uid
        if not runner_uid or not pod.has_running_containers or is_awaited:
            return
        if not pod.termination:
            await self._context.cluster.delete(kinds.JOBS, pod.metadata.namespace, pod.job)
        elif pod.has_sidecars and not pod.is_being_stopped:
            # The Job is over and is to be kept, so only its sidecar is ended.
            await apply_pod_action(self._context, pod, Action.STOP_POD)

    def _decide_cleanup(self, pod: Pod, run: DAGRun | FinishedRun | None) -> PodCleanup:
        now = self._context.clock.now()
        if pod.metadata.deletion_timestamp:
            return cleanup.for_terminating_pod(pod.metadata.deletion_timestamp, now)
        if not run or run.metadata.uid != pod.run_uid:
            # The garbage collector would delete it too, but takes a while to learn of a new kind.
            return PodCleanup(Action.DELETE_POD)
        settings = self._context.settings.runner
        if isinstance(run, FinishedRun) and pod.name == run.pod_name:
            return cleanup.for_finished_run(pod, run, settings, now)
        if isinstance(run, DAGRun) and pod.name == freezing.pod_name(run):
            return PodCleanup()
        return cleanup.for_finished_attempt(pod, pod.metadata.creation_timestamp, settings, now)


async def apply_pod_action(context: OperatorContext, pod: Pod, action: Action | None) -> None:
    """Stop or delete a pod, if that is what the action says."""
    namespace = pod.metadata.namespace
    if action is Action.STOP_POD:
        # The kubelet then sends SIGTERM, as for a deletion, but the pod and its log stay.
        patch = {"spec": {"activeDeadlineSeconds": STOP_DEADLINE_SECONDS}}
        try:
            updated = await context.cluster.patch(kinds.PODS, namespace, pod.name, patch)
        except ApiError as error:
            if not error.is_refusal:
                raise
            # A quota's scope or a policy can refuse the update. A deletion sends the same signal.
            await apply_pod_action(context, pod, Action.DELETE_POD)
        else:
            context.cache.pods.update(updated)
    elif action in (Action.DELETE_POD, Action.FORCE_DELETE_POD):
        force = action is Action.FORCE_DELETE_POD
        await context.cluster.delete(
            kinds.PODS, namespace, pod.name, at_once=force, uid=pod.metadata.uid
        )
