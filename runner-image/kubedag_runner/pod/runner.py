"""A pod's work, in order: claim the run, fetch its files, run it, store it, report it."""

import asyncio
import gzip
import os
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kubedag_runner.containers.contract import ContainerEngine
from kubedag_runner.containers.in_pods import READY
from kubedag_runner.engine.request import RunRequest, root_request
from kubedag_runner.engine.run import Run
from kubedag_runner.engine.session import Session, Target
from kubedag_runner.engine.signals import StopController
from kubedag_runner.engine.workspace import Workspace
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import Definition
from kubedag_runner.loading.plan import Plan
from kubedag_runner.pod import layout, report
from kubedag_runner.pod.children import Children
from kubedag_runner.pod.host import PodHost
from kubedag_runner.pod.kubernetes_api import KubernetesApi
from kubedag_runner.pod.report import Delivery
from kubedag_runner.pod.reporter import StatusReporter
from kubedag_runner.pod.server_client import ServerClient, StoreSettings
from kubedag_runner.pod.upload_batch import UploadError
from kubedag_runner.pod.uploader import LogUploader
from kubedag_runner.pod.workspace_transfer import WorkspaceTransfer
from kubedag_runner.records import shipment
from kubedag_runner.records.console import Console
from kubedag_runner.records.folder import RunFolder
from kubedag_runner.records.record import Outcome, RunRecord
from kubedag_runner.values.masking import Masker

if TYPE_CHECKING:
    from kubedag_runner.pod.origins import Origins

_PATIENCE_WHEN_STOPPED = 10
_PAUSE = 1


@dataclass(frozen=True, slots=True)
class Assignment:
    namespace: str
    run: str
    attempt: int
    will_be_retried: bool
    store: StoreSettings
    kept_directories: list[str]
    containers: dict[str, Any]
    may_resume: bool
    has_lasting_workspace: bool


def _containers(store: ServerClient, setup: dict[str, Any]) -> ContainerEngine | None:
    """At once where there are any, because those on standby wait for the runner."""
    if not setup:
        return None
    from kubedag_runner.pod.containers import PodContainers

    return PodContainers(store, setup["volumes"], setup["standby"])


