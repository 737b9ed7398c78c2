"""Containers as further containers of the run's pod."""

import asyncio
import os
import platform
import signal
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import count
from pathlib import Path

from kubedag_runner.containers import in_pods
from kubedag_runner.containers.contract import READY_SECONDS, ContainerRequest
from kubedag_runner.containers.in_pods import PodContainerSpec
from kubedag_runner.errors import KubedagError
from kubedag_runner.pod.agent import Agent, install
from kubedag_runner.pod.mirror import Mirror
from kubedag_runner.pod.server_client import ServerClient
from kubedag_runner.pod.workloads import Workload
from kubedag_runner.system.processes import ProcessOptions, oversized
from kubedag_runner.system.threads import in_thread_uninterrupted
from kubedag_runner.workflow.fields import compile_pattern

_MARK = "KUBEDAG_CONTAINER"
_ARCHITECTURES = {"x86_64": "amd64", "aarch64": "arm64"}
_SECONDS_BEFORE_ASKING = 0.5


class PodContainers:
    def __init__(
        self, store: ServerClient, volumes: Mapping[str, bool], standby: Sequence[str]
    ) -> None:
        """`volumes` are the pod's, by path. One is True where another container can mount it."""
        self._store, self._volumes, self._numbers = store, volumes, count(1)
        install()
        self._standby = {name: Agent(name) for name in standby}
        self._spares = list(in_pods.SPARE_VOLUMES)
        self._spares_changed = asyncio.Condition()

    async def start(self, order: ContainerRequest) -> "_Started":
        blueprint = self._checked(order)
        started = None
        if standby := self._standby.get(blueprint.standby_name):
            await self._until_up(standby, blueprint)
            if all(_sees(standby, source, target) for source, target, _ in blueprint.mounts):
                started = _Started(self, standby, [], is_own=False)
        if not started:
            blueprint, mirrors = await self._mountable(blueprint)
            started = _Started(self, Agent(f"step-{next(self._numbers)}"), mirrors, is_own=True)
        try:
            if started.is_own:
                await self._workload(started.agent.name).ask("PUT", asdict(blueprint))
                await self._until_up(started.agent, blueprint)
            await started.begin(order)
        except BaseException:
            await started.close(has_succeeded=False)
            raise
        return started

    async def run_entrypoint(
        self, order: ContainerRequest, arguments: Sequence[str], launch: ProcessOptions
    ) -> int:
        if order.spec.user.partition(":")[0] not in ("", str(os.getuid())):
            raise KubedagError(
                "container.user: an entrypoint of another user could not be stopped. Give `run`."
            )
        blueprint, mirrors = await self._mountable(self._checked(order))
        workload = self._workload(name := f"step-{next(self._numbers)}")
        left_out = oversized(launch.env)
        env = {k: v for k, v in launch.env.items() if k not in left_out and not k.isdigit()}
        following = None
        try:
            await in_thread_uninterrupted(lambda: list(map(Mirror.fill, mirrors)))
            entrypoint = {"arguments": list(arguments), "env": env | {_MARK: name}}
            await workload.ask("PUT", asdict(blueprint) | {"entrypoint": entrypoint})
            following = asyncio.ensure_future(workload.follow(launch.stdout))
            return await asyncio.shield(following)
        except asyncio.CancelledError:
            await _end_marked(name, following, launch)
            raise
        finally:
            await self.release(mirrors, takes_back=True)

    def _workload(self, name: str) -> Workload:
        return Workload(self._store, f"containers/{name}")

    def _checked(self, order: ContainerRequest) -> PodContainerSpec:
        if objection := next(in_pods.unsupported_in_pod(order.spec, order.options), None):
            raise KubedagError(f"container: {objection}")
        own = f"linux/{_ARCHITECTURES.get(platform.machine(), platform.machine())}"
        if order.spec.platform and not f"{order.spec.platform}/".startswith(f"{own}/"):
            raise KubedagError(
                f"container.platform: the node is {own}. Choose another with worker_selector."
            )
        blueprint = PodContainerSpec.of(order)
        for source, _, _ in blueprint.mounts:
            if not any(
                Path(os.path.realpath(source)).is_relative_to(each) for each in self._volumes
            ):
                raise KubedagError(
                    f"container.volumes: {source} would be a path of the host, which a pod cannot "
                    "mount. Use a path in the workspace, or on one of runner.volumes."
                )
        return blueprint

    async def _mountable(
        self, blueprint: PodContainerSpec
    ) -> tuple[PodContainerSpec, list[Mirror]]:
        """The same with whole volumes only, as a container that is added later needs it."""
        parts = [mount for mount in blueprint.mounts if not self._volumes.get(mount[0])]
        for source, _, _ in parts:
            if os.path.isfile(source):
                raise KubedagError(
                    f"container.volumes: {source} is a single file that was not foreseen when the "
                    "pod started. Mount its directory instead."
                )
            os.makedirs(source, exist_ok=True)
        if len(parts) > len(in_pods.SPARE_VOLUMES):
            raise KubedagError(f"container.volumes: the limit is {len(in_pods.SPARE_VOLUMES)}.")
        async with self._spares_changed:
            await self._spares_changed.wait_for(lambda: len(self._spares) >= len(parts))
            spares = {mount: self._spares.pop() for mount in parts}
        mounts = [(spares.get(mount, mount[0]), *mount[1:]) for mount in blueprint.mounts]
        mirrors = [
            Mirror(Path(source), Path(spare), is_read_only)
            for (source, _, is_read_only), spare in spares.items()
        ]
        return replace(blueprint, mounts=mounts), mirrors

    async def release(self, mirrors: list[Mirror], *, takes_back: bool) -> None:
        def empty() -> None:
            for mirror in mirrors:
                if takes_back:
                    mirror.take_back()
                mirror.clear()

        if mirrors:
            await in_thread_uninterrupted(empty)
            async with self._spares_changed:
                self._spares += [str(mirror.spare) for mirror in mirrors]
                self._spares_changed.notify_all()

    async def _until_up(self, helper: Agent, blueprint: PodContainerSpec) -> None:
        """The agent says when it is there. Only Kubernetes can say why it is not."""

        async def ended() -> None:
            await asyncio.sleep(_SECONDS_BEFORE_ASKING)
            state = await self._workload(helper.name).until(lambda s: s["exitCode"] is not None)
            raise KubedagError(
                f"The container of {blueprint.image} ended with exit code {state['exitCode']}."
            )

        watching = asyncio.ensure_future(ended())
        try:
            while not helper.pid:
                if watching.done():
                    watching.result()
                await asyncio.sleep(0.01)
        finally:
            watching.cancel()


