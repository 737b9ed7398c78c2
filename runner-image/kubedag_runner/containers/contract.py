"""What a step needs from a place that can run containers."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from kubedag_runner.errors import KubedagError
from kubedag_runner.system.processes import ProcessOptions
from kubedag_runner.values.references import expand
from kubedag_runner.values.scope import Scope
from kubedag_runner.workflow import directories
from kubedag_runner.workflow.container import Container, Mount, split_volume

READY_SECONDS = 120
_VOLUME_NAME = re.compile(r"[A-Za-z0-9][\w.-]*")


@dataclass(frozen=True, slots=True)
class ContainerRequest:
    """A container, with all its references filled in."""

    spec: Container
    mounts: list[Mount]
    env: Mapping[str, str] = field(default_factory=dict)
    run_folders: Sequence[Path] = ()
    """What the run's variables point to. It sees them at the same paths."""
    logins: Any = None
    options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """Passed to the Docker API as they are."""


class NoShellError(KubedagError):
    """The image cannot stay up to take commands."""


class RunningContainer(Protocol):
    async def execute(self, argv: Sequence[str], launch: ProcessOptions) -> int:
        """The launch's directory does not count, and its variables add to the image's."""

    async def close(self, *, has_succeeded: bool) -> None: ...


class ContainerEngine(Protocol):
    async def start(self, order: ContainerRequest) -> RunningContainer:
        """A container that waits for commands."""

    async def run_entrypoint(
        self, order: ContainerRequest, arguments: Sequence[str], launch: ProcessOptions
    ) -> int:
        """A container that does what its image says, to its end."""


def mounts_of(
    spec: Container, scope: Scope, directory: Path, process: Mapping[str, str]
) -> list[Mount]:
    """This is all that the step's directory does for a container."""
    mounts = []
    for text in spec.volumes:
        try:
            source, target, read_only = split_volume(text if ":" in text else expand(text, scope))
        except ValueError as error:
            raise KubedagError(f"container.volumes: {error}.") from None
        source, target = expand(source, scope, process), expand(target, scope)
        if not source or re.search(r"\$[{\w]", source + target) or not target.startswith("/"):
            raise KubedagError(
                f'container.volumes: "{text}" needs a variable that is not set, or a /target.'
            )
        is_named = _VOLUME_NAME.fullmatch(source)
        place = source if is_named else directories.join(directory, source, process)
        mounts.append(Mount(place, str(directories.join(Path("/"), target, {})), read_only))
    return mounts
