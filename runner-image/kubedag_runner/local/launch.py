"""Starts and retries local runs."""

import os
import time
from collections import deque
from dataclasses import replace

from kubedag_runner.engine.request import root_request
from kubedag_runner.engine.run import Run
from kubedag_runner.engine.session import Session, Target
from kubedag_runner.engine.signals import StopController
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.plan import Plan
from kubedag_runner.local import control
from kubedag_runner.local.history import History
from kubedag_runner.local.host import Enqueued, LocalHost
from kubedag_runner.records.console import Console
from kubedag_runner.records.folder import RunFolder
from kubedag_runner.records.record import RunRecord


class Launcher:
    """A laptop has no queue to leave work in, so enqueued runs follow the first one, in order."""

    def __init__(self, namespace: str, console: Console) -> None:
        self._history, self._console = History(namespace), console
        self._stopper = StopController()
        self._stopper.listen()
        self._enqueued: Enqueued = deque()

    async def start(self, plan: Plan, run_id: str | None = None) -> RunRecord:
        dag = Target(plan.root, plan.document).name
        if run_id and next(self._history.folders(dag, run_id), None):
            raise KubedagError(f'"{dag}" already has a run "{run_id}". Use `kubedag retry`.')
        run_id = run_id or f"{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(3).hex()}"
        return await self._with_enqueued(plan, self._create(plan, run_id), run_id, 1)

    async def retry(self, dag: str, run_id: str | None) -> RunRecord:
        folder, record = self._history.find(dag, run_id)
        if record.phase.word == "succeeded":
            raise KubedagError(f'The run "{record.run_id}" succeeded, so nothing is left to retry.')
        plan = Plan.from_json(folder.plan.read_bytes())
        return await self._with_enqueued(plan, folder, record.run_id, record.attempt + 1)

    def _create(self, plan: Plan, run_id: str) -> RunFolder:
        folder = self._history.create(Target(plan.root, plan.document).name, run_id)
        folder.plan.write_bytes(plan.to_json())
        return folder

    async def _with_enqueued(
        self, plan: Plan, folder: RunFolder, run_id: str, attempt: int
    ) -> RunRecord:
        record = await self._run(plan, folder, run_id, attempt)
        while self._enqueued and not self._stopper.requested:
            target, arguments, queued_id = self._enqueued.popleft()
            others = [source for source in plan.sources if source != target.definition.source]
            queued = replace(
                plan,
                sources=[target.definition.source, *others],
                document=target.document,
                params=arguments.values,
                params_json=arguments.json,
                trigger="subdag",
            )
            if not next(self._history.folders(target.name, queued_id), None):
                await self._run(queued, self._create(queued, queued_id), queued_id, 1)
        return record

    async def _run(self, plan: Plan, folder: RunFolder, run_id: str, attempt: int) -> RunRecord:
        session = Session(
            plan, LocalHost(plan, folder.path / "workspace", self._enqueued), self._console
        )
        run = Run(session, root_request(session, run_id, folder, attempt))
        async with control.listening(self._history.socket(run.record), self._stopper.stop):
            await self._stopper.supervise(run)
        self._history.prune(run.record.dag, run.workflow)
        return run.record
