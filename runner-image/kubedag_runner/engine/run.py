"""Executes one run of one DAG, from its setup to its last handler. A sub-DAG is a run in a run.

A run is stopped by cancelling it. It then ends its steps, runs its abort and exit handlers, and
passes the cancellation on to its caller.
"""

import asyncio
import errno
import os
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kubedag_runner.engine.conditions import Evaluator
from kubedag_runner.engine.containers import RunContainers
from kubedag_runner.engine.env_sources import EnvSources
from kubedag_runner.engine.graph import Graph, Node
from kubedag_runner.engine.recorder import RunRecorder, RunResult
from kubedag_runner.engine.request import RunRequest
from kubedag_runner.engine.run_context import extend_scope, failure_message
from kubedag_runner.engine.session import Session, StopCause
from kubedag_runner.engine.setup import PreparedRun, RunSetup
from kubedag_runner.engine.step import execute_step
from kubedag_runner.errors import KubedagError, StepReason
from kubedag_runner.records.record import EndReason, Phase, RunRecord, StepRecord, current_timestamp
from kubedag_runner.steps.contract import BodyResult
from kubedag_runner.system.files import make_directory
from kubedag_runner.system.network import network_variables
from kubedag_runner.system.processes import ProcessOptions, discard
from kubedag_runner.values.scope import Scope
from kubedag_runner.workflow.directories import DAG_DIRECTORY_MODE, Directory, DirectoryCandidates
from kubedag_runner.workflow.ineffective import Role, find_ineffective_fields
from kubedag_runner.workflow.inheritance import apply_inheritance
from kubedag_runner.workflow.step import Step

if TYPE_CHECKING:
    from kubedag_runner.engine.sub_runs import SubRunLauncher

_CRASHED = RunResult(Phase.FAILED, EndReason.SETUP_FAILED, "the runner failed")
_STOPPED = RunResult(Phase.ABORTED, EndReason.STOPPED, "")
_HANDED_OVER = RunResult(Phase.ABORTED, EndReason.STOPPED, "Its pod was ended from outside.")
_POD_LOST = _HANDED_OVER._replace(phase=Phase.FAILED)


