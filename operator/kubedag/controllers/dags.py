"""The DAG controller: readiness, the schedule, and retention."""

from datetime import datetime

from kubedag.cluster import kinds
from kubedag.controllers.context import Context, now
from kubedag.resources.base import rfc3339
from kubedag.resources.dag import DAG, DAGStatus, LastRun
from kubedag.resources.dagrun import SCHEDULED_AT, DAGRun
from kubedag.scheduling import retention, slots
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.inheritance import inherit
from kubedag_runner.workflow.problems import Invalid

_MAX_EVENTS = 5


class DAGs:
    def __init__(self, context: Context) -> None:
        self._context, self._world, self._cluster = context, context.world, context.cluster

    async def reconcile(self, namespace: str, name: str) -> datetime | None:
        dag = self._world.dags.get(namespace, name)
        runs = [r for r in self._world.runs.list_in(namespace) if r.spec.dag == name and not r.call]
        if not dag or dag.metadata.deletion_timestamp:
            return await self._expire(runs, None)
        status, workflow = self._readiness(dag)
        status, next_slot = _with_last_run(status, runs), None
        if workflow:
            decision = slots.decide(dag, workflow, runs, self._context.settings.zone, now())
            await self._carry_out(dag, decision)
            status, next_slot = status.replace(schedule=decision.status), decision.wake_at
        await self._context.write_status(self._world.dags, dag, dag.status, status)
        if (stalled := status.condition("Stalled")) and status.conditions != dag.status.conditions:
            once = str(dag.metadata.generation)
            await self._context.announce(
                kinds.DAGS, dag, stalled.reason, stalled.message, once=once, is_warning=True
            )
        # While a DAG is broken, nobody knows how long it wants its runs kept.
        next_expiry = await self._expire(runs, workflow) if workflow else None
        return min(filter(None, (next_slot, next_expiry)), default=None)

    def _readiness(self, dag: DAG) -> tuple[DAGStatus, Workflow | None]:
        """The workflow is there if the DAG can run."""
        status = dag.status.replace(observed_generation=dag.metadata.generation)
        try:
            definition = self._context.definition(dag)
        except Invalid as invalid:
            return status.stalled("Invalid", str(invalid), now()), None
        if not (tenant := self._context.tenant(dag.namespace)):
            problem = self._context.namespace_problem(dag.namespace) or ""
            return status.reconciling("NamespaceNotReady", problem, now()), None
        if refusals := tenant.refusals(definition, tenant.base):
            return status.stalled("NotAllowed", str(Invalid(refusals)), now()), None
        workflow = inherit(definition.main, tenant.base, is_root=True)
        return status.ready("Suspended" if dag.is_suspended else "Valid", "", now()), workflow

    async def _carry_out(self, dag: DAG, decision: slots.Decision) -> None:
        for run in decision.stop:
            stopped = run.status.replace(stop_requested=True)
            await self._context.write_status(self._world.runs, run, run.status, stopped)
        for manifest in decision.create:
            self._world.runs.update(await self._cluster.create_or_get(kinds.RUNS, manifest))
            due = datetime.fromisoformat(manifest["metadata"]["annotations"][SCHEDULED_AT])
            self._context.metrics.count_slot(dag.namespace, due, now())
        for slot in decision.skipped:
            self._context.metrics.count_skip(dag.namespace, slot.reason)
        for slot in decision.skipped[-_MAX_EVENTS:]:
            time = rfc3339(slot.time)
            message = f"The slot at {time} was skipped: {slots.SKIP_MESSAGES[slot.reason]}."
            is_warning = slot.reason == "Missed"
            await self._context.announce(
                kinds.DAGS, dag, "SlotSkipped", message, once=time, is_warning=is_warning
            )

    async def _expire(self, runs: list[DAGRun], workflow: Workflow | None) -> datetime | None:
        expired, again = retention.expired(runs, workflow, now())
        for run in expired:
            # Unless it has changed since, which could be a retry.
            version = run.metadata.resource_version
            await self._cluster.delete(kinds.RUNS, run.namespace, run.name, resourceVersion=version)
        return again


def _with_last_run(status: DAGStatus, runs: list[DAGRun]) -> DAGStatus:
    ends = [
        (run.status.finished_at, run.status.ticket, run) for run in runs if run.status.finished_at
    ]
    if not ends:
        return status
    end, _, run = max(ends, key=lambda each: each[:2])
    if status.last_run and status.last_run.finished_at > end:
        return status
    return status.replace(
        last_run=LastRun(name=run.name, phase=run.status.phase or "", finished_at=end)
    )
