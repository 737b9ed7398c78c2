"""Manages a run's containers: starts the one that its steps share, and describes the others."""

import asyncio
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from kubedag_runner.containers.contract import (
    ContainerEngine,
    ContainerRequest,
    RunningContainer,
    resolve_mounts,
)
from kubedag_runner.engine.session import Session
from kubedag_runner.values.references import expand_all
from kubedag_runner.values.scope import Scope
from kubedag_runner.values.variables import EnvBuilder
from kubedag_runner.workflow.container import Container
from kubedag_runner.workflow.dag import Workflow


class RunContainers:
    """The containers of one run. It implements `steps.contract.Containers`."""

    def __init__(
        self,
        session: Session,
        workflow: Workflow,
        scope: Scope,
        directory: Path,
        run_folders: list[Path],
    ) -> None:
        self._session = session
        self._workflow = workflow
        self._scope = scope
        self._directory = directory
        self._run_folders = run_folders
        self._shared_start: asyncio.Task[RunningContainer] | None = None
        self._waiting_steps = 0

    @property
    def engine(self) -> ContainerEngine:
        return self._session.host.containers

    def order(self, spec: Container, scope: Scope, directory: Path) -> ContainerRequest:
        mounts = resolve_mounts(spec, scope, directory, self._session.host.process_env)
        logins = expand_all(self._workflow.registry_auths, scope)
        return ContainerRequest(
            spec.expand_references(scope), mounts, run_folders=self._run_folders, logins=logins
        )

    async def shared(self) -> RunningContainer:
        """Return the DAG's container. It starts on first use, and again after a failure."""
        start = self._shared_start
        if start and start.done() and not start.exception() and start.result().has_died:
            self._session.warn("The DAG's container had died. Later steps get a new one.")
            start = None
        if start is None or (start.done() and start.exception()):
            start = asyncio.create_task(self._start_shared())
            start.add_done_callback(self._report_unseen_failure)
            self._shared_start = start
        self._waiting_steps += 1
        try:
            # One step's timeout must not cancel a start that other steps wait for.
            return await asyncio.shield(start)
        finally:
            self._waiting_steps -= 1

    async def _start_shared(self) -> RunningContainer:
        spec = self._workflow.container
        assert spec is not None
        request = self.order(spec, self._scope, self._directory)
        builder = EnvBuilder(self._scope)
        for variable in spec.env:
            builder.define(variable.name, variable.value)
        declared = {variable.name for variable in (*self._workflow.env, *spec.env)}
        env = portable_env(builder.scope.env, self._session.host.inherited_env, declared)
        return await self.engine.start(replace(request, env=env))

    def _report_unseen_failure(self, start: asyncio.Task[RunningContainer]) -> None:
        """Print why the start failed, if every step that would have reported it has timed out."""
        if start.cancelled() or self._waiting_steps:
            return
        error = start.exception()
        if error:
            cause = self._session.masker.mask_text(str(error) or type(error).__name__)
            self._session.console.print_message(f"The DAG's container did not start: {cause}")

    async def close(self, *, has_succeeded: bool) -> None:
        """Stop the DAG's container, or cancel its start."""
        start = self._shared_start
        if start is None:
            return
        start.cancel()
        await asyncio.wait([start])
        if not start.cancelled() and not start.exception():
            await start.result().close(has_succeeded=has_succeeded)


def portable_env(
    env: Mapping[str, str], inherited: Mapping[str, str], declared: set[str]
) -> dict[str, str]:
    """Return the variables of the workflow and the run, for a command that runs elsewhere.

    This machine's own variables, such as PATH and PWD, would be wrong in a container or on another
    host. They are left out unless the workflow has declared them, and so are positional parameters.
    """

    def is_local(name: str, value: str) -> bool:
        return inherited.get(name) == value or name in ("PATH", "PWD") or name.isdigit()

    return {
        name: value for name, value in env.items() if name in declared or not is_local(name, value)
    }