class Run:
    """One attempt of one DAG. It is the `RunContext` of its steps."""

    # These two exist once the run has been set up.
    prepared: PreparedRun
    containers: RunContainers

    def __init__(
        self, session: Session, request: RunRequest, record: RunRecord | None = None
    ) -> None:
        """Create the run. A caller that already reports on a record passes it, to be filled in."""
        plan = session.plan
        self.session = session
        self.request = request
        self.label = request.label
        self._is_root = not request.callers and not plan.parent
        self.workflow = apply_inheritance(
            request.target.workflow, plan.base_workflow, is_root=self._is_root
        )
        self.record = record or RunRecord(plan.namespace, "", request.run_id, request.attempt)
        self._initialize_record()
        self._recorder = RunRecorder(session, request.folder, self.record, request.label)
        self._graph: Graph | None = None
        """None until the setup has succeeded."""
        self._published: dict[str, Any] = {}
        self._earliest_next_start = 0.0
        self._cancellation: asyncio.CancelledError | None = None
        self._is_handed_over = False
        """Whether the run leaves its handlers and its mail to another pod."""
        self._result = _CRASHED
        """How the run ends. The first value is recorded only after an unexpected exception."""

    def _initialize_record(self) -> None:
        record = self.record
        record.dag = self.request.target.name
        record.trigger = self._trigger()
        record.started_by = self.session.plan.started_by
        record.steps = [StepRecord(step.name, depends=step.depends) for step in self.workflow.steps]
        if not self.request.callers:
            # Both are shared, so the record also gets the commits and the notes that come later.
            record.commits = self.session.commits
            record.notes += self.session.notes
            self.session.notes = record.notes

    def _trigger(self) -> str:
        if not self._is_root:
            return "subdag"
        if self.request.attempt > 1:
            return "retry"
        return self.session.plan.trigger

    async def execute(self) -> RunRecord:
        """Run the DAG to its end, and return a copy of the record whose outputs are not masked."""
        self.record.started_at = self.record.started_at or current_timestamp()
        try:
            try:
                graph = await self._set_up()
                self._result = await self._run_with_timeout(graph)
            except Exception as error:
                self._result = RunResult(
                    Phase.FAILED, EndReason.SETUP_FAILED, failure_message(error)
                )
            except asyncio.CancelledError as error:
                self._result = _STOPPED
                await self._note_cancellation(error)
            await self._finish()
        finally:
            variables = self._graph.output_variables() if self._graph else {}
            self._recorder.record_end(self._result, variables, self._published)
        if self._cancellation:
            raise self._cancellation
        return replace(self.record, outputs=variables, published=self._published)

    async def _execute_child(self, request: RunRequest) -> RunRecord:
        return await Run(self.session, request).execute()

    async def _set_up(self) -> Graph:
        """Prepare the variables, the directories and the tools, and build the graph of steps."""
        self._recorder.record_start()
        self.prepared = await self.setup().prepare()
        self.create_working_directory(self.prepared.directory, DAG_DIRECTORY_MODE)
        if self.workflow.tools:
            await self._install_tools()
        self._recorder.record_setup(self.prepared)
        self._warn_of_ineffective_fields()
        self.containers = RunContainers(
            self.session,
            self.workflow,
            self.prepared.scope,
            self.prepared.directory.path,
            self._recorder.run_folders(self.prepared),
        )
        self._graph = Graph(self._create_nodes(), self.prepared.scope, self.record_step)
        return self._graph

    def _create_nodes(self) -> list[Node]:
        steps = self.workflow.steps
        records = self.record.steps[: len(steps)]
        return [Node(step, record) for step, record in zip(steps, records, strict=True)]

    def _warn_of_ineffective_fields(self) -> None:
        written = self.request.target.workflow
        for problem in find_ineffective_fields(written, self.workflow, self._role()):
            self._recorder.record_warning(str(problem))

    def _role(self) -> Role:
        if self.request.callers:
            return Role.ACTION if self.request.is_package else Role.SUB_DAG
        if self.session.plan.is_package:
            return Role.ACTION
        return Role.DAG if self.session.host.pods else Role.LOCAL

    def setup(self, is_dry_run: bool = False) -> RunSetup:
        """Gather what is needed to work out the run's variables and its directory."""
        base_workflow = self.session.plan.base_workflow
        dag_directory = self.session.host.file_directory(self.request.target.definition)
        candidates = DirectoryCandidates(
            self.workflow.working_dir,
            self.request.inherited_directory,
            base_workflow.working_dir if base_workflow else "",
            self.session.plan.default_working_dir,
            dag_directory,
        )
        self._recorder.apply_custom_folders(self.workflow, dag_directory)
        return RunSetup(
            session=self.session,
            workflow=self.workflow,
            directory_candidates=candidates,
            env_sources=EnvSources(self.session, self.workflow, self.record.dag, dag_directory),
            arguments=self.request.arguments,
            runner_scope=self._runner_scope(),
            evaluations=self._recorder.evaluations,
            is_root=self._is_root,
            is_dry_run=is_dry_run,
        )

    def _runner_scope(self) -> Scope:
        """Return the references and the variables that the runner itself sets."""
        context, env = self._recorder.context_values(self.workflow)
        if self.request.callers:
            root = self.request.callers[0]
            context["run.root_name"] = root.target.name
            context["run.root_id"] = root.run_id
        if self.request.item is not None:
            env["ITEM"] = self.request.item
        return Scope(env=env, context=context, warn=self._recorder.record_warning)

    async def _install_tools(self) -> None:
        """Install the DAG's `tools`, and put them first on the steps' PATH."""
        from kubedag_runner.actions.tools import ToolInstaller

        assert self.workflow.tools
        host = self.session.host
        scope = self.prepared.scope
        installer = ToolInstaller(
            self.workflow.tools,
            self.session.git_remotes.with_network(self._network),
            host.cache_directory,
            self.prepared.directory.path,
            {**host.process_env, **scope.env, **self._network},
        )
        tool_directories = [str(directory) for directory in await installer.install()]
        path = os.pathsep.join([*tool_directories, scope.env.get("PATH", os.defpath)])
        self.prepared = replace(self.prepared, scope=scope.with_env({"PATH": path}))

    @property
    def _network(self) -> dict[str, str]:
        process_env = self.session.host.process_env
        return network_variables(process_env, self.prepared.scope.env, self.prepared.directory.path)

    async def _run_with_timeout(self, graph: Graph) -> RunResult:
        timeout_seconds = self.workflow.timeout_sec
        try:
            async with asyncio.timeout(timeout_seconds or None):
                return await self._run_steps(graph)
        except TimeoutError:
            return RunResult(
                Phase.FAILED, EndReason.TIMED_OUT, f"timed out after {timeout_seconds} s"
            )

    async def _run_steps(self, graph: Graph) -> RunResult:
        """Check the DAG's preconditions, run its init handler, and then run its steps."""
        unmet_precondition = await self._check_preconditions()
        if unmet_precondition:
            return RunResult(Phase.ABORTED, EndReason.PRECONDITION_NOT_MET, unmet_precondition)

        init_failure = await self._run_handler(self.workflow.handler_on.init, Phase.RUNNING)
        if init_failure:
            return RunResult(Phase.ABORTED, EndReason.STEP_FAILED, init_failure)

        await graph.run(self._execute_or_reuse_step, self.workflow.max_active_steps)
        phase, message = graph.result()
        failed_step = graph.find_failed_step()
        if not failed_step:
            return RunResult(phase, EndReason.COMPLETED, message)
        if failed_step.reason == StepReason.OUT_OF_MEMORY:
            return RunResult(phase, EndReason.OUT_OF_MEMORY, message)
        return RunResult(phase, EndReason.STEP_FAILED, message)

    async def _check_preconditions(self) -> str | None:
        scope = self.prepared.scope
        options = ProcessOptions(self.prepared.directory.path, scope.env, discard, discard)
        evaluator = Evaluator(scope, self.prepared.shell, options, self.session.host.process_env)
        return await evaluator.check_preconditions(self.workflow.preconditions)

    async def _execute_or_reuse_step(self, node: Node, scope: Scope) -> None:
        if not self._recorder.reuse_previous_result(node):
            if self.workflow.delay_sec:
                await self._wait_for_next_start()
            await execute_step(self, node, scope, self.prepared.directory)
        if node.values:
            self._published |= self._outputs_for_caller(node.step, node.values.published)

    async def _wait_for_next_start(self) -> None:
        """Keep `delay_sec` between the starts of any two steps."""
        now = asyncio.get_running_loop().time()
        start = max(now, self._earliest_next_start)
        self._earliest_next_start = start + self.workflow.delay_sec
        await asyncio.sleep(start - now)

    def _outputs_for_caller(self, step: Step, published: dict[str, Any]) -> dict[str, Any]:
        """Leave out the object form of `output` inside an action, which keeps it to itself."""
        is_in_package = self.session.plan.is_package or any(
            request.is_package for request in self.request.call_chain
        )
        if not is_in_package or not step.output.declared:
            return published
        return {
            name: value for name, value in published.items() if name not in step.output.declared
        }

    async def _note_cancellation(self, cancellation: asyncio.CancelledError) -> None:
        """Find out why the run was cancelled. If only its pod ends, that decides its result."""
        self._cancellation = cancellation
        if self.session.find_stop_cause is None:
            return
        cause = await self.session.find_stop_cause()
        if cause is StopCause.REQUESTED:
            return
        leaves_handlers = cause is StopCause.HANDLERS_LEFT and not self.request.callers
        self._is_handed_over = cause is StopCause.HANDED_OVER or leaves_handlers
        self._result = _HANDED_OVER if self._is_handed_over else _POD_LOST

    async def _finish(self) -> None:
        """Run the final handlers, stop the DAG's container and send the mail."""
        try:
            await self._run_final_handlers()
        finally:
            if self._graph:
                await self.containers.close(has_succeeded=self._result.phase.is_success)
        if not self._is_handed_over:
            await self._send_notification()

    async def _run_final_handlers(self) -> None:
        """Run the handler for the run's phase, and then the exit handler."""
        handlers = self.workflow.handler_on
        match self._result.phase:
            case Phase.FAILED:
                phase_handler = handlers.failure
            case Phase.ABORTED:
                phase_handler = handlers.abort
            case _:
                phase_handler = handlers.success
        for handler in (phase_handler, handlers.exit):
            if handler and not self._is_handed_over:
                await self._run_final_handler(handler)

    async def _run_final_handler(self, handler: Step) -> None:
        """Run a handler, which can fail the run. The run's first stop ends only this handler."""
        try:
            failure = await self._run_handler(handler, self._result.phase)
        except asyncio.CancelledError as error:
            self._recorder.record_note(f'The handler "{handler.name}" was cut short.')
            if self._cancellation:
                raise
            await self._note_cancellation(error)
            return
        if failure and self._result.phase.is_success:
            self._result = RunResult(Phase.FAILED, EndReason.STEP_FAILED, failure)

    async def _run_handler(self, handler: Step | None, run_phase: Phase) -> str | None:
        """Run a handler, and return why it failed, if it did.

        A run that could not be set up runs no handler, since it has no scope to give to one.
        """
        if not handler or not self._graph:
            return None
        node = self._add_node(handler, handler.name)
        scope = self._graph.handler_scope()
        status = run_phase.word
        scope = extend_scope(scope, {"run.status": status}, {"DAG_RUN_STATUS": status})
        await execute_step(self, node, scope, self.prepared.directory)
        if node.fails_run:
            return f'handler "{handler.name}" failed: {node.record.message}'
        return None

    async def _send_notification(self) -> None:
        """Send the mail about the run's end, if the DAG asks for one."""
        mail_on = self.workflow.mail_on
        if self.record.trigger == "subdag":
            # A sub-DAG's failure is its caller's too. So it ignores the base config's `mail_on`,
            # and sends only the mail that it asks for itself.
            mail_on = self.request.target.workflow.mail_on
        may_send = mail_on or self.workflow.error_mail
        if not self._graph or not may_send:
            return
        from kubedag_runner.engine.notifications import send_notification

        message = self.session.masker.mask_text(self._result.message)
        final_record = replace(self.record, phase=self._result.phase, message=message)
        workflow = self.workflow.model_copy(update={"mail_on": mail_on})
        problem = await send_notification(
            workflow, final_record, self.prepared.scope, self._network, self._recorder.log_prefix
        )
        if problem:
            self._recorder.record_note(problem)

    def _add_node(self, step: Step, name: str) -> Node:
        """Add a handler or a step of a `foreach` to the record, which starts without them."""
        record = StepRecord(name)
        self.record.steps.append(record)
        return Node(step, record)

    # The members below implement `RunContext`, which documents them.

    @cached_property
    def sub_runs(self) -> "SubRunLauncher":
        from kubedag_runner.engine.sub_runs import SubRunLauncher

        return SubRunLauncher(self.session, self.request, self._execute_child, self._network)

    @property
    def artifacts(self) -> Path:
        if not self.workflow.artifacts.enabled:
            raise KubedagError("The step uses an artifact, but artifacts.enabled is false.")
        return self._recorder.artifacts

    def knows_dag(self, name: str) -> bool:
        caller = self.request.target.definition
        return name != caller.name and self.session.host.knows_dag(name, caller)

    def record_step(self, node: Node) -> None:
        self._recorder.record_step(node.record)

    def log_prefix(self, node: Node) -> str:
        return self._recorder.log_prefix(node.record)

    def create_working_directory(self, directory: Directory, mode: int) -> None:
        try:
            make_directory(directory.path, mode)
            if not os.access(directory.path, os.X_OK):
                raise PermissionError(errno.EACCES, "Permission denied")
        except OSError as error:
            raise KubedagError(
                f"The working directory {directory.path}, from {directory.rule}, cannot be made: "
                f"{error.strerror}. {self.session.host.directory_advice}"
            ) from None

    async def run_foreach_body(
        self, node: Node, steps: list[Step], key: str, scope: Scope, directory: Directory
    ) -> BodyResult:
        async def execute_body_step(body_node: Node, body_scope: Scope) -> None:
            await execute_step(self, body_node, body_scope, directory)

        prefix = f"{node.record.name}[{self.session.masker.mask_text(key)}]"
        nodes = [self._add_node(step, f"{prefix}/{step.name}") for step in steps]
        body = Graph(nodes, scope, self.record_step)
        await body.run(execute_body_step, max_active=0)
        phase, message = body.result()
        return BodyResult(phase, message, body.final_scope())
