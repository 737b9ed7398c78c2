"""Declares what a step needs from a back end that runs containers."""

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

READY_TIMEOUT_SECONDS = 120
"""How long a container may take to become ready."""
_VOLUME_NAME = re.compile(r"[A-Za-z0-9][\w.-]*")
_UNEXPANDED_REFERENCE = r"\$[{\w]"


@dataclass(frozen=True, slots=True)
class ContainerRequest:
    """A container to start, with all its references expanded."""

    spec: Container
    mounts: list[Mount]
    env: Mapping[str, str] = field(default_factory=dict)
    run_folders: Sequence[Path] = ()
    """The folders that the run's variables point into. The container has them at the same paths."""
    logins: Any = None
    """The DAG's `registry_auths`: a mapping, or JSON text."""
    options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """The `container`, `host` and `network` of `docker.run`, for the Docker API as they are."""


class NoShellError(KubedagError):
    """The image has no `sh`, so its container cannot stay up to take commands."""


class RunningContainer(Protocol):
    """A container that is up, and in which commands can be run."""

    @property
    def has_died(self) -> bool:
        """Whether it is known to take no more commands, so that another must be started."""

    async def execute(self, argv: Sequence[str], options: ProcessOptions) -> int:
        """Run a command in the container, and return its exit code.

        `options.directory` is not used, and `options.env` adds to the image's variables.
        """

    async def close(self, *, has_succeeded: bool) -> None:
        """Stop using the container. `keep_container` keeps it only after a success."""


class ContainerEngine(Protocol):
    """A back end that starts containers."""

    async def start(self, request: ContainerRequest) -> RunningContainer:
        """Start a container that waits for commands."""

    async def run_entrypoint(
        self, request: ContainerRequest, arguments: Sequence[str], options: ProcessOptions
    ) -> int:
        """Run an image's own entrypoint to its end, and return its exit code."""


def resolve_mounts(
    spec: Container, scope: Scope, directory: Path, process_env: Mapping[str, str]
) -> list[Mount]:
    """Resolve a container's `volumes`.

    A relative source starts at the step's directory, which has no other effect on a container.
    """
    return [_resolve_mount(volume, scope, directory, process_env) for volume in spec.volumes]


def _resolve_mount(
    volume: str, scope: Scope, directory: Path, process_env: Mapping[str, str]
) -> Mount:
    # A volume is split before it is expanded, unless all of it comes from a reference.
    text = volume if ":" in volume else expand(volume, scope)
    try:
        source, target, read_only = split_volume(text)
    except ValueError as error:
        raise KubedagError(f"container.volumes: {error}.") from None
    source = expand(source, scope, process_env)
    target = expand(target, scope)

    has_unset_variable = not source or re.search(_UNEXPANDED_REFERENCE, source + target)
    if has_unset_variable or not target.startswith("/"):
        raise KubedagError(
            f'container.volumes: "{volume}" needs a variable that is not set, or a /target.'
        )
    is_named_volume = _VOLUME_NAME.fullmatch(source)
    name_or_path = source if is_named_volume else directories.join(directory, source, process_env)
    normalized_target = directories.join(Path("/"), target, {})
    return Mount(name_or_path, str(normalized_target), read_only)