def _sees(helper: Agent, source: str, target: str) -> bool:
    """Whether a step has replaced the source since it was mounted."""
    try:
        return os.path.samefile(source, f"/proc/{helper.pid}/root{target}")
    except OSError as error:
        return isinstance(error, PermissionError)


async def _end_marked(
    name: str, following: "asyncio.Future[int] | None", launch: ProcessOptions
) -> None:
    """Kubernetes cannot stop one container of a pod, but the runner sees its processes."""

    def send(number: int) -> bool:
        found = False
        for environ in Path("/proc").glob("[0-9]*/environ"):
            with suppress(OSError):
                if f"{_MARK}={name}\0".encode() in environ.read_bytes():
                    os.kill(int(environ.parent.name), number)
                    found = True
        return found

    async def when_it_comes() -> None:
        while not (send(signal.SIGKILL) or (following and following.done())):
            await asyncio.sleep(0.05)

    if following and send(launch.stop_signal):
        await asyncio.wait([following], timeout=launch.grace)
    if following:
        following.add_done_callback(lambda done: done.cancelled() or done.exception())
    # One whose image is still being pulled starts all the same.
    task = asyncio.create_task(when_it_comes())
    _waiting.add(task)
    task.add_done_callback(_waiting.discard)


_waiting: set[asyncio.Task[None]] = set()


class _Started:
    def __init__(
        self, engine: PodContainers, helper: Agent, mirrors: list[Mirror], *, is_own: bool
    ) -> None:
        self._engine, self.agent, self._mirrors, self.is_own = engine, helper, mirrors, is_own
        self._service: asyncio.Future[int] | None = None
        self._copying = asyncio.Lock()

    async def begin(self, order: ContainerRequest) -> None:
        """With `startup: command`, starts that and waits for its `log_pattern`."""
        if order.spec.startup != "command":
            return
        log, pattern = bytearray(), compile_pattern(order.spec.log_pattern)

        def keep(data: bytes) -> None:
            log[:] = (log + data)[-64 * 1024 :]

        self._service = asyncio.ensure_future(
            self.execute(order.spec.command, ProcessOptions(Path(), order.env, keep, keep))
        )
        deadline = time.monotonic() + READY_SECONDS
        while not pattern.search(text := log.decode(errors="replace")):
            if self._service.done() or time.monotonic() > deadline:
                raise KubedagError(
                    f"The container {order.spec.image} did not get ready. It last said: "
                    f"{text.strip()[-300:]}"
                )
            await asyncio.sleep(0.02)

    async def execute(self, argv: Sequence[str], launch: ProcessOptions) -> int:
        await self._copy(Mirror.fill)
        try:
            return await self.agent.execute(argv, launch)
        finally:
            await self._copy(Mirror.take_back)

    async def _copy(self, direction: Callable[[Mirror], None]) -> None:
        if self._mirrors:
            async with self._copying:
                await in_thread_uninterrupted(lambda: list(map(direction, self._mirrors)))

    async def close(self, *, has_succeeded: bool) -> None:
        if self._service:
            self._service.cancel()
            await asyncio.gather(self._service, return_exceptions=True)
        if self.is_own:
            self.agent.close()
        await self._engine.release(self._mirrors, takes_back=False)
