"""A pod's work, in order: claim the run, fetch its files, run it, store it, report it."""

import asyncio
import gzip
import os
import re
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

from kubedag_runner.containers.contract import ContainerEngine
from kubedag_runner.containers.in_pods import READY_FILE
from kubedag_runner.engine.request import RunRequest, root_request
from kubedag_runner.engine.run import Run
from kubedag_runner.engine.session import RunTarget, Session, StopCause
from kubedag_runner.engine.workspace import Workspace
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import Definition
from kubedag_runner.loading.plan import Plan
from kubedag_runner.pod import layout
from kubedag_runner.pod.environment import PodEnvironment
from kubedag_runner.pod.host import PodHost, ServerPodLauncher
from kubedag_runner.pod.kubernetes_api import KubernetesApi
from kubedag_runner.pod.reporter import StatusReporter
from kubedag_runner.pod.run_status import StoreReport, UploadState
from kubedag_runner.pod.server_client import ServerClient
from kubedag_runner.pod.upload_batch import UploadError
from kubedag_runner.pod.uploader import LogUploader
from kubedag_runner.pod.workspace_transfer import WorkspaceTransfer
from kubedag_runner.protocol import uploads
from kubedag_runner.protocol.arguments import PendingResult, RunnerArguments
from kubedag_runner.records.folder import RunFolder
from kubedag_runner.records.record import EndReason, RunRecord
from kubedag_runner.system.supervisor import Supervisor
from kubedag_runner.values.masking import Masker

if TYPE_CHECKING:
    from kubedag_runner.pod.git_files import GitFileFetcher

_LATE_UPLOAD_INTERVAL_SECONDS = 1
_LATE_UPLOAD_SECONDS_AFTER_STOP = 10
_REFERENCE_TO_A_LOG = rb"\.std(out|err)\b"


