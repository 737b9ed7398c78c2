"""Containers on a laptop, through the Docker engine."""

import asyncio
import os
import secrets
import signal
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import docker
from docker import auth, errors
from docker.utils import kwargs_from_env
from docker.utils.ports import build_port_bindings

from kubedag_runner.containers.contract import READY_SECONDS, ContainerRequest, NoShellError
from kubedag_runner.errors import KubedagError, StepFailed
from kubedag_runner.system.processes import ProcessOptions, oversized
from kubedag_runner.system.threads import call_on_event_loop, in_thread, in_thread_uninterrupted
from kubedag_runner.values.text import parse_json
from kubedag_runner.workflow.fields import compile_pattern

_MARK = "KUBEDAG_COMMAND"
# Docker cannot signal what it has exec'd. So a second command finds it by a variable that it has.
_SIGNAL = """for file in $(grep -ls "$1" /proc/[0-9]*/environ); do
  pid=${file#/proc/}; kill -s "$2" "${pid%/*}" 2>/dev/null
done"""


@contextmanager
def _explained(doing: str) -> Iterator[None]:
    try:
        yield
    except errors.APIError as error:
        cause = str(error.explanation or error)
        if "executable file not found" in cause:
            raise StepFailed(
                f"Docker cannot {doing}: {cause.rpartition('exec: ')[2]}", 127
            ) from None
        raise KubedagError(f"Docker cannot {doing}: {cause}") from None
    except (errors.DockerException, OSError, ValueError) as error:
        raise KubedagError(f"Docker cannot {doing}: {error}") from None


class Docker:
    def __init__(self, process_env: Mapping[str, str]) -> None:
        self._env = process_env
        self._client: Any = None

    async def _api(self) -> Any:
        if not self._client:
            try:
                options = kwargs_from_env(environment=dict(self._env))
                self._client = await in_thread(
                    docker.APIClient, **options, timeout=10, max_pool_size=100
                )
            except errors.DockerException:
                place = self._env.get("DOCKER_HOST") or "unix:///var/run/docker.sock"
                raise KubedagError(
                    f"No Docker engine answers at {place}. Start one, or set DOCKER_HOST."
                ) from None
            self._client.timeout = None
        return self._client

    async def start(self, order: ContainerRequest) -> "_Container":
        spec = order.spec
        container = _Container(await self._api(), order)
        if spec.exec:
            await container.wait_until_ready()
            return container
        # A shell whose input stays open waits for ever, and needs no other program.
        startups: dict[str, dict[str, Any]] = {
            "keepalive": {"Entrypoint": ["sh"], "Cmd": [], "OpenStdin": True},
            "command": {"Entrypoint": spec.command, "Cmd": []},
        }
        startup = startups.get(spec.startup, {})
        try:
            await self._create(
                container, order, startup, order.env if spec.startup != "keepalive" else {}
            )
            try:
                await container.begin()
            except StepFailed:
                if spec.startup != "keepalive":
                    raise
                raise NoShellError(f"The image {spec.image} has no `sh`.") from None
            await container.wait_until_ready()
        except BaseException:
            await container.close(has_succeeded=False)
            raise
        return container

    async def run_entrypoint(
        self, order: ContainerRequest, arguments: Sequence[str], launch: ProcessOptions
    ) -> int:
        container, code = _Container(await self._api(), order), 1
        try:
            config = {"Cmd": list(arguments)} if arguments else {}
            await self._create(container, order, config, launch.env, with_init=True)
            code = await container.run(launch)
        finally:
            await container.close(has_succeeded=code == 0)
        return code

    async def _create(
        self,
        container: "_Container",
        order: ContainerRequest,
        config: dict[str, Any],
        env: Mapping[str, str],
        with_init: bool = False,
    ) -> None:
        spec, api = order.spec, await self._api()
        with _explained(f"get the image {spec.image}"):
            await in_thread(self._pull, api, order)
        binds = [f"{m.source}:{m.target}:{'ro' if m.read_only else 'rw'}" for m in order.mounts]
        if self._env.get("DOCKER_HOST", "unix:").startswith("unix:"):
            binds += [f"{folder}:{folder}" for folder in order.run_folders]
        for mount in order.mounts:
            # Docker would make it as root.
            if not isinstance(mount.source, str) and not os.path.lexists(mount.source):
                with suppress(OSError):
                    mount.source.mkdir(parents=True)
        with _explained(f"create a container of {spec.image}"):
            ports = build_port_bindings(spec.ports)
            host = api.create_host_config(
                binds=binds, port_bindings=ports, network_mode=spec.network or None
            )
            # As the first process, a program would not end at SIGTERM unless it handles it.
            host |= {"Init": with_init, "RestartPolicy": {"Name": spec.restart_policy}}
            body = {
                "Image": spec.image,
                "Env": _variables(env),
                "WorkingDir": spec.working_dir,
                "User": spec.user,
                "ExposedPorts": {port: {} for port in host.get("PortBindings", {})},
                "Labels": {"kubedag.dev/step": "true"},
                **order.options.get("container", {}),
                **config,
                "HostConfig": {**host, **order.options.get("host", {})},
                "NetworkingConfig": order.options.get("network", {}),
            }
            await in_thread_uninterrupted(lambda: container.create(body))

    def _pull(self, api: Any, order: ContainerRequest) -> None:
        spec = order.spec
        try:
            facts = api.inspect_image(spec.image)
            is_here = f"{spec.platform}/".startswith(
                ("/", f"{facts['Os']}/{facts['Architecture']}/")
            )
        except errors.ImageNotFound:
            is_here = False
        if is_here and spec.pull_policy in ("missing", "never"):
            return
        if spec.pull_policy == "never":
            raise errors.DockerException("it is not on this machine, and pull_policy is never.")
        try:
            login = self._login(order.logins, spec.image)
            for event in api.pull(
                spec.image,
                stream=True,
                decode=True,
                auth_config=login,
                platform=spec.platform or None,
            ):
                if "error" in event:
                    raise errors.DockerException(event["error"])
        except errors.DockerException:
            if not (is_here and spec.pull_policy == "fallback"):
                raise

    def _login(self, logins: Any, image: str) -> dict[str, str] | None:
        """With none here, the library reads Docker's own configuration."""
        registry = auth.resolve_repository_name(image)[0]
        for source in (logins, self._env.get("DOCKER_AUTH_CONFIG")):
            known = (parse_json(source) if isinstance(source, str) else source) if source else {}
            if not isinstance(known, dict):
                raise errors.DockerException("registry_auths is neither a mapping nor JSON.")
            for name, entry in known.get("auths", known).items():
                if auth.resolve_index_name(name) == registry and isinstance(entry, dict):
                    pair = (
                        auth.decode_auth(entry["auth"])
                        if entry.get("auth")
                        else (entry.get("username"), entry.get("password"))
                    )
                    return {
                        "username": str(pair[0]),
                        "password": str(pair[1]),
                        "serveraddress": name,
                    }
        return None


