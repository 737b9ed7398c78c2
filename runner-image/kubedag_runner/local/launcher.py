"""Starts and retries local runs."""

import os
import time
from collections import deque
from dataclasses import replace

from kubedag_runner.engine.request import root_request
from kubedag_runner.engine.run import Run
from kubedag_runner.engine.session import RunTarget, Session
from kubedag_runner.engine.signals import StopController
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.plan import Plan
from kubedag_runner.local import control
from kubedag_runner.local.history import LocalHistory
from kubedag_runner.local.host import LocalHost, QueuedRun
from kubedag_runner.records.console import Console
from kubedag_runner.records.folder import RunFolder
from kubedag_runner.records.record import Phase, RunRecord


class LocalLauncher:
    """Executes runs in this process.

    A laptop has no queue to leave work in. So the runs that `dag.enqueue` asks for are executed
    here too, in order, after the first one.
    """

    def __init__(self, namespace: str, console: Console) -> None:
        self._history = LocalHistory(namespace)
        self._console = console
        self._queued_runs: deque[QueuedRun] = deque()
        self._stop_controller = StopController()
        self._stop_controller.install_signal_handlers()

    async def start(self, plan: Plan, run_id: str | None = None) -> RunRecord:
        """Execute a new run, and return its final record."""
        dag = _dag_name(plan)
        if run_id and self._history.has_run(dag, run_id):
            raise KubedagError(f'"{dag}" already has a run "{run_id}". Use `kubedag retry`.')
        record = await self._execute_new_run(plan, run_id or _generate_run_id())
        await self._execute_queued_runs(plan)
        return record

    async def retry(self, dag: str, run_id: str | None) -> RunRecord:
        """Execute the next attempt of a run from its stored plan, and return its final record."""
        folder, previous = self._history.find(dag, run_id)
        if previous.phase is Phase.SUCCEEDED:
            raise KubedagError(
                f'The run "{previous.run_id}" succeeded, so nothing is left to retry.'
            )
        plan = Plan.from_json(folder.plan.read_bytes())
        record = await self._execute_attempt(plan, folder, previous.run_id, previous.attempt + 1)
        await self._execute_queued_runs(plan)
        return record

    async def _execute_queued_runs(self, caller_plan: Plan) -> None:
        while self._queued_runs and not self._stop_controller.is_stop_requested:
            queued_run = self._queued_runs.popleft()
            plan = _plan_for_queued_run(caller_plan, queued_run)
            # An earlier attempt of the caller may have queued it already.
            if not self._history.has_run(queued_run.target.name, queued_run.run_id):
                await self._execute_new_run(plan, queued_run.run_id)

    async def _execute_new_run(self, plan: Plan, run_id: str) -> RunRecord:
        folder = self._history.create_folder(_dag_name(plan), run_id)
        folder.plan.write_bytes(plan.to_json())
        return await self._execute_attempt(plan, folder, run_id, attempt=1)

    async def _execute_attempt(
        self, plan: Plan, folder: RunFolder, run_id: str, attempt: int
    ) -> RunRecord:
        host = LocalHost(plan, folder.path / "workspace", self._queued_runs)
        session = Session(plan, host, self._console)
        run = Run(session, root_request(session, run_id, folder, attempt))
        socket_path = self._history.socket_path(run.record)
        async with control.listen(socket_path, on_stop=self._stop_controller.stop):
            await self._stop_controller.execute(run)
        self._history.prune(run.record.dag, run.workflow)
        return run.record


def _dag_name(plan: Plan) -> str:
    return RunTarget(plan.root, plan.document).name


def _generate_run_id() -> str:
    return f"{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(3).hex()}"


def _plan_for_queued_run(caller_plan: Plan, queued_run: QueuedRun) -> Plan:
    """Return the caller's plan with the queued DAG as its root, which is the first source."""
    root_source = queued_run.target.definition.source
    other_sources = [source for source in caller_plan.sources if source != root_source]
    return replace(
        caller_plan,
        sources=[root_source, *other_sources],
        document=queued_run.target.document,
        params=queued_run.arguments.values,
        params_json=queued_run.arguments.json,
        trigger="subdag",
    )
