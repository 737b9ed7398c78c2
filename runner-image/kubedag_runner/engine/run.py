"""One run of one DAG, from its setup to its last handler. A sub-DAG is a run inside a run.

A run is stopped by cancelling it. It then ends its steps, runs its abort and exit handlers, and
lets the cancellation go on to its caller.
"""

import asyncio
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from kubedag_runner.engine.conditions import Evaluator
from kubedag_runner.engine.containers import Containers
from kubedag_runner.engine.graph import Graph, Node
from kubedag_runner.engine.recorder import RunRecorder
from kubedag_runner.engine.request import RunRequest
from kubedag_runner.engine.run_context import with_context
from kubedag_runner.engine.session import Session
from kubedag_runner.engine.setup import Prepared, Setup
from kubedag_runner.engine.step import execute
from kubedag_runner.engine.subruns import SubRuns
from kubedag_runner.errors import KubedagError, explain_os_error
from kubedag_runner.records.record import Outcome, Phase, RunRecord, StepRecord, now
from kubedag_runner.steps.contract import BodyResult
from kubedag_runner.system.files import make_directory
from kubedag_runner.system.processes import ProcessOptions, discard
from kubedag_runner.values.scope import Scope
from kubedag_runner.workflow.directories import DAG_MODE, Candidates, Directory
from kubedag_runner.workflow.inheritance import inherit
from kubedag_runner.workflow.step import Step


