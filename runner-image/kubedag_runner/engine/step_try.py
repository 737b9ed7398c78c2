"""Runs one try of one step: opens its logs, calls its step type and collects its outputs."""

import asyncio
import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from kubedag_runner.engine.capture import OutputCapturer, needs_capture, parse_output_file
from kubedag_runner.engine.conditions import Evaluator
from kubedag_runner.engine.containers import RunContainers, portable_env
from kubedag_runner.engine.graph import Node
from kubedag_runner.engine.run_context import RunContext, extend_scope, failure_message
from kubedag_runner.engine.streams import LineMatcher, OutputStream
from kubedag_runner.errors import KubedagError, StepFailed
from kubedag_runner.records.record import RunRecord
from kubedag_runner.records.timeline import TimelineWriter
from kubedag_runner.steps import step_type
from kubedag_runner.steps.contract import BodyResult, SubRun
from kubedag_runner.system import memory
from kubedag_runner.system.files import read_bytes, refuse_named_pipe, safe_join
from kubedag_runner.system.network import network_variables
from kubedag_runner.system.processes import find_oversized_variables
from kubedag_runner.system.shells import Shell
from kubedag_runner.values.references import expand
from kubedag_runner.values.scope import Scope, StepValues
from kubedag_runner.workflow import directories, outputs
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.directories import Directory
from kubedag_runner.workflow.step import Step

_TIMEOUT_EXIT_CODE = 124
"""The code with which `timeout(1)` exits."""
_STARTS_PROGRAMS = ("run", "exec", "docker.run", "container.run")


