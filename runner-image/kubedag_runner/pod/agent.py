"""Runs commands in another container of the pod, through named pipes on a shared volume."""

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

from kubedag_runner.containers.in_pods import AGENTS, BUSYBOX
from kubedag_runner.errors import KubedagError, StepFailed
from kubedag_runner.pod import layout
from kubedag_runner.system.processes import Pipe, ProcessOptions, oversized
from kubedag_runner.values.scope import VARIABLE

_SECONDS_TO_BEGIN = 30

# BusyBox would prefer its own programs to the image's, so PATH is searched here. Only an image with
# no shell at all gets BusyBox's.
_JOB = """exec 3> {job}.status
trap : HUP INT QUIT TERM USR1 USR2
echo $$ >&3
(
  exec < /dev/null > {job}.out 2> {job}.err 3>&-
  [ "$HOME" != / ] || export HOME={home}
  {exports}
  set -- {command}
  kubedag_program=$1; shift
  case $kubedag_program in */*) exec "$kubedag_program" "$@" ;; esac
  IFS=:
  for kubedag_folder in $PATH; do
    [ -f "$kubedag_folder/$kubedag_program" ] && exec "$kubedag_folder/$kubedag_program" "$@"
  done
  [ "$kubedag_program" != sh ] || exec {agents}/bin/sh "$@"
  echo "$kubedag_program: not found" >&2; exit 127
)
echo $? >&3
"""


def install(root: Path = Path(AGENTS)) -> None:
    if not (root / "agent.sh").exists():
        (root / "bin").mkdir()
        shutil.copy(BUSYBOX, root / "bin/busybox")
        for name in ("sh", "setsid"):
            (root / "bin" / name).symlink_to("busybox")
        shutil.copy(Path(__file__).with_name("agent.sh"), root)


def _fifo(path: Path) -> None:
    os.mkfifo(path)
    path.chmod(0o660)


def _prepare(name: str) -> Path:
    """Before its container starts. A container of another user gets in by the volume's group."""
    folder = Path(AGENTS, name)
    if not folder.exists():
        folder.mkdir()
        folder.chmod(0o2770)
        _fifo(folder / "requests")
    return folder


class Agent:
    def __init__(self, name: str) -> None:
        self.name, self._folder, self._numbers = name, _prepare(name), count(1)
        self._requests = os.open(self._folder / "requests", os.O_RDWR)
        self._pipes: list[Pipe] = []

    @property
    def pid(self) -> int | None:
        """Once it has started. The pod's containers share their process IDs."""
        with suppress(OSError, ValueError):
            return int((self._folder / "pid").read_text())
        return None

    def _ask(self, *words: object) -> None:
        os.write(self._requests, f"{' '.join(map(str, words))}\n".encode())

    async def execute(self, argv: Sequence[str], launch: ProcessOptions) -> int:
        job, said = self._folder / str(next(self._numbers)), bytearray()
        pipes = []
        for suffix, sink in (
            (".status", said.extend),
            (".out", launch.stdout),
            (".err", launch.stderr),
        ):
            _fifo(path := job.with_suffix(suffix))
            pipes.append(Pipe(os.open(path, os.O_RDONLY | os.O_NONBLOCK), sink))
        self._pipes = [pipe for pipe in (*self._pipes, *pipes) if not pipe.ended.is_set()]
        job.write_bytes(_script(job, argv, launch).encode(errors="surrogateescape"))
        self._ask("start", job.name)
        try:
            await self._until_ended(pipes[0], said)
        except asyncio.CancelledError:
            await self._stop(pipes[0], said, launch)
            raise
        finally:
            for pipe in pipes:
                pipe.drain()
            for suffix in ("", ".status", ".out", ".err"):
                job.with_suffix(suffix).unlink()
        if failed := next((pipe.error for pipe in pipes if pipe.error), None):
            raise StepFailed(f"The step's output cannot be written: {failed.strerror}.")
        if len(numbers := said.split()) < 2:
            raise StepFailed("The command was killed with its container. Was memory short?", 137)
        return int(numbers[1])

    async def _until_ended(self, status: Pipe, said: bytearray) -> None:
        for seconds in count():
            with suppress(TimeoutError):
                async with asyncio.timeout(1):
                    await status.ended.wait()
                    return
            if not said and (
                seconds > _SECONDS_TO_BEGIN or not os.path.exists(f"/proc/{self.pid}")
            ):
                raise KubedagError("The container has ended, and takes no more commands.")

    async def _stop(self, status: Pipe, said: bytearray, launch: ProcessOptions) -> None:
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(1):
                    while not said:
                        await asyncio.sleep(0.005)
                self._ask(
                    "signal", signal.Signals(launch.stop_signal).name[3:], int(said.split()[0])
                )
                await asyncio.wait_for(status.ended.wait(), launch.grace)
        finally:
            if said:
                self._ask("signal", "KILL", int(said.split()[0]))

    def close(self) -> None:
        """The agent then ends, and its container with it."""
        os.close(self._requests)
        for pipe in self._pipes:
            pipe.close()


def _script(job: Path, argv: Sequence[str], launch: ProcessOptions) -> str:
    left_out = oversized(launch.env)
    lines = [
        f"export {name}={shlex.quote(value)}"
        for name, value in launch.env.items()
        if re.fullmatch(VARIABLE, name) and name not in left_out
    ]
    return _JOB.format(
        job=job, home=layout.HOME, exports="\n".join(lines), command=shlex.join(argv), agents=AGENTS
    )
