"""Runs the containers of steps as further containers of the run's pod.

`kubedag_runner.containers.in_pods` explains which are on standby and which are added later.
"""

import asyncio
import os
import platform
import signal
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path

from kubedag_runner.containers.contract import READY_TIMEOUT_SECONDS, ContainerRequest
from kubedag_runner.containers.in_pods import ContainerMount, PodContainerSpec, unsupported_in_pod
from kubedag_runner.errors import KubedagError
from kubedag_runner.pod.agent import AgentClient, ContainerDiedError, install_agent
from kubedag_runner.pod.environment import PodEnvironment
from kubedag_runner.pod.group_access import share_with_group
from kubedag_runner.pod.mirror import DirectoryMirror
from kubedag_runner.pod.server_client import ServerClient
from kubedag_runner.pod.spare_volumes import SpareVolumePool
from kubedag_runner.pod.workloads import WorkloadWatcher
from kubedag_runner.protocol.arguments import ContainerSetup
from kubedag_runner.protocol.containers import (
    ADD_CONTAINER,
    FOLLOW_CONTAINER_LOG,
    GET_CONTAINER,
    AddContainerRequest,
    Entrypoint,
)
from kubedag_runner.system import memory
from kubedag_runner.system.blockers import report_blocker
from kubedag_runner.system.processes import ProcessOptions, find_oversized_variables
from kubedag_runner.system.supervisor import Supervisor
from kubedag_runner.system.threads import in_thread_uninterrupted
from kubedag_runner.values.patterns import compile_pattern

_CONTAINER_VARIABLE = "KUBEDAG_CONTAINER"
"""Holds the container's name in the processes of an entrypoint, so that they can be found."""
_ARCHITECTURES = {"x86_64": "amd64", "aarch64": "arm64"}
_FIRST_STATE_POLL_SECONDS = 0.5
_AGENT_POLL_SECONDS = 0.01
_KILL_POLL_SECONDS = 0.05
_SERVICE_POLL_SECONDS = 0.02
_SERVICE_LOG_BYTES = 64 * 1024


class AgentContainer:
    """Implements `RunningContainer` for a container whose agent takes commands."""

    def __init__(
        self,
        agent: AgentClient,
        watcher: WorkloadWatcher,
        mirrors: list[DirectoryMirror],
        spare_volumes: SpareVolumePool,
        environment: PodEnvironment,
        *,
        is_standby: bool,
    ) -> None:
        self._agent = agent
        self._watcher = watcher
        self._mirrors = mirrors
        self._spare_volumes = spare_volumes
        self._clock = environment.clock
        self._is_standby = is_standby
        self._service: asyncio.Task[int] | None = None
        self._copy_lock = asyncio.Lock()

    async def start_service(self, request: ContainerRequest) -> None:
        """Start the command of `startup: command`, and wait for its `log_pattern`."""
        spec = request.spec
        pattern = compile_pattern(spec.log_pattern)
        log = bytearray()

        def keep_tail(chunk: bytes) -> None:
            log.extend(chunk)
            del log[:-_SERVICE_LOG_BYTES]

        options = ProcessOptions(Path(), request.env, keep_tail, keep_tail)
        self._service = asyncio.create_task(self.execute(spec.command, options))
        deadline = self._clock.monotonic() + READY_TIMEOUT_SECONDS
        while True:
            text = log.decode(errors="replace")
            if pattern.search(text):
                return
            if self._service.done() or self._clock.monotonic() > deadline:
                raise KubedagError(
                    f"The container {spec.image} did not get ready. It last said: "
                    f"{text.strip()[-300:]}"
                )
            await self._clock.sleep(_SERVICE_POLL_SECONDS)

    async def execute(self, argv: Sequence[str], options: ProcessOptions) -> int:
        await self._sync_mirrors(DirectoryMirror.copy_in)
        if self._agent.is_other_user and "DAGU_OUTPUT_FILE" in options.env:
            share_with_group([Path(options.env["DAGU_OUTPUT_FILE"])])
        try:
            return await self._agent.execute(argv, options)
        except ContainerDiedError as error:
            if await self._watcher.was_out_of_memory():
                raise memory.out_of_memory(error.exit_code) from None
            raise
        finally:
            await self._sync_mirrors(DirectoryMirror.copy_out)

    @property
    def has_died(self) -> bool:
        return self._agent.has_died

    async def close(self, *, has_succeeded: bool) -> None:
        if self._service:
            self._service.cancel()
            await asyncio.gather(self._service, return_exceptions=True)
        # A standby container cannot be started again, so it stays for later steps.
        if not self._is_standby:
            self._agent.close()
        await self._spare_volumes.release(self._mirrors, copy_out=False)

    async def _sync_mirrors(self, copy: Callable[[DirectoryMirror], None]) -> None:
        if self._mirrors:
            async with self._copy_lock:
                await _copy_in_thread(self._mirrors, copy)


