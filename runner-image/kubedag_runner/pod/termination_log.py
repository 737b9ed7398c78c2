"""Writes the file that the kubelet copies to the pod's status, however the runner ends."""

import json
from contextlib import suppress
from itertools import islice

from kubedag_runner.pod import layout
from kubedag_runner.pod.environment import PodFilesystem
from kubedag_runner.records.record import Phase, StepRecord

_MAX_MESSAGE_LENGTH = 600
_MAX_STEPS = 5
_MAX_STEP_NAME_LENGTH = 100


class TerminationLog:
    """Names the running steps while the run goes on, and holds its result at the end.

    On cgroup v2 a step that runs out of memory takes the runner with it, and only this names it.
    """

    def __init__(self, filesystem: PodFilesystem) -> None:
        self._path = filesystem.local(layout.TERMINATION_LOG)
        self._running_steps: dict[str, None] = {}

    def note_step(self, label: str, step: StepRecord) -> None:
        if step.phase is Phase.RUNNING:
            self._running_steps[label] = None
        else:
            self._running_steps.pop(label, None)
        newest = islice(reversed(self._running_steps), _MAX_STEPS)
        self._write({"running": [name[:_MAX_STEP_NAME_LENGTH] for name in newest]})

    def write_result(self, phase: Phase, reason: str, message: str) -> None:
        """Leave the result, so that it survives a failed patch of the run's status."""
        self._write({"phase": phase, "reason": reason, "message": message[:_MAX_MESSAGE_LENGTH]})

    def _write(self, content: object) -> None:
        # It is never emptied first, because ext4 would then flush it at each close.
        with suppress(OSError), self._path.open("r+b", buffering=0) as log:
            log.write(json.dumps(content).encode())
            log.truncate()