class PodRunner:
    def __init__(self, assignment: Assignment) -> None:
        self._assignment, api = assignment, KubernetesApi(assignment.namespace)
        self._frozen = gzip.decompress(Path(layout.PLAN, layout.PLAN_KEY).read_bytes())
        self._plan = plan = Plan.from_json(self._frozen)
        if plan.namespace != assignment.namespace:
            raise KubedagError(f'The plan was made for the namespace "{plan.namespace}".')
        store, masker = ServerClient(assignment.store, assignment.run), Masker()
        self._console = Console(stdout=1, stderr=1)
        self._luggage = WorkspaceTransfer(
            store, masker, assignment.kept_directories, assignment.has_lasting_workspace
        )
        self._workspace = Workspace(Path(layout.WORKSPACE))
        self._host = PodHost(
            plan,
            api,
            Children(store, self._luggage, self._console),
            _containers(store, assignment.containers),
            self._workspace,
            self._bring,
        )
        self._session = Session(plan, self._host, self._console, masker, commits=plan.commits)
        self._record = RunRecord(plan.namespace, plan.root.name, assignment.run, assignment.attempt)
        self._reporter = StatusReporter(api, self._record)
        self._courier = LogUploader(store, masker, self._record)
        self._session.on_trail = self._courier.follow
        self._session.goes_on_elsewhere = self._goes_on_elsewhere
        self._session.has_earlier_logs = assignment.has_lasting_workspace
        self._stopper = StopController()
        self._handover: asyncio.Task[bool] | None = None

    async def work(self) -> RunRecord:
        await self._reporter.claim()
        self._stopper.listen()
        run = Run(self._session, await self._request(), self._record)
        if self._assignment.containers:
            self._release_standby()
        self._courier.enclose(lambda outbox: outbox.add_document(shipment.PLAN, self._frozen))
        following = asyncio.gather(self._reporter.follow(), self._courier.keep_up())
        await self._stopper.supervise(run)
        self._reporter.stop_following()
        self._courier.slow_down()
        await following
        await self._finish()
        return self._record

    async def _request(self) -> RunRequest:
        """With all the files that it needs in place."""
        name, attempt = self._assignment.run, self._assignment.attempt
        folder = RunFolder(
            Path(
                layout.LASTING_STATE if self._assignment.has_lasting_workspace else layout.STATE,
                name,
            )
        )
        is_at_hand = bool(folder.attempts())
        request = root_request(self._session, name, folder, attempt)
        if self._plan.is_package:
            from kubedag_runner.actions.package import load_package

            await self._luggage.receive_package()
            package = load_package(Path(layout.WORKSPACE), self._plan.shared_actions)
            request = replace(request, target=Target(package.definition), is_package=True)
        if attempt > 1:
            note = await self._luggage.resume(self._session.commits)
            self._luggage.was_resumed |= is_at_hand
            self._note("" if is_at_hand else note)
        await self._bring(self._plan.root)
        if self._plan.parent and not self._plan.is_package:
            # Another DAG's own files win over its caller's. A document has its caller's files.
            if not self._plan.document:
                self._host.file_directory(self._plan.root)
            await self._luggage.inherit()
        return request

    async def _bring(self, definition: Definition) -> None:
        if definition.origin:
            await self._origins.bring(definition)

    @cached_property
    def _origins(self) -> "Origins":
        from kubedag_runner.pod.origins import Origins

        return Origins(self._session, self._luggage, self._workspace)

    def _release_standby(self) -> None:
        """What those containers mount must be there first, and belong to the steps' user."""
        for source in self._assignment.containers["sources"]:
            self._host.file_directory(self._plan.root)
            with suppress(OSError):
                os.makedirs(source)
        Path(READY).touch()

    async def _goes_on_elsewhere(self) -> bool:
        """Asked by the run and each of its sub-DAGs that is cut short, and decided once."""
        if not (self._stopper.requested and self._assignment.may_resume):
            return False
        self._handover = self._handover or asyncio.create_task(self._can_hand_over())
        return await asyncio.shield(self._handover)

    async def _can_hand_over(self) -> bool:
        if not await self._reporter.is_still_wanted():
            return False
        return self._assignment.has_lasting_workspace or await self._luggage.fits()

    def _note(self, note: str) -> None:
        if note:
            self._record.notes.append(note)
            self._console.say(f"=== {note}")

    async def _finish(self) -> None:
        """The store comes first, so that whoever sees the result finds the logs."""
        reads_logs = bool(re.search(rb"\.std(out|err)\b", self._frozen))
        parcel, note = await self._luggage.keep(self._record, with_logs=reads_logs)
        self._courier.enclose(parcel)
        self._note(note)
        failure = await self._courier.deliver()
        may_pass = bool(failure and failure.reply.may_pass)
        storage = self._storage(failure, may_pass)
        if (
            self._handover
            and self._handover.done()
            and self._handover.result()
            and not (note or failure)
        ):
            storage["store"]["resumable"] = True
        reply = await self._reporter.finish(
            storage,
            was_signalled=self._record.reason == Outcome.STOPPED,
            will_be_retried=self._assignment.will_be_retried,
        )
        if not reply.is_ok and reply.code != 404:
            self._console.say(f"The result could not be written to the DAGRun: {reply.cause}")
        if may_pass:
            self._console.say(f"=== Waiting to store the logs: {failure}")
            await self._reporter.amend(self._storage(await self._deliver_late(), False))

    async def _deliver_late(self) -> UploadError | None:
        clock = asyncio.get_running_loop().time
        deadline = clock() + self._assignment.store.delivery_seconds
        while True:
            await asyncio.sleep(_PAUSE)
            if self._stopper.requested:
                deadline = min(deadline, clock() + _PATIENCE_WHEN_STOPPED)
            failure = await self._courier.deliver()
            if not failure or not failure.reply.may_pass or clock() >= deadline:
                return failure

    def _storage(self, failure: UploadError | None, may_pass: bool) -> dict[str, Any]:
        losses = list(self._courier.losses)
        if may_pass:
            return report.storage(Delivery.WAITING, self._record.notes)
        losses += [f"Not all could be stored: {failure}"] if failure else []
        state = Delivery.INCOMPLETE if losses else Delivery.COMPLETE
        return report.storage(state, [*self._record.notes, *losses])
