"""Runs the containers of a local run in the Docker engine.

The Docker library blocks, so each call to it is made in a thread.
"""

import asyncio
import os
import secrets
import signal
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import docker
from docker import errors
from docker.utils import kwargs_from_env
from docker.utils.ports import build_port_bindings

from kubedag_runner.containers.contract import READY_TIMEOUT_SECONDS, ContainerRequest, NoShellError
from kubedag_runner.containers.docker_context import engine_variables
from kubedag_runner.containers.docker_images import ensure_image
from kubedag_runner.errors import KubedagError, StepFailed
from kubedag_runner.system.processes import ProcessOptions, find_oversized_variables
from kubedag_runner.system.threads import call_on_event_loop, in_thread, in_thread_uninterrupted
from kubedag_runner.values.patterns import compile_pattern
from kubedag_runner.workflow.container import Container

_CONNECT_TIMEOUT_SECONDS = 10
_MAX_CONNECTIONS = 100
_READY_POLL_SECONDS = 0.1
_EXIT_POLL_SECONDS = 0.01
_READY_LOG_LINES = 1000
_COMMAND_NOT_FOUND_EXIT_CODE = 127

# Docker cannot signal a command that it has exec'd. So each command gets a unique value in this
# variable, and a second command runs the script, which signals the processes that have the value.
_COMMAND_ID_VARIABLE = "KUBEDAG_COMMAND"
_SIGNAL_SCRIPT = """for file in $(grep -ls "$1" /proc/[0-9]*/environ); do
  pid=${file#/proc/}; kill -s "$2" "${pid%/*}" 2>/dev/null
done"""


class DockerEngine:
    """The `ContainerEngine` of a laptop. It connects on first use."""

    def __init__(self, process_env: Mapping[str, str]) -> None:
        self._process_env = engine_variables(process_env)
        self._client: Any = None

    async def start(self, request: ContainerRequest) -> "_DockerContainer":
        """Start a container that waits for commands, or use the one that `exec` names."""
        container = _DockerContainer(await self._connect(), request.spec)
        if request.spec.exec:
            await container.wait_until_ready()
            return container
        try:
            await self._create_and_start(container, request)
            await container.wait_until_ready()
        except BaseException:
            await container.close(has_succeeded=False)
            raise
        return container

    async def run_entrypoint(
        self, request: ContainerRequest, arguments: Sequence[str], options: ProcessOptions
    ) -> int:
        """Run an image's own entrypoint to its end, and return its exit code."""
        container = _DockerContainer(await self._connect(), request.spec)
        config = {"Cmd": list(arguments)} if arguments else {}
        exit_code = 1
        try:
            # As PID 1 a program would ignore SIGTERM unless it has a handler, so it gets an init.
            await self._create(container, request, config, options.env, with_init=True)
            exit_code = await container.run_attached(options)
        finally:
            await container.close(has_succeeded=exit_code == 0)
        return exit_code

    async def _connect(self) -> Any:
        if self._client:
            return self._client
        try:
            settings = kwargs_from_env(environment=dict(self._process_env))
            self._client = await in_thread(
                docker.APIClient,
                **settings,
                timeout=_CONNECT_TIMEOUT_SECONDS,
                max_pool_size=_MAX_CONNECTIONS,
            )
        except errors.DockerException:
            address = self._process_env.get("DOCKER_HOST") or "unix:///var/run/docker.sock"
            raise KubedagError(
                f"No Docker engine answers at {address}. Start one, or set DOCKER_HOST."
            ) from None
        # A pull or a command may take any length of time.
        self._client.timeout = None
        return self._client

    async def _create_and_start(
        self, container: "_DockerContainer", request: ContainerRequest
    ) -> None:
        """Start the container's first process, which its `startup` chooses."""
        spec = request.spec
        if spec.startup != "keepalive":
            config = {"Entrypoint": spec.command, "Cmd": []} if spec.startup == "command" else {}
            await self._create(container, request, config, request.env)
            await container.start()
            return
        # A shell whose stdin stays open waits for ever, and needs no other program in the image.
        idle_shell = {"Entrypoint": ["sh"], "Cmd": [], "OpenStdin": True}
        await self._create(container, request, idle_shell, env={})
        try:
            await container.start()
        except StepFailed:
            raise NoShellError(f"The image {spec.image} has no `sh`.") from None

    async def _create(
        self,
        container: "_DockerContainer",
        request: ContainerRequest,
        config: Mapping[str, Any],
        env: Mapping[str, str],
        with_init: bool = False,
    ) -> None:
        """Get the image and create the container. `config` wins over the step's own options."""
        spec = request.spec
        api = await self._connect()
        with _explain_errors(f"get the image {spec.image}"):
            await in_thread(ensure_image, api, request, self._process_env)
        _create_missing_mount_sources(request)

        with _explain_errors(f"create a container of {spec.image}"):
            host_config = api.create_host_config(
                binds=self._binds(request),
                port_bindings=build_port_bindings(spec.ports),
                network_mode=spec.network or None,
            )
            host_config |= {"Init": with_init, "RestartPolicy": {"Name": spec.restart_policy}}
            body = {
                "Image": spec.image,
                "Env": _env_list(env),
                "WorkingDir": spec.working_dir,
                "User": spec.user,
                "ExposedPorts": {port: {} for port in host_config.get("PortBindings", {})},
                "Labels": {"kubedag.dev/step": "true"},
                **request.options.get("container", {}),
                **config,
                "HostConfig": {**host_config, **request.options.get("host", {})},
                "NetworkingConfig": request.options.get("network", {}),
            }
            await in_thread_uninterrupted(lambda: container.create(body))

    def _binds(self, request: ContainerRequest) -> list[str]:
        binds = []
        for mount in request.mounts:
            mode = "ro" if mount.read_only else "rw"
            binds.append(f"{mount.source}:{mount.target}:{mode}")
        # An engine on another machine does not have the run's folders.
        is_local_engine = self._process_env.get("DOCKER_HOST", "unix:").startswith("unix:")
        if is_local_engine:
            binds += [f"{folder}:{folder}" for folder in request.run_folders]
        return binds


