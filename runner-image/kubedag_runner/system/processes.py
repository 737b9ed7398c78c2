"""Runs one command in a process group of its own.

A command has finished when its first process has exited and its output has ended. A background
process that holds the output open is waited for only briefly, and then keeps running, so that one
step can start a server for the next. Its output is still read. Cancelling ends the whole group:
first with the stop signal, then with SIGKILL.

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
from kubedag_runner.values.text import to_bytes

Sink = Callable[[bytes], None]
"""Receives each chunk of a command's output."""

_OUTPUT_WAIT_SECONDS = 3
_DEADLINE_MARGIN_SECONDS = 0.2
_READ_SIZE_BYTES = 256 * 1024
_MAX_READS_AFTER_EXIT = 32
_DESCRIPTORS_PER_PROCESS = 10
# Linux refuses a single variable above 128 KiB, and a whole environment above about 2 MiB.
_MAX_VARIABLE_BYTES = 127 * 1024
_MAX_ENVIRONMENT_BYTES = 900 * 1024


@dataclass(frozen=True, slots=True)
class ProcessOptions:
    """Says where a command runs, where its output goes, and how it is stopped."""

    directory: Path
    env: Mapping[str, str]
    stdout: Sink
    stderr: Sink
    stop_signal: int = signal.SIGTERM
    grace: float = 5
    """The seconds between the stop signal and SIGKILL."""
    deadline: float | None = None
    """When the step's timeout expires, on the event loop's clock."""

    def silent(self) -> "ProcessOptions":
        """Return the same options with all output discarded."""
        return replace(self, stdout=discard, stderr=discard)


def discard(_data: bytes) -> None:
    """Drop a chunk of output."""


def find_oversized_variables(env: Mapping[str, str]) -> list[str]:
    """Return the names of the variables that must be left out for a process to start."""
    # A character takes at most four bytes, so most environments need not be encoded.
    if sum(map(len, env.values())) * 4 < _MAX_VARIABLE_BYTES:
        return []
    sizes = {name: len(value.encode(errors="replace")) for name, value in env.items()}
    total_bytes = sum(sizes.values())
    names = []
    for name in sorted(sizes, key=lambda name: sizes[name], reverse=True):
        if sizes[name] > _MAX_VARIABLE_BYTES or total_bytes > _MAX_ENVIRONMENT_BYTES:
            names.append(name)
            total_bytes -= sizes[name]
    return names


async def run_process(argv: Sequence[str], options: ProcessOptions) -> int:
    """Run a command, and return its exit code or 128 plus the signal that ended it."""
    async with _process_semaphore(asyncio.get_running_loop()):
        process, pipes = _start(argv, options)
        try:
            await _wait_for_exit(process)
            await wait_for_end_of_output(pipes, options)
        except asyncio.CancelledError:
            await _terminate_group(process, options)
            raise
        finally:
            for pipe in pipes:
                pipe.drain()
    for pipe in pipes:
        pipe.raise_if_failed()
    return to_exit_code(process.returncode)


def to_exit_code(returncode: int) -> int:
    """Convert Python's negative code for a signal to a shell's, which is 128 plus the signal."""
    return returncode if returncode >= 0 else 128 - returncode


