"""What a container can be in a run's pod. The operator and the runner both go by this.

A container is added to the pod when its step comes, as an ephemeral one. Those cannot mount a part
of a volume, and cannot be added to a pod that is being stopped. So where either is foreseen the
operator puts the container in the pod from the start, on standby, under a name that the runner
works out in the same way.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

from kubedag_runner.containers.contract import ContainerRequest
from kubedag_runner.names import digest, file_name
from kubedag_runner.workflow.container import Container, Mount

AGENTS = "/.kubedag"
"""A volume in every container, with the helper and the pipes by which the runner drives it."""
READY = f"{AGENTS}/ready"
"""The runner makes this file when the containers on standby may start."""
BUSYBOX = "/opt/kubedag/busybox"
NAMED_VOLUMES = Path("/var/lib/kubedag/volumes")
SPARE_VOLUMES = [f"/.kubedag-spare/{number}" for number in range(16)]
PULL_POLICIES = {
    "always": "Always",
    "never": "Never",
    "missing": "IfNotPresent",
    "fallback": "IfNotPresent",
}


def agent_command(name: str) -> list[str]:
    return [f"{AGENTS}/bin/sh", f"{AGENTS}/agent.sh", f"{AGENTS}/{name}"]


def unsupported_in_pod(
    spec: Container, options: Mapping[str, Mapping[str, Any]] = {}
) -> Iterator[str]:
    """What a pod cannot do, and what to use instead. A reference is judged once it is filled in."""
    if spec.exec:
        yield "exec needs a running Docker container, and a pod has none. Give an image instead."
    if (
        spec.user
        and "$" not in spec.user
        and not re.fullmatch(r"[1-9]\d{0,8}(:[1-9]\d{0,8})?", spec.user)
    ):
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
        if "$" not in port and len(set(port.partition("/")[0].split(":")[-2:])) > 1:
            yield f'ports "{port}": a pod maps no port. Use the inner one, on localhost.'
    if spec.startup == "entrypoint":
        yield (
            "`startup: entrypoint` cannot take commands in a pod. Name that program with "
            "`startup: command`."
        )
    if spec.wait_for == "healthy" or spec.restart_policy != "no":
        yield "a pod has no health check or restart policy of Docker's. Use log_pattern."
    for part, settings in options.items():
        for name in (name for name, value in settings.items() if value):
            advice = (
                "No step is privileged."
                if name.lower() == "privileged"
                else "Use runner.resources or k8s.run."
            )
            yield f"{part}.{name} is a setting of Docker's, which a pod does not take. {advice}"


def source_path(mount: Mount) -> Path:
    """A named volume lasts for the run."""
    return (
        mount.source if isinstance(mount.source, Path) else NAMED_VOLUMES / file_name(mount.source)
    )


@dataclass(frozen=True, slots=True)
class PodContainerSpec:
    """All that is fixed once a container is in the pod."""

    image: str
    pull_policy: str
    working_dir: str
    user: str
    mounts: list[tuple[str, str, bool]]
    """Each one's path in the runner's container, its path in this one, and if it is read-only."""

    @classmethod
    def of(cls, order: ContainerRequest) -> Self:
        spec = order.spec
        mounts = [(str(source_path(each)), each.target, each.read_only) for each in order.mounts]
        return cls(spec.image, PULL_POLICIES[spec.pull_policy], spec.working_dir, spec.user, mounts)

    @property
    def standby_name(self) -> str:
        return f"standby-{digest(repr(asdict(self)))[:12]}"