class PodContainerEngine:
    """Implements `ContainerEngine` with the standby and ephemeral containers of the run's pod."""

    def __init__(
        self,
        server: ServerClient,
        setup: ContainerSetup,
        environment: PodEnvironment,
        supervisor: Supervisor,
        on_loss: Callable[[str], None],
    ) -> None:
        self._on_loss = on_loss
        self._server = server
        self._environment = environment
        self._filesystem = environment.filesystem
        self._clock = environment.clock
        self._supervisor = supervisor
        self._volume_paths = [self._filesystem.local(path) for path in setup.volumes]
        self._spare_volumes = SpareVolumePool(setup.volumes, self._filesystem)
        self._container_numbers = count(1)
        install_agent(self._filesystem)
        self._standby_agents = {name: AgentClient(name, environment) for name in setup.standby}

    async def start(self, request: ContainerRequest) -> AgentContainer:
        """Return a container that waits for commands: one on standby if it fits, or a new one."""
        spec = self._check_request(request)
        agent = await self._find_standby_agent(spec)
        is_standby = agent is not None
        mirrors: list[DirectoryMirror] = []
        if agent is None:
            spec, mirrors = await self._spare_volumes.acquire(spec)
            agent = AgentClient(self._next_container_name(), self._environment)
        agent.is_other_user = _is_other_user(request.spec.user)
        if agent.is_other_user:
            writable = [mount.source for mount in spec.mounts if not mount.read_only]
            share_with_group([*request.run_folders, *map(self._filesystem.local, writable)])
        watcher = self._watch(agent.container_name)
        container = AgentContainer(
            agent, watcher, mirrors, self._spare_volumes, self._environment, is_standby=is_standby
        )
        try:
            if not is_standby:
                await self._add_container(agent.container_name, spec)
                await self._wait_for_agent(agent, spec)
            if request.spec.startup == "command":
                await container.start_service(request)
        except BaseException:
            await container.close(has_succeeded=False)
            raise
        return container

    async def run_entrypoint(
        self, request: ContainerRequest, arguments: Sequence[str], options: ProcessOptions
    ) -> int:
        """Add a container that runs its image's entrypoint, and return its exit code."""
        if _is_other_user(request.spec.user):
            raise KubedagError(
                "container.user: an entrypoint of another user could not be stopped. Give `run`."
            )
        spec, mirrors = await self._spare_volumes.acquire(self._check_request(request))
        name = self._next_container_name()
        follower = None
        try:
            await _copy_in_thread(mirrors, DirectoryMirror.copy_in)
            await self._add_container(name, spec, _build_entrypoint(name, arguments, options))
            follower = asyncio.create_task(self._watch(name).follow(options.stdout))
            # Shielded, so that its output is still read while it is being stopped.
            return await asyncio.shield(follower)
        except asyncio.CancelledError:
            await self._stop_entrypoint(name, follower, options)
            raise
        finally:
            await self._spare_volumes.release(mirrors, copy_out=True)

    def _next_container_name(self) -> str:
        return f"step-{next(self._container_numbers)}"

    def _check_request(self, request: ContainerRequest) -> PodContainerSpec:
        """Return the container's spec, or raise for what a pod cannot do."""
        problem = next(unsupported_in_pod(request.spec, request.options), None)
        if problem:
            raise KubedagError(f"container: {problem}")
        _check_platform(request.spec.platform)
        spec = PodContainerSpec.from_request(request)
        return replace(spec, mounts=[self._check_mount(mount) for mount in spec.mounts])

    def _check_mount(self, mount: ContainerMount) -> ContainerMount:
        source = self._filesystem.in_pod(mount.source)
        real_path = Path(os.path.realpath(self._filesystem.local(source)))
        if not any(real_path.is_relative_to(volume) for volume in self._volume_paths):
            raise KubedagError(
                f"container.volumes: {source} would be a path of the host, which a pod cannot "
                "mount. Use a path in the workspace, or on one of runner.volumes."
            )
        return mount._replace(source=source)

    async def _find_standby_agent(self, spec: PodContainerSpec) -> AgentClient | None:
        agent = self._standby_agents.get(spec.standby_name)
        if not agent or agent.has_died:
            return None
        await self._wait_for_agent(agent, spec)
        if all(self._is_mount_current(agent, mount) for mount in spec.mounts):
            return agent
        return None

    def _is_mount_current(self, agent: AgentClient, mount: ContainerMount) -> bool:
        """Return False if a step has replaced the source since the container mounted it."""
        source = self._filesystem.local(mount.source)
        mounted = self._filesystem.local(f"/proc/{agent.pid}/root{mount.target}")
        try:
            return os.path.samefile(source, mounted)
        except PermissionError:
            # The container runs as another user, so there is no way to tell.
            return True
        except OSError:
            return False

    async def _add_container(
        self, name: str, spec: PodContainerSpec, entrypoint: Entrypoint | None = None
    ) -> None:
        # The server validates it, and its refusal becomes the step's error.
        request = AddContainerRequest.model_construct(
            image=spec.image,
            pull_policy=spec.pull_policy,
            working_dir=spec.working_dir,
            user=spec.user,
            mounts=spec.mounts,
            entrypoint=entrypoint,
        )
        await self._server.call(ADD_CONTAINER.at(name), request)

    def _watch(self, name: str) -> WorkloadWatcher:
        return WorkloadWatcher(
            self._server,
            GET_CONTAINER.at(name),
            FOLLOW_CONTAINER_LOG.at(name),
            self._clock,
            self._on_loss,
        )

    async def _wait_for_agent(self, agent: AgentClient, spec: PodContainerSpec) -> None:
        """Wait until the agent has written its process ID. Only Kubernetes can say why not."""

        async def raise_when_container_ends() -> None:
            await self._clock.sleep(_FIRST_STATE_POLL_SECONDS)
            watcher = self._watch(agent.container_name)
            state = await watcher.wait_until(lambda state: state.exit_code is not None)
            raise KubedagError(
                f"The container of {spec.image} ended with exit code {state.exit_code}."
            )

        failure = asyncio.create_task(raise_when_container_ends())
        try:
            while not agent.pid:
                if failure.done():
                    failure.result()
                await self._clock.sleep(_AGENT_POLL_SECONDS)
        finally:
            failure.cancel()
            report_blocker("")

    async def _stop_entrypoint(
        self, name: str, follower: "asyncio.Task[int] | None", options: ProcessOptions
    ) -> None:
        """Signal the container's processes, as Kubernetes cannot stop one container of a pod."""
        if follower:
            # The step is being cancelled, so nobody needs the follower's error.
            follower.add_done_callback(lambda task: task.cancelled() or task.exception())
            if self._signal_container(name, options.stop_signal):
                with suppress(TimeoutError):
                    async with self._clock.timeout(options.grace):
                        await asyncio.wait([follower])

        async def kill_when_running() -> None:
            while not self._signal_container(name, signal.SIGKILL):
                if follower and follower.done():
                    return
                await self._clock.sleep(_KILL_POLL_SECONDS)

        # A container whose image is still being pulled starts all the same.
        self._supervisor.start(f"kill the container {name}", kill_when_running)

    def _signal_container(self, name: str, signal_number: int) -> bool:
        """Signal every process of an entrypoint's container, and return whether there was any."""
        marker = f"{_CONTAINER_VARIABLE}={name}\0".encode()
        was_found = False
        for environ in self._filesystem.local("/proc").glob("[0-9]*/environ"):
            with suppress(OSError):
                if marker in environ.read_bytes():
                    os.kill(int(environ.parent.name), signal_number)
                    was_found = True
        return was_found


def _is_other_user(user: str) -> bool:
    return user.partition(":")[0] not in ("", str(os.getuid()))


def _check_platform(requested: str) -> None:
    machine = platform.machine()
    node_platform = f"linux/{_ARCHITECTURES.get(machine, machine)}"
    # The request may name a variant too, as in `linux/arm64/v8`.
    if requested and not f"{requested}/".startswith(f"{node_platform}/"):
        raise KubedagError(
            f"container.platform: the node is {node_platform}. Choose another with worker_selector."
        )


def _build_entrypoint(name: str, arguments: Sequence[str], options: ProcessOptions) -> Entrypoint:
    too_large = find_oversized_variables(options.env)
    env = {
        variable: value
        for variable, value in options.env.items()
        if variable not in too_large and not variable.isdigit()
    }
    env[_CONTAINER_VARIABLE] = name
    return Entrypoint(arguments=list(arguments), env=env)


async def _copy_in_thread(
    mirrors: list[DirectoryMirror], copy: Callable[[DirectoryMirror], None]
) -> None:
    def copy_all() -> None:
        for mirror in mirrors:
            copy(mirror)

    await in_thread_uninterrupted(copy_all)
