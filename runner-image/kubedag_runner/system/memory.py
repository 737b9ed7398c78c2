"""Tells a step that the kernel killed for lack of memory from one that failed by itself."""

import re
import signal
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from kubedag_runner.errors import StepFailed, StepReason

OOM_COUNTER_FILES = ("/sys/fs/cgroup/memory.events", "/sys/fs/cgroup/memory/memory.oom_control")
"""Where cgroup v2 and cgroup v1 count the processes that were killed for lack of memory."""
EXIT_CODE_KILLED = 128 + signal.SIGKILL
RAISE_THE_LIMIT = "Raise runner.resources.limits.memory."


def count_oom_kills(locate: Callable[[str], Path]) -> int:
    """Ask the cgroup, because Kubernetes does not notice a kill that the container survives."""
    for path in OOM_COUNTER_FILES:
        with suppress(OSError):
            match = re.search(rb"^oom_kill (\d+)", locate(path).read_bytes(), re.MULTILINE)
            return int(match[1]) if match else 0
    return 0


def out_of_memory(exit_code: int, advice: str = RAISE_THE_LIMIT) -> StepFailed:
    return StepFailed(f"out of memory. {advice}", exit_code, reason=StepReason.OUT_OF_MEMORY)


def explain_oom_kill(failure: StepFailed) -> StepFailed:
    """Restate the failure of a step during which the kernel killed some process of its container.

    That may have been another step's process, so it is the cause only if this one was killed too.
    """
    if failure.exit_code == EXIT_CODE_KILLED:
        return out_of_memory(failure.exit_code)
    return StepFailed(f"{failure} (a process ran out of memory meanwhile)", failure.exit_code)
