"""The DAGRun controller."""

from datetime import datetime, timedelta

from kubedag import logs
from kubedag.cluster import kinds
from kubedag.cluster.client import ApiError
from kubedag.controllers.context import Context, now
from kubedag.resources.dagrun import DAGRun, Reason
from kubedag.resources.pod import STARTED_BY_POD, Pod
from kubedag.runs import freezing, lifecycle, pods
from kubedag.runs.lifecycle import Action, Decision, RunState
from kubedag.runs.results import failure
from kubedag.scheduling import queues
from kubedag.scheduling.queues import Wait
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import Definition
from kubedag_runner.loading.plan import Plan
from kubedag_runner.records.record import Phase
from kubedag_runner.workflow.problems import Invalid

_REFUSALS = (400, 403, 422)
_PLAN_FOLLOWS = timedelta(seconds=30)
_SERVER_CHECK = timedelta(seconds=3)


class Runs:
    def __init__(self, context: Context) -> None:
        self._context, self._world, self._cluster = context, context.world, context.cluster
        self._settings = context.settings.runner
        self._store_is_down = False

    async def reconcile(self, namespace: str, name: str) -> datetime | None:
        """Small steps, then one write of the status."""
        run = self._world.runs.get(namespace, name)
        if not run or run.metadata.deletion_timestamp:
            return None
        logs.set_log_context(namespace=namespace, run=name)
        pod = await self._pod(run)
        move, plan = self._decide(run, pod), None
        try:
            if move.effect is Action.FREEZE:
                plan, text = await self._freeze(run, exists=pod is not None)
                tenant = self._context.tenant(namespace)
                queue = tenant.resource.spec.defaults.queue if tenant else ""
                status = lifecycle.frozen(run.replace(status=move.status), plan, queue)
                status = status.replace(plan_digest=freezing.plan_digest(text))
                move = self._decide(run.replace(status=status), pod)
            if move.effect is Action.CREATE_POD:
                move = await self._start(run.replace(status=move.status), plan, pod)
        except KubedagError as error:
            reason = Reason.DEFINITION_LOST if run.status.attempt else Reason.INVALID_DAG
            move = lifecycle.finish(run, move.status, failure(reason, str(error)), now())
        except ApiError as error:
            if error.code not in _REFUSALS:
                raise
            move = self._refused(run.replace(status=move.status), error)
        await self._context.write_status(self._world.runs, run, run.status, move.status)
        if move.status.pod_uid and not run.status.pod_uid and move.status.attempt == 1:
            self._context.metrics.count_start(run, now())
        if result := move.event:
            self._context.metrics.count_end(run, result, now())
            if move.status.volume_name and move.status.phase == Phase.SUCCEEDED.value:
                await self._cluster.delete(kinds.CLAIMS, namespace, move.status.volume_name)
            await self._context.announce(
                kinds.RUNS,
                run,
                result.reason,
                result.message or "The run succeeded.",
                once=str(run.status.attempt),
                is_warning=not result.phase.is_success,
            )
        if pod:
            await self._affect(pod, move.effect)
        return move.wake_at

    def _decide(self, run: DAGRun, pod: Pod | None) -> Decision:
        dag_exists = self._world.dags.get(run.namespace, run.spec.dag) is not None
        problem = self._context.namespace_problem(run.namespace)
        view = RunState(run, pod, dag_exists, problem, self._wait, self._parent(run))
        return lifecycle.decide(view, self._settings, now())

    def _refused(self, run: DAGRun, error: ApiError) -> Decision:
        deadline = now() + timedelta(seconds=self._settings.start_timeout_seconds)
        status = run.status.replace(start_deadline=run.status.start_deadline or deadline)
        return lifecycle.refused(run.replace(status=status), error.code, error.message, now())

    async def _pod(self, run: DAGRun) -> Pod | None:
        name = freezing.child_name(run, str(run.status.attempt or 1))
        pods_seen = self._world.pods
        # A run is not failed on the word of a cache.
        is_missed = (
            run.status.pod_uid and not run.is_finished and not pods_seen.get(run.namespace, name)
        )
        if is_missed and (manifest := await self._cluster.get(kinds.PODS, run.namespace, name)):
            return Pod.from_manifest(manifest)
        pod = pods_seen.get(run.namespace, name)
        return pod if pod and pod.run_uid == run.metadata.uid else None

    def _wait(self, run: DAGRun) -> Wait | None:
        if not (run.status.queue or run.status.max_active_runs or run.status.attempt > 1):
            return None
        others = [each for each in self._world.runs.list_in(run.namespace) if each.name != run.name]
        return self._turns(run.namespace, [*others, run]).get(run.name)

    def _turns(self, namespace: str, runs: list[DAGRun]) -> dict[str, Wait | None]:
        tenant = self._context.tenant(namespace)
        # A step can claim to wait for the store, so that frees a slot only while it is so.
        excused = {run.metadata.uid for run in runs if self._store_is_down and _only_delivers(run)}
        living = [
            pod
            for pod in self._world.pods.list_in(namespace)
            if not pod.job and pod.run_uid not in excused
        ]
        return queues.queue_positions(runs, living, tenant.resource.spec, now()) if tenant else {}

    async def watch_store(self, _lane: str, _name: str) -> datetime | None:
        """An outage of the server must not stall the queues."""
        table = self._world.runs
        waiting = [n for n in table.namespaces() if any(map(_only_delivers, table.list_in(n)))]
        self._store_is_down = bool(waiting) and not await self._context.server.is_healthy()
        for namespace in waiting if self._store_is_down else ():
            self._context.agenda.add(self.advance_queues, namespace)
        return now() + _SERVER_CHECK if waiting else None

    async def advance_queues(self, namespace: str, _name: str) -> None:
        """Wakes only those whose wait has changed."""
        for name, wait in self._turns(namespace, self._world.runs.list_in(namespace)).items():
            run = self._world.runs.get(namespace, name)
            if run and (not wait or wait.message != run.status.message):
                self._context.agenda.add(self.reconcile, namespace, name)

    async def _freeze(self, run: DAGRun, exists: bool) -> tuple[Plan, bytes]:
        tenant = self._context.tenant(run.namespace)
        if exists or not tenant or run.earlier_attempts:
            return await self._thaw(run)

        def find(name: str) -> Definition | None:
            dag = self._world.dags.get(run.namespace, name)
            return self._context.definition(dag) if dag else None

        parent = self._parent(run)
        plan = freezing.freeze_plan(
            run, tenant, find, (await self._thaw(parent))[0] if parent else None
        )
        wanted = freezing.to_config_map(run, plan.to_json())
        text = freezing.from_config_map(
            stored := await self._cluster.create_or_get(kinds.CONFIG_MAPS, wanted)
        )
        return plan if stored["binaryData"] == wanted["binaryData"] else Plan.from_json(text), text

    async def _thaw(self, run: DAGRun) -> tuple[Plan, bytes]:
        name = freezing.child_name(run, "plan")
        if not (stored := await self._cluster.get(kinds.CONFIG_MAPS, run.namespace, name)):
            if run.earlier_attempts and now() < run.metadata.creation_timestamp + _PLAN_FOLLOWS:
                raise ApiError(404, "the server has yet to restore the frozen definition")
            raise KubedagError(f"The ConfigMap {name}, which held the frozen definition, is gone.")
        return Plan.from_json(text := freezing.from_config_map(stored)), text

    def _parent(self, run: DAGRun) -> DAGRun | None:
        call = run.call
        parent = self._world.runs.get(run.namespace, call.parent) if call else None
        return parent if call and parent and parent.metadata.uid == call.parent_uid else None

    async def _start(self, run: DAGRun, plan: Plan | None, pod: Pod | None) -> Decision:
        plan = plan or (await self._thaw(run))[0]
        run = run.replace(status=lifecycle.about_to_start(run, plan, self._settings, now()))
        if not pod:
            # Checked for each attempt, so that narrowing an allow-list holds for retries too.
            tenant = self._context.tenant(run.namespace)
            if not tenant:
                return Decision(run.status, wake_at=now())
            problems = [
                p for d in plan.definitions() for p in tenant.refusals(d, plan.base_workflow)
            ]
            problems += tenant.secret_refusals(("actions",), pods.git_secrets(plan))
            if problems:
                result = failure(Reason.NOT_ALLOWED, str(Invalid(problems)))
                return lifecycle.finish(run, run.status, result, now())
            try:
                if claim := pods.build_claim(run, plan):
                    await self._cluster.create_or_get(kinds.CLAIMS, claim)
                manifest = await self._cluster.create_or_get(
                    kinds.PODS, pods.build_pod(run, plan, self._settings)
                )
            except ApiError as error:
                if error.code not in _REFUSALS:
                    raise
                return self._refused(run, error)
            self._world.pods.update(manifest)
            pod = Pod.from_manifest(manifest)
        return Decision(
            lifecycle.started(run.status, pod, now()), wake_at=run.status.start_deadline
        )

    async def reconcile_pod(self, namespace: str, name: str) -> datetime | None:
        """A pod that its run no longer looks after: of an earlier attempt, or of a deleted run."""
        pod = self._world.pods.get(namespace, name)
        if not pod or not (pod.run_uid or pod.job):
            return None
        if pod.metadata.deletion_timestamp:
            effect, again = lifecycle.overdue(pod, now())
            await self._affect(pod, effect)
            return again
        run = self._world.runs.get(namespace, pod.run)
        if pod.job:
            caller = pod.metadata.annotations.get(STARTED_BY_POD)
            is_wanted = run and not run.is_finished and run.status.pod_uid == caller
            if caller and pod.has_running_containers and not is_wanted:
                await self._cluster.delete(kinds.JOBS, namespace, pod.job)
        elif not run or run.metadata.uid != pod.run_uid:
            # The garbage collector would too, but it takes a while to learn of a new kind.
            await self._affect(pod, Action.DELETE_POD)
        elif pod.name != freezing.child_name(run, str(run.status.attempt or 1)):
            effect, again = lifecycle.leftover(
                pod, pod.metadata.creation_timestamp, self._settings, now()
            )
            await self._affect(pod, effect)
            return again
        return None

    async def _affect(self, pod: Pod, effect: Action | None) -> None:
        namespace = pod.metadata.namespace
        if effect in (Action.DELETE_POD, Action.FORGET_POD):
            at_once = effect is Action.FORGET_POD
            await self._cluster.delete(
                kinds.PODS, namespace, pod.name, at_once=at_once, uid=pod.metadata.uid
            )
        elif effect is Action.END_POD:
            # The kubelet then sends SIGTERM, as for a deletion, but the pod and its log stay.
            patch = {"spec": {"activeDeadlineSeconds": 1}}
            self._world.pods.update(
                await self._cluster.patch(kinds.PODS, namespace, pod.name, patch)
            )


def _only_delivers(run: DAGRun) -> bool:
    return run.is_finished and run.status.awaits_store
