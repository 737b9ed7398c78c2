"""Whose turn it is, among the waiting runs of one namespace.

A slot is held by a living pod, not by a phase: a step can write its run's phase, but cannot free
its slot by doing so. Nothing is remembered, so the limits hold across a restart.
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
    reason: Reason
    message: str


def is_waiting(run: DAGRun, now: datetime) -> bool:
    status = run.status
    is_due = not status.not_before or status.not_before <= now
    is_over = run.is_finished or status.stop_requested or run.metadata.deletion_timestamp
    return bool(status.attempt and is_due and not status.pod_uid and not is_over)


def queue_positions(
    runs: Iterable[DAGRun], pods: Iterable[Pod], spec: NamespaceSpec, now: datetime
) -> dict[str, Wait | None]:
    """For each waiting run, what it waits for, or None if it may start.

    First in, first out. A run that its own DAG's limit holds back does not block its queue.
    """
    living = [pod for pod in pods if not pod.termination]
    in_queue, of_dag = Counter(pod.queue for pod in living), Counter(pod.dag for pod in living)
    still_ending = {pod.run_uid for pod in living}
    result: dict[str, Wait | None] = {}
    for run in sorted((r for r in runs if is_waiting(r, now)), key=lambda r: r.status.ticket):
        queue, limit, wait = run.status.queue, run.status.max_active_runs, None
        if run.metadata.uid in still_ending:
            wait = Wait(Reason.WAITING_FOR_DAG, "Waiting for the pod of the last attempt to end.")
        elif limit and of_dag[run.spec.dag] >= limit:
            message = f'Waiting for other runs of "{run.spec.dag}", which runs {limit} at a time.'
            wait = Wait(Reason.WAITING_FOR_DAG, message)
        elif queue and in_queue[queue] >= (slots := spec.concurrency(queue)):
            message = f'Waiting for a slot in the queue "{queue}", which runs {slots} at a time.'
            wait = Wait(Reason.WAITING_FOR_QUEUE, message)
        else:
            in_queue[queue] += 1
            of_dag[run.spec.dag] += 1
        result[run.name] = wait
    return result