class StepTry:
    """One try of one step. It is the `StepContext` that the step type is given."""

    def __init__(
        self, run: RunContext, node: Node, directory: Directory, evaluator: Evaluator
    ) -> None:
        self._run = run
        self._node = node
        self._directory = directory
        self._evaluator = evaluator
        self.step: Step = node.step

        log_prefix = run.log_prefix(node)
        is_merged = (self.step.log_output or run.workflow.log_output) == "merged"
        stdout_log = f"{log_prefix}.out"
        stderr_log = stdout_log if is_merged else f"{log_prefix}.err"
        self._output_file = f"{log_prefix}.outputs"
        self._timeline = TimelineWriter(log_prefix)

        self.values = StepValues(stdout=stdout_log, stderr=stderr_log)
        self.scope = self._with_file_paths(evaluator.scope)
        self.launch = replace(evaluator.options, env=self.scope.env)
        self.failure: str | None = None
        self.reason = ""
        self.allowed_restarts = 0
        self.succeeded_partially = False
        self.continue_on_output = LineMatcher(self.step.continue_on.output)

    def _with_file_paths(self, scope: Scope) -> Scope:
        """Add the references and variables that tell the step where its own files are."""
        context = {"paths.step_output_file": self._output_file}
        env = {"DAGU_OUTPUT_FILE": self._output_file}
        is_handler = "run.status" in scope.context
        # Dagu does not give a handler the paths of its logs.
        if not is_handler:
            context["paths.step_stdout_file"] = self.values.stdout
            context["paths.step_stderr_file"] = self.values.stderr
            env["DAG_RUN_STEP_STDOUT_FILE"] = self.values.stdout
            env["DAG_RUN_STEP_STDERR_FILE"] = self.values.stderr
        return extend_scope(scope, context, env)

    async def execute(self) -> None:
        """Run the try. A failure is not raised, but left in `failure` and `values.exit_code`."""
        count_oom_kills = self._run.session.host.count_oom_kills
        earlier_oom_kills = count_oom_kills()
        try:
            async with asyncio.timeout(self.step.timeout_sec or None) as deadline:
                await self._run_and_collect_outputs(deadline.when())
        except Exception as error:
            if deadline.expired():
                message = f"timed out after {self.step.timeout_sec} s"
                self._fail(StepFailed(message, _TIMEOUT_EXIT_CODE))
            elif not isinstance(error, StepFailed):
                self._fail(StepFailed(failure_message(error)))
            elif not error.reason and count_oom_kills() > earlier_oom_kills:
                self._fail(memory.explain_oom_kill(error))
            else:
                self._fail(error)

    def _fail(self, error: StepFailed) -> None:
        self.failure = failure_message(error)
        self.values.exit_code = error.exit_code
        self.reason = error.reason
        self.allowed_restarts = error.allowed_restarts

    async def _run_and_collect_outputs(self, deadline: float | None) -> None:
        step = self.step
        stdout = self._open_stream("stdout", self.values.stdout, step.stdout)
        stderr = self._open_stream("stderr", self.values.stderr, step.stderr)
        if step.continue_on.output:
            stdout.observer = self.continue_on_output.feed
        self.launch = replace(
            self.launch, stdout=stdout.write, stderr=stderr.write, deadline=deadline
        )
        # An earlier try may have left outputs in the file.
        if step.outputs or self._node.record.tries > 1:
            refuse_named_pipe(Path(self._output_file)).write_bytes(b"")

        try:
            await self._run_action(stdout, stderr)
        except BaseException as error:
            self._capturer(stdout, stderr).capture_after_failure(self.values)
            cause = stderr.last_line()
            if cause and isinstance(error, StepFailed) and not error.reason:
                raise StepFailed(f"{error}: {cause}", error.exit_code) from None
            raise
        self._capturer(stdout, stderr).capture_into(self.values)
        self._read_output_file()

    async def _run_action(self, stdout: OutputStream, stderr: OutputStream) -> None:
        try:
            action_type = step_type(self.step.kind)
            inputs = action_type.with_defaults(self.step.inputs, self.workflow)
            action = action_type.resolve(inputs, self.scope)
            self._warn_of_oversized_variables()
            await action.run(self)
        finally:
            stdout.close()
            stderr.close()

    def _warn_of_oversized_variables(self) -> None:
        if self.step.kind not in _STARTS_PROGRAMS and not self.step.container:
            return
        for name in find_oversized_variables(self.scope.env):
            self.scope.warn(
                f"${name} is too large for a program's environment, so only a step's own shell "
                f'has it. Pass it on as input: printf %s "${name}" | PROGRAM'
            )

    def _open_stream(self, name: str, log_file: str, redirect: outputs.Stream) -> OutputStream:
        """Create the files that stdout or stderr is written to, and return the stream."""
        files: list[str | Path] = [log_file]
        if redirect.file:
            path = self.path(expand(redirect.file, self.scope))
            path.parent.mkdir(parents=True, exist_ok=True)
            files.append(refuse_named_pipe(path))
        if redirect.artifact:
            path = safe_join(self.artifacts, expand(redirect.artifact, self.scope))
            path.parent.mkdir(parents=True, exist_ok=True)
            files.append(refuse_named_pipe(path))
        for file in files:
            descriptor = os.open(file, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)
            os.close(descriptor)

        session = self._run.session
        label = self._run.label + self._node.record.name
        console_lines = session.console.line_writer(label, is_error=name == "stderr")
        capture_limit = self.workflow.max_output_size if needs_capture(self.step, name) else 0
        mark_time = partial(self._timeline.mark, name)
        return OutputStream(session.masker, console_lines, files, capture_limit, mark_time)

    def _capturer(self, stdout: OutputStream, stderr: OutputStream) -> OutputCapturer:
        streams = {"stdout": stdout.captured, "stderr": stderr.captured}
        max_bytes = self.workflow.max_output_size
        return OutputCapturer(self.step, self.scope, streams, self.path, max_bytes)

    def _read_output_file(self) -> None:
        """Take the step's declared outputs from `$DAGU_OUTPUT_FILE`, and delete the file."""
        if os.path.exists(self._output_file):
            data = read_bytes(
                refuse_named_pipe(Path(self._output_file)), self.workflow.max_output_size
            )
            # The file may hold secrets, and its folder outlives the run.
            os.unlink(self._output_file)
            self.values.declared |= parse_output_file(data, self.step.outputs)
        elif self.step.outputs:
            raise KubedagError("The step removed $DAGU_OUTPUT_FILE.")

    # The members below implement `StepContext`, which documents them.

    @property
    def workflow(self) -> Workflow:
        return self._run.workflow

    @property
    def shell(self) -> Shell:
        return self._evaluator.shell

    @property
    def process_env(self) -> Mapping[str, str]:
        return self._evaluator.process_env

    @property
    def own_env(self) -> dict[str, str]:
        variables = [*self.workflow.env, *self.step.env]
        container = self.workflow.container_of(self.step)
        if container:
            variables += container.env
        declared = {variable.name for variable in variables}
        return portable_env(self.scope.env, self._run.session.host.inherited_env, declared)

    @property
    def network(self) -> dict[str, str]:
        return network_variables(self.process_env, self.scope.env, self._directory.path)

    @property
    def artifacts(self) -> Path:
        return self._run.artifacts

    @property
    def containers(self) -> RunContainers:
        return self._run.containers

    def path(self, text: str) -> Path:
        return directories.join(self._directory.path, text, self.process_env)

    def holds_secret(self, text: str) -> bool:
        return self._run.session.masker.holds_secret(text)

    def publish(self, values: Mapping[str, Any]) -> None:
        self.values.published |= values
        self.values.declared |= values

    def succeed_partially(self) -> None:
        self.succeeded_partially = True

    def knows_dag(self, dag: str) -> bool:
        return self._run.knows_dag(dag)

    async def can_call(self, dag: str) -> bool:
        return await self._run.sub_runs.dag_exists(dag)

    async def call(self, request: SubRun) -> RunRecord:
        return await self._run.sub_runs.run_sub_dag(self._node, request, self._directory)

    async def call_package(self) -> RunRecord:
        return await self._run.sub_runs.run_package(self._node, self.scope, self._directory)

    async def enqueue(self, request: SubRun, queue: str) -> dict[str, Any]:
        return await self._run.sub_runs.enqueue(self._node, request, queue)

    async def run_body(self, steps: list[Step], key: str, item: Mapping[str, Any]) -> BodyResult:
        scope = replace(self._evaluator.scope, foreach=item)
        return await self._run.run_foreach_body(self._node, steps, key, scope, self._directory)

    async def run_job(self, request: dict[str, Any], *, is_kept: bool) -> int:
        pods = self._run.session.host.pods
        if not pods:
            raise KubedagError(
                "k8s.run needs a run on the cluster. `kubedag apply` puts the DAG there."
            )
        return await pods.run_job(request, self.launch.stdout, is_kept=is_kept)