class _DockerContainer:
    """One container: either one that the run creates, or an existing one that `exec` names."""

    def __init__(self, api: Any, spec: Container) -> None:
        self._api = api
        self._spec = spec
        self._id = spec.exec
        self._display_name = spec.image or spec.exec

    def create(self, body: dict[str, Any]) -> None:
        """Create the container. This blocks."""
        created = self._api.create_container_from_config(
            body, self._spec.name or None, self._spec.platform or None
        )
        self._id = created["Id"]

    async def start(self) -> None:
        with _explain_errors(f"start {self._spec.image}"):
            await in_thread_uninterrupted(lambda: self._api.start(self._id))

    async def wait_until_ready(self) -> None:
        """Wait until the container runs, and meets its `wait_for` and its `log_pattern`."""
        spec = self._spec
        deadline = time.monotonic() + READY_TIMEOUT_SECONDS
        while True:
            state, log = await self._read_state_and_log()
            health = state.get("Health", {}).get("Status") if spec.wait_for == "healthy" else None
            is_healthy = health in (None, "healthy")
            has_logged = not spec.log_pattern or compile_pattern(spec.log_pattern).search(log)
            if state["Running"] and is_healthy and has_logged:
                return
            # Whoever owns an existing container may still start it again.
            has_exited = state["Status"] == "exited" and not spec.exec
            if has_exited or time.monotonic() > deadline:
                raise KubedagError(
                    f"The container {self._display_name} did not get ready: it is "
                    f"{health or state['Status']}, with exit code {state['ExitCode']}."
                )
            await asyncio.sleep(_READY_POLL_SECONDS)

    async def _read_state_and_log(self) -> tuple[dict[str, Any], str]:
        log = b""
        with _explain_errors(f"use the container {self._display_name}"):
            details = await in_thread(self._api.inspect_container, self._id)
            if self._spec.log_pattern:
                log = await in_thread(self._api.logs, self._id, tail=_READY_LOG_LINES)
        return details["State"], log.decode(errors="replace")

    async def run_attached(self, options: ProcessOptions) -> int:
        """Start the container, copy its output until it ends, and return its exit code."""

        def send_signal(number: int) -> None:
            self._api.kill(self._id, number)

        with _explain_errors(f"run {self._spec.image}"):
            output = await in_thread(self._api.attach, self._id, stream=True, demux=True)
            await self.start()
            await _copy_output(output, options, send_signal)
            result = await in_thread(self._api.wait, self._id)
            return int(result["StatusCode"])

    @property
    def has_died(self) -> bool:
        # Docker's own `restart_policy` decides that.
        return False

    async def execute(self, argv: Sequence[str], options: ProcessOptions) -> int:
        """Run a command in the container, and return its exit code."""
        command_id = secrets.token_hex(8)

        def send_signal(number: int) -> None:
            marker = f"{_COMMAND_ID_VARIABLE}={command_id}"
            signal_name = signal.Signals(number).name.removeprefix("SIG")
            sender = self._create_exec(["sh", "-c", _SIGNAL_SCRIPT, "sh", marker, signal_name])
            self._api.exec_start(sender)

        with _explain_errors(f"run a command in {self._display_name}"):
            env = _env_list({**options.env, _COMMAND_ID_VARIABLE: command_id})
            command = await in_thread(self._create_exec, list(argv), environment=env)
            output = await in_thread_uninterrupted(
                lambda: self._api.exec_start(command, stream=True, demux=True)
            )
            await _copy_output(output, options, send_signal)
            return await self._wait_for_exit_code(command)

    def _create_exec(self, argv: list[str], **settings: Any) -> Any:
        # A container that the run has created already has this user and this directory.
        if self._spec.exec:
            settings["user"] = self._spec.user
            settings["workdir"] = self._spec.working_dir or None
        return self._api.exec_create(self._id, argv, **settings)

    async def _wait_for_exit_code(self, command: Any) -> int:
        while True:
            state = await in_thread(self._api.exec_inspect, command)
            if not state["Running"]:
                return int(state["ExitCode"])
            await asyncio.sleep(_EXIT_POLL_SECONDS)

    async def close(self, *, has_succeeded: bool) -> None:
        """Remove the container, unless it is someone else's or `keep_container` applies."""
        is_kept = self._spec.keep_container and has_succeeded
        if not self._id or self._spec.exec or is_kept:
            return
        with suppress(errors.DockerException, OSError):
            await in_thread_uninterrupted(
                lambda: self._api.remove_container(self._id, v=True, force=True)
            )


