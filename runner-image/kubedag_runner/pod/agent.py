"""Runs commands in another container of the pod, through named pipes on a shared volume.

The agent, `agent.sh`, is the first process of such a container. For each command the runner writes
a script into the agent's folder and asks for it on the pipe `requests`. The script writes its
process ID and then its exit code to a status pipe, and the command's output to two more pipes.
"""

import asyncio
import os
import re
import shlex
import shutil
import signal
from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path

from kubedag_runner.containers.in_pods import AGENT_VOLUME, BUSYBOX
from kubedag_runner.errors import KubedagError, StepFailed
from kubedag_runner.pod import layout
from kubedag_runner.pod.environment import PodEnvironment, PodFilesystem
from kubedag_runner.system import memory
from kubedag_runner.system.processes import (
    Pipe,
    ProcessOptions,
    Sink,
    find_oversized_variables,
    wait_for_end_of_output,
)
from kubedag_runner.values.scope import VARIABLE_PATTERN

_START_TIMEOUT_SECONDS = 30
_LIVENESS_INTERVAL_SECONDS = 1
_PID_TIMEOUT_SECONDS = 1
_PID_POLL_SECONDS = 0.005

# BusyBox would prefer its own programs to the image's, so PATH is searched here. Only an image with
# no shell at all gets BusyBox's.
_SCRIPT = """exec 3> {script}.status
trap : HUP INT QUIT TERM USR1 USR2
count_oom_kills() {{
  oom_kills=0
  for file in {oom_counter_files}; do
    while read -r key value; do [ "$key" != oom_kill ] || oom_kills=$value; done < $file
  done 2> /dev/null
}}
count_oom_kills; earlier_oom_kills=$oom_kills
echo $$ >&3
(
  {umask}
  exec < /dev/null > {script}.out 2> {script}.err 3>&-
  [ "$HOME" != / ] || export HOME={home}
  {exports}
  set -- {command}
  kubedag_program=$1; shift
  case $kubedag_program in */*) exec "$kubedag_program" "$@" ;; esac
  IFS=:
  for kubedag_folder in $PATH; do
    [ -f "$kubedag_folder/$kubedag_program" ] && exec "$kubedag_folder/$kubedag_program" "$@"
  done
  [ "$kubedag_program" != sh ] || exec {agent_volume}/bin/sh "$@"
  echo "$kubedag_program: not found" >&2; exit 127
)
code=$?
count_oom_kills
echo $code $((oom_kills - earlier_oom_kills)) >&3
"""


class ContainerDiedError(StepFailed):
    """The container ended while a command ran in it."""

    def __init__(self) -> None:
        super().__init__("The command was killed with its container.", memory.EXIT_CODE_KILLED)


def install_agent(filesystem: PodFilesystem) -> None:
    """Put the agent and its BusyBox on the volume that every container mounts."""
    volume = filesystem.local(AGENT_VOLUME)
    if (volume / "agent.sh").exists():
        return
    (volume / "bin").mkdir()
    shutil.copy(filesystem.local(BUSYBOX), volume / "bin/busybox")
    for applet in ("sh", "setsid"):
        (volume / "bin" / applet).symlink_to("busybox")
    shutil.copy(Path(__file__).with_name("agent.sh"), volume)


class _Command:
    """One command's script and pipes, and what its status pipe has said so far."""

    def __init__(self, script: Path, options: ProcessOptions) -> None:
        self.script = script
        self._status = bytearray()
        self.status_pipe = self._open_pipe(".status", self._status.extend)
        self.pipes = [
            self.status_pipe,
            self._open_pipe(".out", options.stdout),
            self._open_pipe(".err", options.stderr),
        ]

    def _open_pipe(self, suffix: str, sink: Sink) -> Pipe:
        path = self.script.with_suffix(suffix)
        _make_fifo(path)
        return Pipe(os.open(path, os.O_RDONLY | os.O_NONBLOCK), sink)

    @property
    def pid(self) -> int | None:
        """The ID of its process group, once it has started."""
        lines = self._status.split()
        return int(lines[0]) if lines else None

    @property
    def exit_code(self) -> int | None:
        lines = self._status.split()
        return int(lines[1]) if len(lines) > 1 else None

    @property
    def has_seen_oom_kill(self) -> bool:
        """Whether the kernel killed a process of the container while the command ran."""
        return self._status.split()[2:] not in ([], [b"0"])

    def clean_up(self) -> None:
        """Read what is left and remove the files. A background process can still use the pipes."""
        for pipe in self.pipes:
            pipe.drain()
        for suffix in ("", ".status", ".out", ".err"):
            self.script.with_suffix(suffix).unlink()


