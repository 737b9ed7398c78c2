"""Passes an entrypoint's arguments and variables through a Secret, so that no spec shows them.

Each container gets a Secret of its own. Before Kubernetes 1.33, a kubelet may read only the Secrets
that a pod was created with. There the operator names one in advance, which the containers share.
"""

from kubedag.cluster import kinds
from kubedag.cluster.errors import ApiError
from kubedag.resources.base import Manifest
from kubedag.resources.dagrun import DAGRun
from kubedag.runs.jobs import build_secret
from kubedag.runs.mounts import SHARED_SECRET_VOLUME_NAME
from kubedag.server.routing.registry import Call
from kubedag.server.runner_api import workloads
from kubedag_runner.protocol.containers import Entrypoint


async def pass_values(
    call: Call, run: DAGRun, pod: Manifest, container: Manifest, entrypoint: Entrypoint
) -> None:
    """Store the values, and change `container` so that it runs its image's entrypoint with them."""
    arguments = workloads.as_numbered_variables(entrypoint.arguments)
    values = entrypoint.env | arguments
    container["command"] = None
    container["args"] = [f"$({variable})" for variable in arguments]
    # `env` wins over `envFrom`, but the workflow's variables must win over the pod's.
    container["env"] = [item for item in container["env"] if item["name"] not in values]
    shared_secret = find_shared_secret(pod)
    if not shared_secret:
        await workloads.ensure_secret(call, run, values)
        container["envFrom"].append({"secretRef": {"name": workloads.object_name(call, run)}})
        return
    keys = {name: f"{container['name']}.{number}" for number, name in enumerate(values)}
    await _add_to_secret(call, run, pod, shared_secret, {keys[name]: values[name] for name in keys})
    for name, key in keys.items():
        reference = {"secretKeyRef": {"name": shared_secret, "key": key}}
        container["env"].append({"name": name, "valueFrom": reference})


def find_shared_secret(pod: Manifest) -> str | None:
    for volume in pod["spec"]["volumes"]:
        if volume["name"] == SHARED_SECRET_VOLUME_NAME:
            return str(volume["secret"]["secretName"])
    return None


async def _add_to_secret(
    call: Call, run: DAGRun, pod: Manifest, name: str, values: dict[str, str]
) -> None:
    """Add keys, and remove those of the containers that have started, since 1 MiB is the limit."""
    cluster = call.backend.cluster
    try:
        await cluster.create(kinds.SECRETS, build_secret(run, name, values) | {"immutable": False})
    except ApiError as error:
        if not error.is_already_exists:
            raise
        patch = {"stringData": values, "data": dict.fromkeys(_keys_already_read(pod))}
        await cluster.patch(kinds.SECRETS, run.namespace, name, patch)


def _keys_already_read(pod: Manifest) -> list[str]:
    statuses = pod["status"].get("ephemeralContainerStatuses", [])
    started = {status["name"] for status in statuses if "waiting" not in status["state"]}
    return [
        variable["valueFrom"]["secretKeyRef"]["key"]
        for container in pod["spec"].get("ephemeralContainers", [])
        if container["name"] in started
        for variable in container.get("env", [])
        if "secretKeyRef" in variable.get("valueFrom", {})
    ]
