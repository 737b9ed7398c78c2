"""Runs one command in a process group of its own.

A command is over when its first process is. Whatever it left in the background may go on, so that
one step can start a server for the next, and its output is still read. Cancelling ends the whole
group: first by the stop signal, then by SIGKILL.

asyncio's subprocess support is not used: before Python 3.12 it starts a thread for each process,
and it waits for the pipes to close, which a background process can put off for ever.
"""

import asyncio
import os
import resource
import signal
import subprocess
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from kubedag_runner.errors import StepFailed

Sink = Callable[[bytes], None]

_READ_SIZE = 256 * 1024
_READS_AFTER_EXIT = 32
_DESCRIPTORS_PER_PROCESS = 10
# Linux refuses a single variable above 128 KiB, and a whole environment above about 2 MiB.
_MAX_VARIABLE = 120 * 1024
_MAX_ENVIRONMENT = 900 * 1024


@dataclass(frozen=True, slots=True)
class ProcessOptions:
    """Where a command runs, where its output goes, and how it is stopped."""

    directory: Path
    env: Mapping[str, str]
    stdout: Sink
    stderr: Sink
    stop_signal: int = signal.SIGTERM
    grace: float = 5

    def silent(self) -> "ProcessOptions":
        return replace(self, stdout=discard, stderr=discard)


def discard(_data: bytes) -> None:
    pass


def oversized(env: Mapping[str, str]) -> list[str]:
    """The variables that must be left out for a process to start."""
    if sum(map(len, env.values())) * 4 < _MAX_VARIABLE:
        return []
    sizes = {name: len(value.encode(errors="replace")) for name, value in env.items()}
    total, names = sum(sizes.values()), []
    for name in sorted(sizes, key=sizes.__getitem__, reverse=True):
        if sizes[name] > _MAX_VARIABLE or total > _MAX_ENVIRONMENT:
            names.append(name)
            total -= sizes[name]
    return names


async def run_process(argv: Sequence[str], launch: ProcessOptions) -> int:
    """The exit code, or 128 plus the signal that ended the command."""
    async with _slots(asyncio.get_running_loop()):
        process, pipes = _start(argv, launch)
        try:
            await _exited(process)
        except asyncio.CancelledError:
            await _end_group(process, launch)
            raise
        finally:
            for pipe in pipes:
                pipe.drain()
    for pipe in pipes:
        if pipe.error:
            raise StepFailed(f"The step's output cannot be written: {pipe.error.strerror}.")
    return process.returncode if process.returncode >= 0 else 128 - process.returncode


@cache
def _slots(_loop: asyncio.AbstractEventLoop) -> asyncio.Semaphore:
    """Makes a very wide graph wait, where it would otherwise run out of file descriptors."""
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return asyncio.Semaphore(max(8, limit // _DESCRIPTORS_PER_PROCESS) if limit > 0 else 10_000)


class Pipe:
    """Hands what comes from a descriptor to a sink, and closes the descriptor at its end."""

    def __init__(self, descriptor: int, sink: Sink) -> None:
        self._descriptor, self._sink = descriptor, sink
        self.ended = asyncio.Event()
        self.error: OSError | None = None
        os.set_blocking(descriptor, False)
        asyncio.get_running_loop().add_reader(descriptor, self._read)

    def _read(self) -> bool:
        try:
            data = os.read(self._descriptor, _READ_SIZE)
        except BlockingIOError:
            return False
        try:
            if data:
                self._sink(data)
                return True
        except OSError as error:
            self.error = error
        self.close()
        return False

    def close(self) -> None:
        if not self.ended.is_set():
            asyncio.get_running_loop().remove_reader(self._descriptor)
            os.close(self._descriptor)
            self.ended.set()

    def drain(self) -> None:
        for _ in range(_READS_AFTER_EXIT):
            if self.ended.is_set() or not self._read():
                return


def _start(
    argv: Sequence[str], launch: ProcessOptions
) -> tuple["subprocess.Popen[bytes]", list[Pipe]]:
    left_out = oversized(launch.env)
    env = {_encoded(k): _encoded(v) for k, v in launch.env.items() if k not in left_out}
    (out_read, out_write), (err_read, err_write) = os.pipe(), os.pipe()
    try:
        process = subprocess.Popen(
            list(map(_encoded, argv)),
            cwd=launch.directory,
            env=env,
            stdin=subprocess.DEVNULL,
            stdout=out_write,
            stderr=err_write,
            start_new_session=True,
        )
    except (OSError, ValueError) as error:
        os.close(out_read)
        os.close(err_read)
        cause = error.strerror if isinstance(error, OSError) else error
        code = 127 if isinstance(error, FileNotFoundError) else 126
        raise StepFailed(f"Cannot start {argv[0]} in {launch.directory}: {cause}.", code) from None
    finally:
        os.close(out_write)
        os.close(err_write)
    return process, [Pipe(out_read, launch.stdout), Pipe(err_read, launch.stderr)]


def _encoded(text: str) -> bytes:
    """As the workflow's file has it, whatever the locale."""
    return text.encode(errors="surrogateescape")


async def _exited(process: "subprocess.Popen[bytes]") -> None:
    loop = asyncio.get_running_loop()
    try:
        descriptor = os.pidfd_open(process.pid)
    except (AttributeError, OSError):
        # macOS and some sandboxes have no pidfd.
        pause = 0.001
        while process.poll() is None:
            await asyncio.sleep(pause)
            pause = min(pause * 1.5, 0.05)
        return
    exited = asyncio.Event()
    loop.add_reader(descriptor, exited.set)
    try:
        await exited.wait()
    finally:
        loop.remove_reader(descriptor)
        os.close(descriptor)
    process.wait()


async def _end_group(process: "subprocess.Popen[bytes]", launch: ProcessOptions) -> None:
    try:
        with suppress(TimeoutError, ProcessLookupError, PermissionError):
            os.killpg(process.pid, launch.stop_signal)
            async with asyncio.timeout(launch.grace):
                while True:
                    await asyncio.sleep(0.01)
                    process.poll()
                    os.killpg(process.pid, 0)
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