@cache
def _process_semaphore(_loop: asyncio.AbstractEventLoop) -> asyncio.Semaphore:
    """Return the loop's limit on processes, so that a wide graph does not exhaust descriptors."""
    descriptor_limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    is_unlimited = descriptor_limit <= 0
    if is_unlimited:
        return asyncio.Semaphore(10_000)
    return asyncio.Semaphore(max(8, descriptor_limit // _DESCRIPTORS_PER_PROCESS))


class Pipe:
    """Forwards what is read from a descriptor to a sink, and closes the descriptor at EOF."""

    def __init__(self, descriptor: int, sink: Sink) -> None:
        self._descriptor = descriptor
        self._sink = sink
        self.ended = asyncio.Event()
        self._error: Exception | None = None
        os.set_blocking(descriptor, False)
        asyncio.get_running_loop().add_reader(descriptor, self._read)

    def _read(self) -> bool:
        """Forward one chunk, and return whether there may be more to read at once."""
        try:
            data = os.read(self._descriptor, _READ_SIZE_BYTES)
        except BlockingIOError:
            return False
        try:
            if data:
                self._sink(data)
                return True
        except Exception as error:
            self._error = error
        self.close()
        return False

    def close(self) -> None:
        """Stop reading and close the descriptor, unless that is already done."""
        if not self.ended.is_set():
            asyncio.get_running_loop().remove_reader(self._descriptor)
            os.close(self._descriptor)
            self.ended.set()

    def raise_if_failed(self) -> None:
        """Raise the error, if any, with which the sink refused the output."""
        if isinstance(self._error, OSError):
            raise StepFailed(f"The step's output cannot be written: {self._error.strerror}.")
        if self._error:
            raise self._error

    def drain(self) -> None:
        """Forward what is already buffered. The reads are limited, since a writer may go on."""
        for _ in range(_MAX_READS_AFTER_EXIT):
            if self.ended.is_set() or not self._read():
                return


async def wait_for_end_of_output(pipes: Sequence[Pipe], options: ProcessOptions) -> None:
    """After a command's exit, wait briefly for a process such as `tee` that still has output.

    The wait ends before the step's timeout, since the command itself has finished in time.
    """
    for pipe in pipes:
        pipe.drain()
    open_pipes = [pipe for pipe in pipes if not pipe.ended.is_set()]
    if not open_pipes or options.stdout is discard:
        return
    until = asyncio.get_running_loop().time() + _OUTPUT_WAIT_SECONDS
    if options.deadline:
        until = min(until, options.deadline - _DEADLINE_MARGIN_SECONDS)
    with suppress(TimeoutError):
        async with asyncio.timeout_at(until):
            for pipe in open_pipes:
                await pipe.ended.wait()


def _start(
    argv: Sequence[str], options: ProcessOptions
) -> tuple["subprocess.Popen[bytes]", list[Pipe]]:
    omitted = find_oversized_variables(options.env)
    env = {
        to_bytes(name): to_bytes(value)
        for name, value in options.env.items()
        if name not in omitted
    }
    stdout_reader, stdout_writer = os.pipe()
    stderr_reader, stderr_writer = os.pipe()
    try:
        process = subprocess.Popen(
            list(map(to_bytes, argv)),
            cwd=options.directory,
            env=env,
            stdin=subprocess.DEVNULL,
            stdout=stdout_writer,
            stderr=stderr_writer,
            start_new_session=True,
        )
    except (OSError, ValueError) as error:
        os.close(stdout_reader)
        os.close(stderr_reader)
        cause = error.strerror if isinstance(error, OSError) else error
        # A shell uses the same codes: 127 for "not found" and 126 for "cannot execute".
        exit_code = 127 if isinstance(error, FileNotFoundError) else 126
        message = f"Cannot start {argv[0]} in {options.directory}: {cause}."
        raise StepFailed(message, exit_code) from None
    finally:
        os.close(stdout_writer)
        os.close(stderr_writer)
    return process, [Pipe(stdout_reader, options.stdout), Pipe(stderr_reader, options.stderr)]


async def _wait_for_exit(process: "subprocess.Popen[bytes]") -> None:
    loop = asyncio.get_running_loop()
    try:
        descriptor = os.pidfd_open(process.pid)
    except (AttributeError, OSError):
        # macOS and some sandboxes have no pidfd, so poll there.
        interval_seconds = 0.001
        while process.poll() is None:
            await asyncio.sleep(interval_seconds)
            interval_seconds = min(interval_seconds * 1.5, 0.05)
        return
    exited = asyncio.Event()
    loop.add_reader(descriptor, exited.set)
    try:
        await exited.wait()
    finally:
        loop.remove_reader(descriptor)
        os.close(descriptor)
    process.wait()


async def _terminate_group(process: "subprocess.Popen[bytes]", options: ProcessOptions) -> None:
    """Send the stop signal to the process group, and SIGKILL after the grace period."""
    try:
        with suppress(TimeoutError, ProcessLookupError, PermissionError):
            os.killpg(process.pid, options.stop_signal)
            async with asyncio.timeout(options.grace):
                while True:
                    await asyncio.sleep(0.01)
                    process.poll()  # Reap the leader, or its zombie would keep the group alive.
                    os.killpg(process.pid, 0)  # This raises once the group is empty.
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
