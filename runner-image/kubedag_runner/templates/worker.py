"""Keeps templates at arm's length.

Custom actions are expanded when a workflow is checked, which the control plane does for every
tenant. A template or a schema's pattern can loop, or fill the memory, and Python cannot interrupt
either. So they run in this process, which the kernel ends at a limit.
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

CPU_SECONDS = 2
_MEMORY = 512 * 1024 * 1024


class _Worker:
    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._turn = threading.Lock()

    def call(self, function: str, *arguments: Any) -> Any:
        """One of those in `rendering`."""
        with self._turn:
            if not self._process or self._process.poll() is not None:
                pipes: Any = {
                    "stdin": subprocess.PIPE,
                    "stdout": subprocess.PIPE,
                    "stderr": subprocess.DEVNULL,
                }
                self._process = subprocess.Popen(
                    [sys.executable, "-Im", __name__], start_new_session=True, **pipes
                )
            assert self._process.stdin is not None
            assert self._process.stdout is not None
            with suppress(BrokenPipeError):
                self._process.stdin.write(json.dumps([function, arguments]).encode() + b"\n")
                self._process.stdin.flush()
            if not (line := self._process.stdout.readline()):
                self._process.wait()
                raise KubedagError(
                    f"the template or its schema passed the limit of {CPU_SECONDS} s or 512 MiB."
                )
        error, result = json.loads(line)
        if error:
            raise KubedagError(error)
        return result


call = _Worker().call


def _serve() -> None:
    from kubedag_runner.templates import rendering
    from kubedag_runner.workflow import schemas  # noqa: F401  Not on the first call's time.

    with suppress(ValueError):  # macOS has no such limit.
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY, _MEMORY))
    for line in sys.stdin:
        signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
        function, arguments = json.loads(line)
        try:
            answer: tuple[str | None, Any] = None, getattr(rendering, function)(*arguments)
        except KubedagError as error:
            answer = str(error), None
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    _serve()