def _variables(env: Mapping[str, str]) -> list[str]:
    left_out = oversized(env)
    return [f"{name}={value}" for name, value in env.items() if name not in left_out]


class _Container:
    def __init__(self, api: Any, order: ContainerRequest) -> None:
        self._api, self._spec, self._id = api, order.spec, order.spec.exec

    def create(self, body: dict[str, Any]) -> None:
        made = self._api.create_container_from_config(
            body, self._spec.name or None, self._spec.platform or None
        )
        self._id = made["Id"]

    async def begin(self) -> None:
        with _explained(f"start {self._spec.image}"):
            await in_thread_uninterrupted(lambda: self._api.start(self._id))

    async def wait_until_ready(self) -> None:
        spec, deadline = self._spec, time.monotonic() + READY_SECONDS
        name, pattern = spec.image or spec.exec, compile_pattern(spec.log_pattern)
        while True:
            with _explained(f"use the container {name}"):
                state = (await in_thread(self._api.inspect_container, self._id))["State"]
                log = (
                    await in_thread(self._api.logs, self._id, tail=1000)
                    if spec.log_pattern
                    else b""
                )
            health = state.get("Health", {}).get("Status") if spec.wait_for == "healthy" else None
            if (
                state["Running"]
                and health in (None, "healthy")
                and pattern.search(log.decode(errors="replace"))
            ):
                return
            if (state["Status"] == "exited" and not spec.exec) or time.monotonic() > deadline:
                raise KubedagError(
                    f"The container {name} did not get ready: it is "
                    f"{health or state['Status']}, with exit code {state['ExitCode']}."
                )
            await asyncio.sleep(0.1)

    async def run(self, launch: ProcessOptions) -> int:
        def send(number: int) -> None:
            self._api.kill(self._id, number)

        with _explained(f"run {self._spec.image}"):
            stream = await in_thread(self._api.attach, self._id, stream=True, demux=True)
            await self.begin()
            await _follow(stream, launch, send)
            return int((await in_thread(self._api.wait, self._id))["StatusCode"])

    async def execute(self, argv: Sequence[str], launch: ProcessOptions) -> int:
        api, spec, mark = self._api, self._spec, secrets.token_hex(8)
        options = {"user": spec.user, "workdir": spec.working_dir or None} if spec.exec else {}

        def send(number: int) -> None:
            name = signal.Signals(number).name.removeprefix("SIG")
            sender = api.exec_create(
                self._id, ["sh", "-c", _SIGNAL, "sh", f"{_MARK}={mark}", name], **options
            )
            api.exec_start(sender)

        with _explained(f"run a command in {spec.image or spec.exec}"):
            env = _variables({**launch.env, _MARK: mark})
            command = await in_thread(
                api.exec_create, self._id, list(argv), environment=env, **options
            )
            await _follow(
                await in_thread_uninterrupted(
                    lambda: api.exec_start(command, stream=True, demux=True)
                ),
                launch,
                send,
            )
            while (facts := await in_thread(api.exec_inspect, command))["Running"]:
                await asyncio.sleep(0.01)
            return int(facts["ExitCode"])

    async def close(self, *, has_succeeded: bool) -> None:
        is_kept = self._spec.exec or (self._spec.keep_container and has_succeeded)
        if self._id and not is_kept:
            with suppress(errors.DockerException, OSError):
                await in_thread_uninterrupted(
                    lambda: self._api.remove_container(self._id, v=True, force=True)
                )


async def _follow(stream: Any, launch: ProcessOptions, send: Callable[[int], None]) -> None:
    """Copies the output to its end. `send` signals the command."""
    stdout, stderr = call_on_event_loop(launch.stdout), call_on_event_loop(launch.stderr)

    def copy() -> None:
        for out, err in stream:
            stdout(out) if out else stderr(err or b"")

    copying = asyncio.ensure_future(in_thread(copy))
    try:
        await asyncio.shield(copying)
    except asyncio.CancelledError:
        with suppress(errors.DockerException, OSError):
            await in_thread(send, launch.stop_signal)
            await asyncio.wait([copying], timeout=launch.grace)
            await in_thread(send, signal.SIGKILL)
        copying.cancel()
        raise
