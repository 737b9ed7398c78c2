"""Runs templates in a worker process, so that a runaway one can be killed.

Custom actions are expanded when a workflow is validated, which the control plane does for every
tenant. A template or a schema's pattern can loop, or fill the memory, and Python cannot interrupt
either. So they run in a process that the kernel ends at a limit.

Each request and each response is one line of JSON. This module holds both ends: run as a program,
it is the worker.
"""

import json
import resource
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any

from kubedag_runner.errors import KubedagError

_CPU_LIMIT_SECONDS = 2
_MEMORY_LIMIT_BYTES = 512 * 1024 * 1024


class LimitExceededError(KubedagError):
    """Reports that the worker process ended during a call, as it does at a limit."""


class _WorkerClient:
    """Sends one call at a time to the worker process, and starts a new one when it has ended."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()

    def call(self, function: str, *arguments: Any) -> Any:
        """Call the function of this name in `rendering`, and return its result."""
        request = json.dumps([function, arguments]).encode() + b"\n"
        with self._lock:
            response = self._exchange(request)
        error, result = json.loads(response)
        if error:
            raise KubedagError(error)
        return result

    def _exchange(self, request: bytes) -> bytes:
        process = self._ensure_started()
        assert process.stdin is not None
        assert process.stdout is not None
        with suppress(BrokenPipeError):
            process.stdin.write(request)
            process.stdin.flush()
        response: bytes = process.stdout.readline()
        if not response:
            process.wait()
            raise LimitExceededError(
                f"the template or its schema passed the limit of {_CPU_LIMIT_SECONDS} s or 512 MiB."
            )
        return response

    def _ensure_started(self) -> "subprocess.Popen[bytes]":
        if not self._process or self._process.poll() is not None:
            self._process = subprocess.Popen(
                [sys.executable, "-Im", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
        return self._process


call = _WorkerClient().call


def _serve() -> None:
    """Answer requests from stdin until it closes."""
    # The imports come before the timer, so that they do not count against the first call.
    try:
        from kubedag_runner.templates import rendering
    except ImportError as error:
        _refuse_requests(
            f"Go templates need the Python package gotpl, which cannot be loaded: {error}. "
            f"Install it with `{sys.executable} -m pip install gotpl==0.1.0`."
        )
        return

    with suppress(ValueError):  # macOS has no such limit.
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_LIMIT_BYTES, _MEMORY_LIMIT_BYTES))
    for request in sys.stdin:
        # Nothing handles this timer's signal, so it kills the process.
        signal.setitimer(signal.ITIMER_PROF, _CPU_LIMIT_SECONDS)
        function, arguments = json.loads(request)
        try:
            result = getattr(rendering, function)(*arguments)
        except KubedagError as error:
            _respond(error=str(error))
        else:
            _respond(result=result)


def _refuse_requests(message: str) -> None:
    """Answer every request with an error. An exit would look like an exceeded limit."""
    for _request in sys.stdin:
        _respond(error=message)


def _respond(*, error: str | None = None, result: Any = None) -> None:
    print(json.dumps([error, result]), flush=True)


if __name__ == "__main__":
    _serve()
