"""What the runner takes from the process and the pod around it, as values that a test can set."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from kubedag_runner.clock import Clock
from kubedag_runner.engine.signals import StopController
from kubedag_runner.records.console import Console


class PodFilesystem(NamedTuple):
    """Translates between the paths that the control plane knows and those this process opens.

    In a pod the root is `/`, and the two are the same. A test lays a pod out under another root.
    """

    root: Path = Path("/")

    def local(self, pod_path: str, *names: str) -> Path:
        """Return where this process finds a path of the pod, such as one from `layout`."""
        return Path(self.root, pod_path.lstrip("/"), *names)

    def in_pod(self, local_path: str | Path) -> str:
        """Return the path by which the control plane and other pods know a local one."""
        path = Path(local_path)
        if path.is_relative_to(self.root):
            path = "/" / path.relative_to(self.root)
        return str(path)

    def mount_points(self) -> set[Path]:
        """Return the local path of every mount of the runner's container, and the root."""
        points = {self.root}
        for line in self.local("/proc/self/mountinfo").read_bytes().splitlines():
            escaped_path = line.split()[4]
            path = re.sub(rb"\\([0-7]{3})", _unescape_octal, escaped_path)
            points.add(self.local(os.fsdecode(path)))
        return points


def _unescape_octal(escape: re.Match[bytes]) -> bytes:
    return bytes([int(escape[1], 8)])


@dataclass(eq=False, repr=False)
class PodEnvironment:
    """The surroundings of a `PodRunner`. The defaults are those of a real pod."""

    filesystem: PodFilesystem = field(default_factory=PodFilesystem)
    variables: Mapping[str, str] = field(default_factory=os.environ.copy)
    """The container's environment variables, which also give the API server's address."""
    clock: Clock = field(default_factory=Clock)
    console: Console = field(default_factory=lambda: Console(stdout=1, stderr=1))
    stop_controller: StopController = field(default_factory=StopController)
