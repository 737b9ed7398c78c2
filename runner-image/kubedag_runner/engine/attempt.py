"""One try of one step: its streams, its work and its values."""

import asyncio
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from kubedag_runner.engine.capture import Capturer, declared_outputs, reads
from kubedag_runner.engine.conditions import Evaluator
from kubedag_runner.engine.containers import Containers, own_variables
from kubedag_runner.engine.graph import Node
from kubedag_runner.engine.run_context import RunContext, with_context
from kubedag_runner.engine.streams import LineWatch, Stream
from kubedag_runner.errors import KubedagError, StepFailed, explain_os_error
from kubedag_runner.records.record import RunRecord
from kubedag_runner.steps import step_type
from kubedag_runner.steps.contract import BodyResult, SubRun
from kubedag_runner.system.files import inside, read_bytes
from kubedag_runner.system.shells import Shell
from kubedag_runner.values.references import expand
from kubedag_runner.values.scope import StepValues
from kubedag_runner.workflow import directories, outputs
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.directories import Directory
from kubedag_runner.workflow.step import Step

_TIMED_OUT = 124


class Attempt:
    """Implements `Running` for the step types."""

    def __init__(
        self, stage: RunContext, node: Node, directory: Directory, evaluator: Evaluator
    ) -> None:
        self._stage, self._node, self._directory, self._evaluator = (
            stage,
            node,
            directory,
            evaluator,
        )
        self.step: Step = node.step
        log = stage.log_of(node)
        is_merged = (self.step.log_output or stage.workflow.log_output) == "merged"
        self.values = StepValues(
            stdout=f"{log}.out", stderr=f"{log}.{'out' if is_merged else 'err'}"
        )
        self._output_file = f"{log}.outputs"
        paths = {("paths.step_output_file", "DAGU_OUTPUT_FILE"): self._output_file}
        if "run.status" not in evaluator.scope.context:  # Dagu gives a handler neither.
            paths["paths.step_stdout_file", "DAG_RUN_STEP_STDOUT_FILE"] = self.values.stdout
            paths["paths.step_stderr_file", "DAG_RUN_STEP_STDERR_FILE"] = self.values.stderr
        context = {name: path for (name, _), path in paths.items()}
        env = {name: path for (_, name), path in paths.items()}
        self.scope = with_context(evaluator.scope, context, env)
        self.launch = replace(evaluator.launch, env=self.scope.env)
        self.failure: str | None = None
        self.is_partial = False
        self.watch = LineWatch(self.step.continue_on.output)

    async def run(self) -> None:
        """A failure is left in `failure` and in the exit code."""
        try:
            async with asyncio.timeout(self.step.timeout_sec or None) as deadline:
                await self._work()
        except (KubedagError, OSError) as error:
            self.failure = explain_os_error(error) if isinstance(error, OSError) else str(error)
            self.values.exit_code = error.exit_code if isinstance(error, StepFailed) else 1
            if deadline.expired():
                self.failure = f"timed out after {self.step.timeout_sec} s"
                self.values.exit_code = _TIMED_OUT

    async def _work(self) -> None:
        step, limit = self.step, self._stage.workflow.max_output_size
        stdout = self._stream("stdout", self.values.stdout, step.stdout)
        stderr = self._stream("stderr", self.values.stderr, step.stderr)
        stdout.watch = self.watch.feed if step.continue_on.output else None
        self.launch = replace(self.launch, stdout=stdout.write, stderr=stderr.write)
        if step.outputs or self._node.record.tries > 1:
            Path(self._output_file).write_bytes(b"")
        try:
            try:
                kind = step_type(step.kind)
                await kind.resolve(kind.with_defaults(step.inputs, self.workflow), self.scope).run(
                    self
                )
            finally:
                stdout.close()
                stderr.close()
        except StepFailed as failure:
            # A step that lets the run go on still hands over what it printed.
            if step.output.variable and len(stdout.captured) <= limit:
                plain = step.model_copy(update={"output_schema": None, "stdout": outputs.Stream()})
                self._capturer(plain, stdout, stderr).fill(self.values)
            cause = stderr.last_line()
            raise StepFailed(
                f"{failure}: {cause}" if cause else str(failure), failure.exit_code
            ) from None
        self._capturer(step, stdout, stderr).fill(self.values)
        if os.path.exists(self._output_file):
            data = read_bytes(Path(self._output_file), limit)
            # It may hold secrets, and the folder that it lies in is kept.
            os.unlink(self._output_file)
            self.values.declared |= declared_outputs(data, step.outputs)
        elif step.outputs:
            raise KubedagError("The step removed $DAGU_OUTPUT_FILE.")

    def _capturer(self, step: Step, stdout: Stream, stderr: Stream) -> Capturer:
        streams = {"stdout": stdout.captured, "stderr": stderr.captured}
        return Capturer(step, self.scope, streams, self.path, self._stage.workflow.max_output_size)

    def _stream(self, name: str, log: str, redirect: outputs.Stream) -> Stream:
        files: list[str | Path] = [log]
        if redirect.file:
            files.append(path := self.path(expand(redirect.file, self.scope)))
            path.parent.mkdir(parents=True, exist_ok=True)
        if redirect.artifact:
            files.append(path := inside(self.artifacts, expand(redirect.artifact, self.scope)))
            path.parent.mkdir(parents=True, exist_ok=True)
        for file in files:
            os.close(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666))
        session = self._stage.session
        lines = session.console.lines(self._stage.label + self._node.record.name, name == "stderr")
        capture = self._stage.workflow.max_output_size if reads(self.step, name) else 0
        return Stream(session.masker, lines, files, capture)

    @property
    def shell(self) -> Shell:
        return self._evaluator.shell

    @property
    def process_env(self) -> Mapping[str, str]:
        return self._evaluator.process_env

    @property
    def workflow(self) -> Workflow:
        return self._stage.workflow

    @property
    def containers(self) -> Containers:
        return self._stage.containers

    @property
    def own_env(self) -> dict[str, str]:
        declared = {variable.name for variable in (*self.workflow.env, *self.step.env)}
        container = self.workflow.container_of(self.step)
        declared |= {variable.name for variable in container.env} if container else set()
        return own_variables(self.scope.env, self._stage.session.host.inherited_env, declared)

    def holds_secret(self, text: str) -> bool:
        return self._stage.session.masker.text(text) != text

    async def run_job(self, request: dict[str, Any], *, is_kept: bool) -> int:
        if not (pods := self._stage.session.host.pods):
            raise KubedagError(
                "k8s.run needs a run on the cluster. `kubedag apply` puts the DAG there."
            )
        return await pods.run_job(request, self.launch.stdout, is_kept=is_kept)

    @property
    def artifacts(self) -> Path:
        return self._stage.artifacts

    def path(self, text: str) -> Path:
        return directories.join(self._directory.path, text, self.process_env)

    def publish(self, values: Mapping[str, Any]) -> None:
        self.values.published |= values
        self.values.declared |= values

    def succeed_partially(self) -> None:
        self.is_partial = True

    async def can_call(self, dag: str) -> bool:
        return await self._stage.sub_runs.can_call(dag)

    async def call(self, request: SubRun) -> RunRecord:
        return await self._stage.sub_runs.call(self._node, request, self._directory)

    async def call_package(self) -> RunRecord:
        return await self._stage.sub_runs.call_package(self._node, self.scope, self._directory)

    async def enqueue(self, request: SubRun, queue: str) -> dict[str, Any]:
        return await self._stage.sub_runs.enqueue(self._node, request, queue)

    async def run_body(self, steps: list[Step], key: str, item: Mapping[str, Any]) -> BodyResult:
        scope = replace(self._evaluator.scope, foreach=item)
        return await self._stage.run_body(self._node, steps, key, scope, self._directory)
