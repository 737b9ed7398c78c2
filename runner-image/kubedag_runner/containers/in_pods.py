"""What a step's container can be in a run's pod. The operator and the runner both rely on this.

A container is added to the pod as an ephemeral container when its step starts. An ephemeral
container cannot mount a `subPath`, and cannot be added to a pod that is being stopped. Where the
operator foresees either, it puts the container in the pod from the start, on standby, under a name
that the runner computes in the same way.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from kubedag_runner.containers.contract import ContainerRequest
from kubedag_runner.names import digest, to_path_segment
from kubedag_runner.workflow.container import Container, Mount

AGENT_VOLUME = "/.kubedag"
"""A volume in every container, with the agent and the pipes through which the runner drives it."""
READY_FILE = f"{AGENT_VOLUME}/ready"
"""The runner creates this file when the standby containers may start."""
BUSYBOX = "/opt/kubedag/busybox"
SPARE_VOLUMES = [f"/.kubedag-spare/{number}" for number in range(16)]
"""Empty volumes. The runner copies a directory to one for a container that cannot mount it."""

_NAMED_VOLUMES = Path("/var/lib/kubedag/volumes")
_PULL_POLICIES = {
    "always": "Always",
    "never": "Never",
    "missing": "IfNotPresent",
    "fallback": "IfNotPresent",
}
_NON_ROOT_USER = r"[1-9]\d{0,8}(:[1-9]\d{0,8})?"


class ContainerMount(NamedTuple):
    """A path of the runner's container that a step's container sees too."""

    source: str
    """The path in the runner's container."""
    target: str
    """The path in the step's container."""
    read_only: bool


@dataclass(frozen=True, slots=True)
class PodContainerSpec:
    """All that cannot change once a container is in the pod."""

    image: str
    pull_policy: str
    working_dir: str
    user: str
    mounts: list[ContainerMount]

    @classmethod
    def from_request(cls, request: ContainerRequest) -> Self:
        mounts = [
            ContainerMount(str(_source_path(mount)), mount.target, mount.read_only)
            for mount in request.mounts
        ]
        spec = request.spec
        return cls(
            spec.image, _PULL_POLICIES[spec.pull_policy], spec.working_dir, spec.user, mounts
        )

    @property
    def standby_name(self) -> str:
        """The name of this container on standby. Every release must compute the same one."""
        identity = {
            "image": self.image,
            "pull_policy": self.pull_policy,
            "working_dir": self.working_dir,
            "user": self.user,
            "mounts": [tuple(mount) for mount in self.mounts],
        }
        return f"standby-{digest(repr(identity))[:12]}"


def _source_path(mount: Mount) -> Path:
    """Return where a mount's files are. A named volume is a directory that lasts for the run."""
    if isinstance(mount.source, Path):
        return mount.source
    return _NAMED_VOLUMES / to_path_segment(mount.source)


def agent_command(name: str) -> list[str]:
    """Return the command of the container `name`, which waits for the runner's commands."""
    return [f"{AGENT_VOLUME}/bin/sh", f"{AGENT_VOLUME}/agent.sh", f"{AGENT_VOLUME}/{name}"]


def unsupported_in_pod(
    spec: Container, options: Mapping[str, Mapping[str, Any]] = {}
) -> Iterator[str]:
    """Yield a message for each setting that a pod cannot honour, with what to use instead.

    A value that still holds a reference passes here, and is checked once it is filled in.
    """
    if spec.exec:
        yield "exec needs a running Docker container, and a pod has none. Give an image instead."
    has_known_user = spec.user and "$" not in spec.user
    if has_known_user and not re.fullmatch(_NON_ROOT_USER, spec.user):
        yield (
            f'user "{spec.user}": in a pod a step is never root, and a user is a number. Leave '
            "it out."
        )
    if spec.network not in ("", "bridge") and "$" not in spec.network:
        yield (
            f'network "{spec.network}": the containers of a pod share its network. Leave it '
            "out, and use localhost."
        )
    for port in spec.ports:
        if "$" not in port and _maps_to_another_port(port):
            yield f'ports "{port}": a pod maps no port. Use the inner one, on localhost.'
    if spec.startup == "entrypoint":
        yield (
            "`startup: entrypoint` cannot take commands in a pod. Name that program with "
            "`startup: command`."
        )
    if spec.wait_for == "healthy" or spec.restart_policy != "no":
        yield "a pod has no health check or restart policy of Docker's. Use log_pattern."
    yield from _unsupported_docker_options(options)


def _maps_to_another_port(port: str) -> bool:
    """Return whether the two ports in Docker's `[address:][outer:]inner[/protocol]` differ."""
    numbers = port.partition("/")[0].split(":")[-2:]
    return len(set(numbers)) > 1


def _unsupported_docker_options(options: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    for section, settings in options.items():
        for name, value in settings.items():
            if not value:
                continue
            if name.lower() == "privileged":
                advice = "No step is privileged."
            else:
                advice = "Use runner.resources or k8s.run."
            yield f"{section}.{name} is a setting of Docker's, which a pod does not take. {advice}"