@contextmanager
def _explain_errors(operation: str) -> Iterator[None]:
    """Turn the Docker library's errors into "Docker cannot <operation>: <cause>"."""
    try:
        yield
    except errors.APIError as error:
        cause = str(error.explanation or error)
        if "executable file not found" in cause:
            _, _, detail = cause.rpartition("exec: ")
            message = f"Docker cannot {operation}: {detail}"
            raise StepFailed(message, _COMMAND_NOT_FOUND_EXIT_CODE) from None
        raise KubedagError(f"Docker cannot {operation}: {cause}") from None
    except (errors.DockerException, OSError, ValueError) as error:
        raise KubedagError(f"Docker cannot {operation}: {error}") from None


def _create_missing_mount_sources(request: ContainerRequest) -> None:
    """Create the host directories that are to be mounted, since Docker would do so as root."""
    for mount in request.mounts:
        if isinstance(mount.source, str):
            continue  # A named volume.
        if not os.path.lexists(mount.source):
            with suppress(OSError):
                mount.source.mkdir(parents=True)


def _env_list(env: Mapping[str, str]) -> list[str]:
    """Format variables for the Docker API, without those that are too large for a process."""
    too_large = find_oversized_variables(env)
    return [f"{name}={value}" for name, value in env.items() if name not in too_large]


async def _copy_output(
    output: Any, options: ProcessOptions, send_signal: Callable[[int], None]
) -> None:
    """Copy a command's output to its end. Cancelling sends the stop signal, and then SIGKILL."""
    write_stdout = call_on_event_loop(options.stdout)
    write_stderr = call_on_event_loop(options.stderr)

    def copy() -> None:
        for stdout_chunk, stderr_chunk in output:
            if stdout_chunk:
                write_stdout(stdout_chunk)
            else:
                write_stderr(stderr_chunk or b"")

    copy_task = asyncio.create_task(in_thread(copy))
    try:
        await asyncio.shield(copy_task)
    except asyncio.CancelledError:
        with suppress(errors.DockerException, OSError):
            await in_thread(send_signal, options.stop_signal)
            await asyncio.wait([copy_task], timeout=options.grace)
            await in_thread(send_signal, signal.SIGKILL)
        copy_task.cancel()
        raise
