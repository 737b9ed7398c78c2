"""A run's containers: the one that its steps share, and the way to further ones."""

import asyncio
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from kubedag_runner.containers.contract import (
    ContainerEngine,
    ContainerRequest,
    RunningContainer,
    mounts_of,
)
from kubedag_runner.engine.session import Host
from kubedag_runner.values.references import expand, expand_all
from kubedag_runner.values.scope import Scope
from kubedag_runner.workflow.container import Container
from kubedag_runner.workflow.dag import Workflow


class Containers:
    """Implements the step types' `Containers`."""

    def __init__(
        self, host: Host, workflow: Workflow, scope: Scope, directory: Path, folders: list[Path]
    ) -> None:
        self._host, self._workflow, self._folders = host, workflow, folders
        self._scope, self._directory = scope, directory
        self._shared: asyncio.Future[RunningContainer] | None = None

    @property
    def engine(self) -> ContainerEngine:
        return self._host.containers

    def order(self, spec: Container, scope: Scope, directory: Path) -> ContainerRequest:
        mounts = mounts_of(spec, scope, directory, self._host.process_env)
        logins = expand_all(self._workflow.registry_auths, scope)
        return ContainerRequest(
            spec.filled_in(scope), mounts, run_folders=self._folders, logins=logins
        )

    async def shared(self) -> RunningContainer:
        """It starts with the first step that needs it, and again if that failed."""
        if not self._shared or (self._shared.done() and self._shared.exception()):
            self._shared = asyncio.ensure_future(self._start())
        return await asyncio.shield(self._shared)

    async def _start(self) -> RunningContainer:
        spec, scope = self._workflow.container, self._scope
        assert spec is not None
        order = self.order(spec, scope, self._directory)
        for variable in spec.env:
            scope = scope.with_env({variable.name: expand(variable.value, scope)})
        names = {variable.name for variable in (*self._workflow.env, *spec.env)}
        return await self.engine.start(
            replace(order, env=own_variables(scope.env, self._host.inherited_env, names))
        )

    async def close(self, *, has_succeeded: bool) -> None:
        if self._shared:
            self._shared.cancel()
            await asyncio.wait([self._shared])
            if not (self._shared.cancelled() or self._shared.exception()):
                await self._shared.result().close(has_succeeded=has_succeeded)


def own_variables(
    env: Mapping[str, str], inherited: Mapping[str, str], declared: set[str]
) -> dict[str, str]:
    """Those of the workflow and the run. This machine's PATH or PWD would be wrong elsewhere."""
    return {
        name: value
        for name, value in env.items()
        if name in declared
        or not (inherited.get(name) == value or name in ("PATH", "PWD") or name.isdigit())
    }