class AgentClient:
    """The runner's end of one container's agent. It must exist before that container starts."""

    def __init__(self, container_name: str, environment: PodEnvironment) -> None:
        self.container_name = container_name
        self._filesystem = environment.filesystem
        self._clock = environment.clock
        self._folder = self._filesystem.local(AGENT_VOLUME, container_name)
        if not self._folder.exists():
            self._folder.mkdir()
            # A container of another user gets in through the volume's group.
            self._folder.chmod(0o2770)
            _make_fifo(self._folder / "requests")
        self._requests = os.open(self._folder / "requests", os.O_RDWR)
        self.is_other_user = False
        """Whether it runs as another user, whose files the runner reaches through their group."""
        self._command_numbers = count(1)
        self._open_pipes: list[Pipe] = []

    @property
    def pid(self) -> int | None:
        """The agent's process ID once it has started. The pod's containers share their IDs."""
        with suppress(OSError, ValueError):
            return int((self._folder / "pid").read_text())
        return None

    @property
    def has_died(self) -> bool:
        pid = self.pid
        return pid is not None and not os.path.exists(self._filesystem.local(f"/proc/{pid}"))

    async def execute(self, argv: Sequence[str], options: ProcessOptions) -> int:
        """Run a command in the container, and return its exit code. Cancelling stops it."""
        script = self._folder / str(next(self._command_numbers))
        command = _Command(script, options)
        still_open = [pipe for pipe in self._open_pipes if not pipe.ended.is_set()]
        self._open_pipes = still_open + command.pipes
        text = self._render_script(script, argv, options)
        script.write_bytes(text.encode(errors="surrogateescape"))
        self._send(f"start {script.name}")
        try:
            await self._wait_for_exit(command)
            await wait_for_end_of_output(command.pipes, options)
        except asyncio.CancelledError:
            await self._stop(command, options)
            raise
        finally:
            command.clean_up()
        for pipe in command.pipes:
            pipe.raise_if_failed()
        if command.exit_code is None:
            raise ContainerDiedError
        if command.exit_code and command.has_seen_oom_kill:
            failure = StepFailed(f"exit code {command.exit_code}", command.exit_code)
            raise memory.explain_oom_kill(failure)
        return command.exit_code

    def close(self) -> None:
        """Close the pipes. The agent then ends, and its container with it."""
        os.close(self._requests)
        for pipe in self._open_pipes:
            pipe.close()

    def _send(self, request: str) -> None:
        os.write(self._requests, f"{request}\n".encode())

    async def _wait_for_exit(self, command: _Command) -> None:
        """Wait until the status pipe closes, or raise if the command never starts."""
        for waited_seconds in count(step=_LIVENESS_INTERVAL_SECONDS):
            with suppress(TimeoutError):
                async with self._clock.timeout(_LIVENESS_INTERVAL_SECONDS):
                    await command.status_pipe.ended.wait()
                    return
            will_never_start = waited_seconds > _START_TIMEOUT_SECONDS or self.has_died
            if command.pid is None and will_never_start:
                raise KubedagError("The container has ended, and takes no more commands.")

    async def _stop(self, command: _Command, options: ProcessOptions) -> None:
        """Send the stop signal to the command's process group, and SIGKILL after the grace time."""
        try:
            with suppress(TimeoutError):
                async with self._clock.timeout(_PID_TIMEOUT_SECONDS):
                    while command.pid is None:
                        await self._clock.sleep(_PID_POLL_SECONDS)
                signal_name = signal.Signals(options.stop_signal).name.removeprefix("SIG")
                self._send(f"signal {signal_name} {command.pid}")
                async with self._clock.timeout(options.grace):
                    await command.status_pipe.ended.wait()
        finally:
            if command.pid is not None:
                self._send(f"signal KILL {command.pid}")

    def _render_script(self, script: Path, argv: Sequence[str], options: ProcessOptions) -> str:
        too_large = find_oversized_variables(options.env)
        exports = [
            f"export {name}={shlex.quote(value)}"
            for name, value in options.env.items()
            if re.fullmatch(VARIABLE_PATTERN, name) and name not in too_large
        ]
        return _SCRIPT.format(
            script=script,
            oom_counter_files=shlex.join(
                str(self._filesystem.local(path)) for path in memory.OOM_COUNTER_FILES
            ),
            umask="umask 002" if self.is_other_user else "",
            home=self._filesystem.local(layout.HOME),
            exports="\n".join(exports),
            command=shlex.join(argv),
            agent_volume=self._filesystem.local(AGENT_VOLUME),
        )


def _make_fifo(path: Path) -> None:
    os.mkfifo(path)
    path.chmod(0o660)
