"""Runs the agent's commands: in a pod of the namespace that has no token, no key and no network."""

import asyncio
import base64
import gzip
import json
import secrets
from contextlib import suppress
from datetime import timedelta

from kubedag.cluster import kinds
from kubedag.cluster.client import ApiError
from kubedag.resources.base import GROUP, MANAGED_BY, Manifest
from kubedag.resources.dag import DAG
from kubedag.resources.manifests import in_reading_order, to_yaml
from kubedag.resources.namespace import RUNNER_ACCOUNT
from kubedag.resources.texts import NOT_IN_A_FILE
from kubedag.runs.containers import literal
from kubedag.runs.pods import CONTAINER_SECURITY, POD_SECURITY, placement
from kubedag.runs.workloads import state_of
from kubedag.server.backend import Backend
from kubedag.server.http.errors import HttpError
from kubedag.settings import RunnerSettings

LABEL = f"{GROUP}/agent"
_SECONDS = 60
_SECONDS_TO_START = 120
_MOST_OUTPUT = 24_000
_MOST_PACKED = 900 * 1024
_UNPACK = """
import gzip, json, pathlib
for name, text in json.load(gzip.open("/input/files")).items():
    (path := pathlib.Path(name)).parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    path.chmod(0o755 if text.startswith("#!") else 0o644)
"""
_SCRIPT = f"""
/opt/kubedag/bin/python -c '{_UNPACK}'
timeout -s KILL {_SECONDS} bash -o pipefail -c 'bash /input/command 2>&1 | head -c {_MOST_OUTPUT}' &
wait $! 2> /dev/null; code=$?
[ $code != 137 ] || echo "[Killed: it passed {_SECONDS} seconds, or its memory.]"
[ $code != 141 ] || echo "[Ended: it printed more than {_MOST_OUTPUT} bytes.]"
exit $code
"""


def _files(dags: list[DAG], base: Manifest | None) -> bytes:
    files = {".base.yaml": to_yaml(base or {})}
    for dag in dags:
        spec = in_reading_order({k: v for k, v in dag.spec.items() if k not in NOT_IN_A_FILE})
        documents = [spec, *(spec.pop("dags", None) or [])]
        files[f"{dag.name}.yaml"] = "---\n".join(map(to_yaml, documents))
        files |= {
            f"{dag.name}.files/{n}": text for n, text in (dag.spec.get("files") or {}).items()
        }
    packed = gzip.compress(json.dumps(files).encode())
    if len(packed) > _MOST_PACKED:
        raise HttpError(
            413, "The namespace's DAGs pass the limit of 900 KiB, compressed. Use `read`."
        )
    return packed


def build_job(metadata: Manifest, settings: RunnerSettings) -> Manifest:
    name, room = metadata["name"], {"emptyDir": {"sizeLimit": "256Mi"}}
    volumes = {"input": {"configMap": {"name": name}}, "workspace": room, "tmp": room}
    container = {
        "name": "command",
        "image": settings.image,
        "imagePullPolicy": settings.image_pull_policy,
        "command": ["bash", "-c", literal(_SCRIPT)],
        "workingDir": "/workspace",
        "env": [
            {"name": "HOME", "value": "/tmp"},
            {"name": "KUBEDAG_BASE_CONFIG", "value": "/workspace/.base.yaml"},
        ],
        "resources": {
            "requests": {"cpu": "50m", "memory": "64Mi"},
            "limits": {"cpu": "1", "memory": "512Mi"},
        },
        "securityContext": CONTAINER_SECURITY,
        "volumeMounts": [{"name": each, "mountPath": f"/{each}"} for each in volumes],
    }
    pod = {
        "restartPolicy": "Never",
        "serviceAccountName": RUNNER_ACCOUNT,
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "terminationGracePeriodSeconds": 0,
        "securityContext": POD_SECURITY | settings.pod_security_context,
        "imagePullSecrets": settings.image_pull_secrets,
        "containers": [container],
        "volumes": [{"name": each} | source for each, source in volumes.items()],
        **placement(metadata["namespace"], {}),
    }
    spec = {
        "suspend": True,
        "backoffLimit": 0,
        "activeDeadlineSeconds": _SECONDS_TO_START + _SECONDS,
        "ttlSecondsAfterFinished": 60,
        "template": {"metadata": {"labels": metadata["labels"]}, "spec": pod},
    }
    return {"apiVersion": "batch/v1", "kind": "Job", "metadata": metadata, "spec": spec}


async def run(backend: Backend, namespace: str, command: str) -> tuple[int, str]:
    """Its exit code and its output."""
    cluster, tenant, name = (
        backend.cluster,
        backend.tenant(namespace),
        f"kubedag-agent-{secrets.token_hex(6)}",
    )
    files = await asyncio.to_thread(
        _files, backend.dags.list_in(namespace), tenant.base_data if tenant else None
    )
    metadata = {"name": name, "namespace": namespace, "labels": MANAGED_BY | {LABEL: name}}
    try:
        job = await cluster.create(kinds.JOBS, build_job(metadata, backend.settings.runner))
        owner = {
            "apiVersion": "batch/v1",
            "kind": "Job",
            "name": name,
            "uid": job["metadata"]["uid"],
        }
        owned = {"metadata": metadata | {"ownerReferences": [owner]}}
        closed = {
            "podSelector": {"matchLabels": {LABEL: name}},
            "policyTypes": ["Ingress", "Egress"],
        }
        await cluster.create(kinds.NETWORK_POLICIES, owned | {"spec": closed})
        # The command is not in the pod's spec, which every viewer can read.
        inputs = {"files": files, "command": command.encode(errors="replace")}
        data = {key: base64.b64encode(value).decode() for key, value in inputs.items()}
        await cluster.create(kinds.CONFIG_MAPS, owned | {"binaryData": data, "immutable": True})
        await cluster.patch(kinds.JOBS, namespace, name, {"spec": {"suspend": False}})
        return await _result(backend, namespace, name)
    finally:
        with suppress(ApiError):
            await asyncio.shield(cluster.delete(kinds.JOBS, namespace, name))


async def _result(backend: Backend, namespace: str, name: str) -> tuple[int, str]:
    clock, cluster = asyncio.get_running_loop().time, backend.cluster
    started = clock()
    while (waited := clock() - started) < _SECONDS_TO_START + _SECONDS:
        for pod in (
            await cluster.request(
                "GET", kinds.PODS.path(namespace), labelSelector=f"{LABEL}={name}"
            )
        )["items"] or []:
            state = state_of(pod, "command", timedelta(seconds=waited), backend.settings.runner)
            if state.failure:
                raise HttpError(503, state.failure)
            if state.exit_code is not None:
                log = kinds.PODS.path(namespace, pod["metadata"]["name"], "log")
                chunks = [
                    each
                    async for each in cluster.stream_bytes(
                        log, {}, {"limitBytes": _MOST_OUTPUT + 200}
                    )
                ]
                return state.exit_code, b"".join(chunks).decode(errors="replace")
        await asyncio.sleep(0.25)
    raise HttpError(503, "The command's pod did not start in time. Is a quota used up?")