class PodRunner:
    """Carries out one attempt of one DAGRun, inside its pod."""

    def __init__(self, arguments: RunnerArguments, environment: PodEnvironment) -> None:
        self._arguments = arguments
        self._environment = environment
        self._filesystem = environment.filesystem
        self._clock = environment.clock
        self._console = environment.console
        self._stop_controller = environment.stop_controller
        self._supervisor = Supervisor(environment.clock)
        self._stop_cause: asyncio.Task[StopCause] | None = None

        api = KubernetesApi(arguments.namespace, environment)
        server = ServerClient(arguments.store, arguments.run, environment)
        masker = Masker()
        plan_file = self._filesystem.local(layout.PLAN, layout.PLAN_KEY)
        self._plan_json = gzip.decompress(plan_file.read_bytes())
        self._plan = self._load_plan()
        self._record = RunRecord(
            self._plan.namespace, self._plan.root.name, arguments.run, arguments.attempt
        )
        self._reporter = StatusReporter(api, self._record, environment)
        self._uploader = LogUploader(server, masker, self._record, environment.clock)
        self._workspace = Workspace(self._filesystem.local(layout.WORKSPACE))
        self._transfer = WorkspaceTransfer(server, masker, arguments, self._filesystem)
        self._host = PodHost(
            self._plan,
            environment,
            api=api,
            pods=ServerPodLauncher(server, self._transfer, environment, self._uploader.note_loss),
            containers=self._create_container_engine(server),
            workspace=self._workspace,
            fetch_git_files=self._fetch_git_files,
        )
        self._session = Session(
            self._plan, self._host, self._console, masker, commits=self._plan.commits
        )
        self._session.on_attempt_started = self._uploader.track
        self._session.on_step_changed = self._reporter.termination_log.note_step
        self._session.find_stop_cause = self._find_stop_cause
        self._session.has_earlier_logs = arguments.has_workspace_volume

    async def run(self) -> RunRecord:
        """Take the run from its claim to its stored result, and return its record."""
        pending_result = self._arguments.pending_result
        await self._reporter.claim_run(is_for_handlers=pending_result is not None)
        self._stop_controller.install_signal_handlers()
        request = await self._prepare_files()
        if pending_result:
            run = await self._create_handlers_only_run(request, pending_result)
        else:
            run = Run(self._session, request, self._record)
        self._release_standby_containers()
        self._uploader.include(lambda batch: batch.add_document(uploads.PLAN_FILE, self._plan_json))
        async with self._supervisor:
            self._supervisor.start("status reporter", self._reporter.report_periodically)
            self._supervisor.start("log uploader", self._uploader.upload_periodically)
            await self._stop_controller.execute(run)
            await self._reporter.stop()
            await self._uploader.stop()
            await self._store_and_report_result()
        return self._record

    def _load_plan(self) -> Plan:
        plan = Plan.from_json(self._plan_json)
        if plan.namespace != self._arguments.namespace:
            raise KubedagError(f'The plan was made for the namespace "{plan.namespace}".')
        if plan.inherited_dir:
            plan.inherited_dir = str(self._filesystem.local(plan.inherited_dir))
        return plan

    def _create_container_engine(self, server: ServerClient) -> ContainerEngine | None:
        """Create the container engine at start-up, because standby containers wait for it."""
        if not self._arguments.containers:
            return None
        from kubedag_runner.pod.containers import PodContainerEngine

        return PodContainerEngine(
            server,
            self._arguments.containers,
            self._environment,
            self._supervisor,
            self._uploader.note_loss,
        )

    async def _create_handlers_only_run(self, request: RunRequest, pending: PendingResult) -> Run:
        from kubedag_runner.engine.handlers_only import HandlersOnlyRun

        # The record that came with the workspace has the steps' values, which the store's lacks.
        interrupted = request.folder.read(request.attempt) or await self._transfer.fetch_record()
        self._uploader.keeps_stored_run_log = interrupted is not None
        if interrupted and not interrupted.phase.is_final:
            self._uploader.note_loss("The run's pod ended before all of its output was stored.")
        if not self._transfer.was_restored:
            self._add_note("The handlers have neither the steps' files nor their outputs.")
        return HandlersOnlyRun(self._session, request, self._record, pending, interrupted)

    async def _prepare_files(self) -> RunRequest:
        """Restore the workspace, fetch the DAG's files, and return the request to run."""
        arguments = self._arguments
        plan = self._plan
        state = layout.PERSISTENT_STATE if arguments.has_workspace_volume else layout.STATE
        folder = RunFolder(self._filesystem.local(state, arguments.run))
        is_earlier_attempt_on_disk = bool(folder.attempts())
        request = root_request(self._session, arguments.run, folder, arguments.attempt)
        if plan.is_package:
            request = replace(request, target=await self._fetch_package(), is_package=True)
        if arguments.attempt > 1 or arguments.pending_result:
            saved = await self._transfer.restore()
            self._session.commits.update(saved.commits)
            self._record.evaluated = saved.evaluated
            if is_earlier_attempt_on_disk:
                self._transfer.was_restored = True
            elif saved.note and not arguments.pending_result:
                self._add_note(saved.note)
        await self._fetch_git_files(plan.root)
        if plan.parent and not plan.is_package:
            # Another DAG's own files win over its caller's. A document has its caller's files.
            if not plan.document:
                self._write_inline_files()
            await self._transfer.fetch_caller_files()
        return request

    async def _fetch_package(self) -> RunTarget:
        """Unpack the action that this pod is for, and return its workflow."""
        from kubedag_runner.actions.package import load_package

        await self._transfer.fetch_package()
        workspace = self._filesystem.local(layout.WORKSPACE)
        return RunTarget(load_package(workspace, self._plan.shared_actions).definition)

    async def _fetch_git_files(self, definition: Definition) -> None:
        if definition.origin:
            await self._git_file_fetcher.fetch(definition)

    @cached_property
    def _git_file_fetcher(self) -> "GitFileFetcher":
        from kubedag_runner.pod.git_files import GitFileFetcher

        return GitFileFetcher(self._session, self._transfer, self._workspace)

    def _write_inline_files(self) -> None:
        """Lay out the DAG's `files` now. Otherwise that happens when they are first needed."""
        self._host.file_directory(self._plan.root)

    def _release_standby_containers(self) -> None:
        """Let them start. What they mount must exist first, and belong to the steps' user."""
        setup = self._arguments.containers
        if not setup:
            return
        if setup.sources:
            self._write_inline_files()
        for source in setup.sources:
            with suppress(OSError):
                os.makedirs(self._filesystem.local(source))
        self._filesystem.local(READY_FILE).touch()

    async def _find_stop_cause(self) -> StopCause:
        """Find out whether a stop ends the run, or only this pod, as an eviction does.

        The run and each of its sub-DAGs ask when they are cancelled, and all get the same answer.
        """
        if not self._stop_controller.is_stop_requested:
            return StopCause.REQUESTED
        if not self._stop_cause:
            self._stop_cause = asyncio.create_task(self._decide_stop_cause())
        return await asyncio.shield(self._stop_cause)

    async def _decide_stop_cause(self) -> StopCause:
        arguments = self._arguments
        if not await self._reporter.is_run_still_wanted():
            return StopCause.REQUESTED
        can_pod_follow = arguments.may_resume or arguments.may_leave_handlers
        if can_pod_follow and (arguments.has_workspace_volume or await self._transfer.can_save()):
            return StopCause.HANDED_OVER if arguments.may_resume else StopCause.HANDLERS_LEFT
        return StopCause.POD_LOST

    def _has_handed_over(self) -> bool:
        cause = self._stop_cause
        if not cause or not cause.done():
            return False
        return cause.result() in (StopCause.HANDED_OVER, StopCause.HANDLERS_LEFT)

    async def _save_workspace(self) -> bool:
        """Have the next upload take the workspace along. Return False if it cannot be kept."""
        if self._arguments.pending_result:
            # A retry goes on from what the attempt's own pod has saved.
            return True
        # A step of the next attempt may read the output of a step that is not run again.
        steps_read_logs = bool(re.search(_REFERENCE_TO_A_LOG, self._plan_json))
        workspace = await self._transfer.save(self._record, with_logs=steps_read_logs)
        self._uploader.include(workspace.add_to)
        if workspace.is_lost:
            self._add_note(f"The workspace was not kept for a retry: {workspace.loss_cause}.")
        return not workspace.is_lost

    async def _store_and_report_result(self) -> None:
        """Upload first and report afterwards, so that whoever sees the result finds the logs."""
        is_workspace_kept = await self._save_workspace()
        upload_error = await self._uploader.upload()
        must_wait_for_server = upload_error is not None and upload_error.reply.is_retryable
        if must_wait_for_server:
            store = StoreReport(UploadState.WAITING, self._record.notes)
        else:
            store = self._final_store_report(upload_error)
        if self._has_handed_over():
            store = store._replace(
                is_resumable=is_workspace_kept and not upload_error,
                has_left_handlers=self._arguments.may_leave_handlers,
            )
        await self._report_result(store)

        if must_wait_for_server:
            self._console.print_message(f"=== Waiting to store the logs: {upload_error}")
            upload_error = await self._upload_when_server_returns()
            await self._reporter.report_store(self._final_store_report(upload_error))

    async def _report_result(self, store: StoreReport) -> None:
        is_for_handlers = self._arguments.pending_result is not None
        reply = await self._reporter.report_result(
            store,
            was_signalled=self._record.reason == EndReason.STOPPED or is_for_handlers,
            will_be_retried=self._arguments.will_be_retried,
        )
        was_run_deleted = reply.code == 404
        if not reply.is_ok and not was_run_deleted:
            self._console.print_message(
                f"The result could not be written to the DAGRun: {reply.message}"
            )

    async def _upload_when_server_returns(self) -> UploadError | None:
        """Keep trying for `delivery_seconds`, or briefly once the pod is being stopped."""
        deadline = self._clock.monotonic() + self._arguments.store.delivery_seconds
        while True:
            await self._clock.sleep(_LATE_UPLOAD_INTERVAL_SECONDS)
            if self._stop_controller.is_stop_requested:
                deadline = min(deadline, self._clock.monotonic() + _LATE_UPLOAD_SECONDS_AFTER_STOP)
            error = await self._uploader.upload()
            if not error or not error.reply.is_retryable or self._clock.monotonic() >= deadline:
                return error

    def _final_store_report(self, upload_error: UploadError | None) -> StoreReport:
        losses = list(self._uploader.losses)
        if upload_error:
            losses.append(f"Not all could be stored: {upload_error}")
        state = UploadState.INCOMPLETE if losses else UploadState.COMPLETE
        return StoreReport(state, [*self._record.notes, *losses])

    def _add_note(self, note: str) -> None:
        self._record.notes.append(note)
        self._console.print_message(f"=== {note}")