class Run:
    """Implements `Stage` for its steps."""

    prepared: Prepared
    containers: Containers

    def __init__(
        self, session: Session, request: RunRequest, record: RunRecord | None = None
    ) -> None:
        """`record` is one to fill in, for a caller that has begun to report on it."""
        self.session, self.request, self.label = session, request, request.label
        plan, is_root = session.plan, not (request.callers or session.plan.parent)
        self.workflow = inherit(request.target.workflow, plan.base_workflow, is_root=is_root)
        trigger = "subdag" if not is_root else "retry" if request.attempt > 1 else plan.trigger
        self.record = record or RunRecord(plan.namespace, "", request.run_id, request.attempt)
        self.record.dag = request.target.name
        self.record.trigger, self.record.started_by = trigger, plan.started_by
        self.record.steps = [StepRecord(s.name, depends=s.depends) for s in self.workflow.steps]
        self._ledger = RunRecorder(session, request.folder, self.record, request.label)
        self.sub_runs = SubRuns(session, request, lambda child: Run(session, child).execute())
        if not request.callers:
            self.record.commits = session.commits
        self._graph: Graph | None = None
        self._published: dict[str, Any] = {}

    def setup(self, is_dry: bool = False) -> Setup:
        plan, request = self.session.plan, self.request
        candidates = Candidates(
            self.workflow.working_dir,
            request.inherited,
            plan.base_workflow.working_dir if plan.base_workflow else "",
            plan.default_working_dir,
            self.session.host.file_directory(request.target.definition),
        )
        context, env = self._ledger.context(self.workflow, candidates.file_directory)
        if request.callers:
            root = request.callers[0]
            context |= {"run.root_name": root.target.name, "run.root_id": root.run_id}
        env |= {} if request.item is None else {"ITEM": request.item}
        given = Scope(env=env, context=context)
        distrusts = bool(self.session.host.pods) and not (request.callers or plan.parent)
        return Setup(
            self.session, self.workflow, candidates, request.arguments, given, is_dry, distrusts
        )

    async def execute(self) -> RunRecord:
        """The record, with its outputs not masked."""
        self.record.started_at = now()
        stopped: asyncio.CancelledError | None = None
        try:
            try:
                self._end(*await self._main())
            except (KubedagError, OSError) as error:
                cause = explain_os_error(error) if isinstance(error, OSError) else str(error)
                self._end(Phase.FAILED, Outcome.SETUP_FAILED, cause)
            except asyncio.CancelledError as cancellation:
                stopped = cancellation
                self._end(Phase.ABORTED, Outcome.STOPPED, "")
            try:
                ask = self.session.goes_on_elsewhere
                if is_handed_over := bool(stopped and ask and await ask()):
                    self._end(Phase.ABORTED, Outcome.STOPPED, "Its pod was ended from outside.")
                else:
                    await self._closing_handlers()
            finally:
                if self._graph:
                    await self.containers.close(has_succeeded=self._result[0].is_success)
            if not is_handed_over:
                await self._send_notice()
        finally:
            variables = self._graph.variables() if self._graph else {}
            self._ledger.close(self._result, variables, self._published)
        if stopped:
            raise stopped
        return replace(self.record, outputs=variables, published=self._published)

    def _end(self, phase: Phase, reason: Outcome, message: str) -> None:
        self._result = (phase, reason, message)

    async def _main(self) -> tuple[Phase, Outcome, str]:
        self._end(Phase.FAILED, Outcome.SETUP_FAILED, "the runner failed")
        self._ledger.open()
        self.prepared = prepared = await self.setup().prepare()
        self.make_directory(prepared.directory, DAG_MODE)
        self.prepared = prepared = await self._with_tools(prepared)
        self._ledger.begin(prepared)
        place = prepared.scope, prepared.directory.path, self._ledger.folders(prepared)
        self.containers = Containers(self.session.host, self.workflow, *place)
        nodes = [Node(*pair) for pair in zip(self.workflow.steps, self.record.steps, strict=True)]
        self._graph = Graph(nodes, prepared.scope, self.changed)
        try:
            async with asyncio.timeout(self.workflow.timeout_sec or None):
                return await self._steps(self._graph)
        except TimeoutError:
            return Phase.FAILED, Outcome.TIMED_OUT, f"timed out after {self.workflow.timeout_sec} s"

    async def _with_tools(self, prepared: Prepared) -> Prepared:
        if not (tools := self.workflow.tools):
            return prepared
        from kubedag_runner.actions.tools import Installer

        host, env = self.session.host, prepared.scope.env
        installer = Installer(
            tools,
            self.session.remotes,
            host.cache,
            prepared.directory.path,
            {**host.process_env, **env},
        )
        path = os.pathsep.join([*map(str, await installer.install()), env.get("PATH", os.defpath)])
        return replace(prepared, scope=prepared.scope.with_env({"PATH": path}))

    async def _steps(self, graph: Graph) -> tuple[Phase, Outcome, str]:
        prepared, process_env = self.prepared, self.session.host.process_env
        launch = ProcessOptions(prepared.directory.path, prepared.scope.env, discard, discard)
        evaluator = Evaluator(prepared.scope, prepared.shell, launch, process_env)
        if unmet := await evaluator.first_unmet(self.workflow.preconditions):
            return Phase.ABORTED, Outcome.PRECONDITION_NOT_MET, unmet
        await asyncio.sleep(self.workflow.delay_sec)
        if failure := await self._handler(self.workflow.handler_on.init, Phase.RUNNING):
            return Phase.FAILED, Outcome.STEP_FAILED, failure
        await graph.run(self._execute_or_reuse, self.workflow.max_active_steps)
        phase, message = graph.result()
        return phase, Outcome.COMPLETED if phase.is_success else Outcome.STEP_FAILED, message

    async def _execute_or_reuse(self, node: Node, scope: Scope) -> None:
        if not self._ledger.reuse(node):
            await execute(self, node, scope, self.prepared.directory)
        self._published |= node.values.published if node.values else {}

    async def _closing_handlers(self) -> None:
        handlers, phase = self.workflow.handler_on, self._result[0]
        for_phase = {Phase.FAILED: handlers.failure, Phase.ABORTED: handlers.abort}
        for handler in (for_phase.get(phase, handlers.success), handlers.exit):
            failure = await self._handler(handler, self._result[0])
            if failure and self._result[0].is_success:
                self._end(Phase.FAILED, Outcome.STEP_FAILED, failure)

    async def _send_notice(self) -> None:
        """A sub-DAG's failure is its caller's too, so it sends only what it asks for itself."""
        own = (
            self.request.target.workflow.mail_on
            if self.record.trigger == "subdag"
            else self.workflow.mail_on
        )
        if self._graph and (own or self.workflow.error_mail):
            from kubedag_runner.engine.notices import send_notice

            message = self.session.masker.text(self._result[2])
            ended = replace(self.record, phase=self._result[0], message=message)
            workflow = self.workflow.model_copy(update={"mail_on": own})
            self._ledger.note(
                await send_notice(workflow, ended, self.prepared.scope, self._ledger.log_of)
            )

    async def _handler(self, step: Step | None, phase: Phase) -> str | None:
        """Why it failed, if it did. A run that could not be set up has nothing to give to one."""
        if not step or not self._graph:
            return None
        node = self._add(step, step.name)
        scope = self.prepared.scope.with_env(self._graph.variables())
        scope = with_context(scope, {"run.status": phase.word}, {"DAG_RUN_STATUS": phase.word})
        await execute(self, node, scope, self.prepared.directory)
        if node.record.phase is Phase.FAILED and not node.lets_others_run:
            return f'handler "{step.name}" failed: {node.record.message}'
        return None

    def _add(self, step: Step, name: str) -> Node:
        self.record.steps.append(StepRecord(name))
        return Node(step, self.record.steps[-1])

    def changed(self, node: Node) -> None:
        self._ledger.changed(node.record)

    def log_of(self, node: Node) -> str:
        return self._ledger.log_of(node.record)

    @property
    def artifacts(self) -> Path:
        if not self.workflow.artifacts.enabled:
            raise KubedagError("The step uses an artifact, but artifacts.enabled is false.")
        return self._ledger.artifacts

    def make_directory(self, directory: Directory, mode: int) -> None:
        try:
            make_directory(directory.path, mode)
            if not os.access(directory.path, os.X_OK):
                raise PermissionError(13, "Permission denied")
        except OSError as error:
            raise KubedagError(
                f"The working directory {directory.path}, from {directory.rule}, cannot be made: "
                f"{error.strerror}. {self.session.host.directory_advice}"
            ) from None

    async def run_body(
        self, node: Node, steps: list[Step], key: str, scope: Scope, directory: Directory
    ) -> BodyResult:
        nodes = [self._add(step, f"{node.record.name}[{key}]/{step.name}") for step in steps]
        body = Graph(nodes, scope, self.changed)
        await body.run(lambda inner, seen: execute(self, inner, seen, directory), 0)
        return BodyResult(*body.result(), body.final_scope())
