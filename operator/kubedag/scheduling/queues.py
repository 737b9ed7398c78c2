"""Decides which of a namespace's waiting runs may start.

A slot is held by a pod that has not terminated, not by a phase: a step can write its run's phase,
but cannot free its slot by doing so. Nothing is remembered, so the limits hold across a restart.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime

from kubedag.resources.dagrun import DAGRun, Reason
from kubedag.resources.namespace import NamespaceSpec
from kubedag.resources.pod import Pod


@dataclass(frozen=True, slots=True)
class Wait:
    """Why a run may not start yet, as its status shows it."""

    reason: Reason
    message: str


def is_waiting(run: DAGRun, now: datetime) -> bool:
    """Whether the run needs nothing but a slot to get its pod."""
    status = run.status
    is_frozen = status.attempt > 0
    is_due = not status.not_before or status.not_before <= now
    is_over = run.is_finished or status.stop_requested or run.metadata.deletion_timestamp
    return is_frozen and is_due and not status.pod_uid and not is_over


def queue_positions(
    runs: Iterable[DAGRun], pods: Iterable[Pod], spec: NamespaceSpec, now: datetime
) -> dict[str, Wait | None]:
    """Return, by each waiting run's name, what it waits for, or None if it may start.

    The order is first in, first out. A run that its own DAG's limit holds back does not block its
    queue.
    """
    slots = _SlotUsage(pods, spec)
    waiting_runs = [run for run in runs if is_waiting(run, now)]
    positions = {}
    for run in sorted(waiting_runs, key=lambda run: run.status.ticket):
        wait = slots.find_wait(run)
        if not wait:
            slots.take(run)
        positions[run.name] = wait
    return positions


class _SlotUsage:
    """Counts the slots that are taken in each queue and of each DAG."""

    def __init__(self, pods: Iterable[Pod], spec: NamespaceSpec) -> None:
        active_pods = [pod for pod in pods if not pod.termination]
        self._spec = spec
        self._by_queue = Counter(pod.queue for pod in active_pods)
        self._by_dag = Counter(pod.dag for pod in active_pods)
        self._run_uids_with_pod = {pod.run_uid for pod in active_pods}

    def find_wait(self, run: DAGRun) -> Wait | None:
        if run.metadata.uid in self._run_uids_with_pod:
            return Wait(Reason.WAITING_FOR_DAG, "Waiting for the pod of the last attempt to end.")

        dag = run.spec.dag
        dag_limit = run.status.max_active_runs
        if dag_limit and self._by_dag[dag] >= dag_limit:
            message = f'Waiting for other runs of "{dag}", which runs {dag_limit} at a time.'
            return Wait(Reason.WAITING_FOR_DAG, message)

        queue = run.status.queue
        if not queue:
            return None
        limit = self._spec.concurrency(queue)
        if self._by_queue[queue] >= limit:
            message = f'Waiting for a slot in the queue "{queue}", which runs {limit} at a time.'
            return Wait(Reason.WAITING_FOR_QUEUE, message)
        return None

    def take(self, run: DAGRun) -> None:
        self._by_queue[run.status.queue] += 1
        self._by_dag[run.spec.dag] += 1
