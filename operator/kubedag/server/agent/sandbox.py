"""Runs the agent's commands, each in a Job whose pod has no token, no key and no network."""

import asyncio
import base64
import gzip
import json
import secrets
from contextlib import suppress
from datetime import timedelta
from typing import NamedTuple

from kubedag.cluster import kinds
from kubedag.cluster.client import KubernetesClient
from kubedag.cluster.errors import ApiError
from kubedag.cluster.events import find_latest_warning
from kubedag.resources.base import GROUP, MANAGED_BY, Manifest
from kubedag.resources.dag import DAG
from kubedag.resources.pod_defaults import PodDefaults
from kubedag.resources.spec_text import RESOURCE_ONLY_FIELDS
from kubedag.resources.yaml_writer import sort_keys_for_reading, to_yaml
from kubedag.runs.pod_template import ContainerKind, PodTemplate, escape_variables
from kubedag.runs.workloads import container_state
from kubedag.server.backend import Backend
from kubedag.server.http.errors import HttpError
from kubedag.settings import RunnerSettings

_JOB_LABEL = f"{GROUP}/agent"
_CONTAINER = "command"
_COMMAND_TIMEOUT_SECONDS = 60
_START_TIMEOUT_SECONDS = 120
_DEADLINE_SECONDS = _START_TIMEOUT_SECONDS + _COMMAND_TIMEOUT_SECONDS
_POLL_SECONDS = 0.25
_MAX_OUTPUT_BYTES = 24_000
_MAX_LOG_BYTES = _MAX_OUTPUT_BYTES + 200
"""Leaves room for the line that says why the command was ended."""
_MAX_PACKED_BYTES = 900 * 1024
"""The files travel in a ConfigMap, which holds 1 MiB."""
_UNPACK_SCRIPT = """
import gzip, json, pathlib
for name, text in json.load(gzip.open("/input/files")).items():
    path = pathlib.Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    path.chmod(0o755 if text.startswith("#!") else 0o644)
"""
_ENTRYPOINT_SCRIPT = f"""
/opt/kubedag/bin/python -c '{_UNPACK_SCRIPT}'
timeout -s KILL {_COMMAND_TIMEOUT_SECONDS} \\
    bash -o pipefail -c 'bash /input/command 2>&1 | head -c {_MAX_OUTPUT_BYTES}' &
wait $! 2> /dev/null; code=$?
[ $code != 137 ] || echo "[Killed: it passed {_COMMAND_TIMEOUT_SECONDS} seconds, or its memory.]"
[ $code != 141 ] || echo "[Ended: it printed more than {_MAX_OUTPUT_BYTES} bytes.]"
exit $code
"""


class CommandResult(NamedTuple):
    """How a command ended. The output has both stdout and stderr."""

    exit_code: int
    output: str


async def run_command(backend: Backend, namespace: str, command: str) -> CommandResult:
    """Run a command in a folder with a copy of each of the namespace's DAGs."""
    cluster = backend.cluster
    tenant = await backend.tenants.load(namespace)
    base_config = tenant.base_data if tenant else None
    defaults = tenant.pod_policy.defaults if tenant else PodDefaults()
    files = await asyncio.to_thread(_pack_files, backend.dags.list_in(namespace), base_config)
    name = f"kubedag-agent-{secrets.token_hex(6)}"
    metadata = {"name": name, "namespace": namespace, "labels": MANAGED_BY | {_JOB_LABEL: name}}
    try:
        # The Job is suspended at first, so that its pod never runs without the NetworkPolicy.
        manifest = build_job(metadata, backend.settings.runner, defaults)
        job = await cluster.create(kinds.JOBS, manifest)
        owned_metadata = metadata | {"ownerReferences": [_owner_reference(job)]}
        await cluster.create(kinds.NETWORK_POLICIES, _build_deny_all_policy(owned_metadata))
        await cluster.create(kinds.CONFIG_MAPS, _build_input(owned_metadata, files, command))
        await cluster.patch(kinds.JOBS, namespace, name, {"spec": {"suspend": False}})
        return await _wait_for_result(backend, namespace, name)
    finally:
        with suppress(ApiError):
            await asyncio.shield(cluster.delete(kinds.JOBS, namespace, name))


def build_job(metadata: Manifest, settings: RunnerSettings, defaults: PodDefaults) -> Manifest:
    """Build the suspended Job. Its input is the ConfigMap of the same name."""
    scratch_space = {"emptyDir": {"sizeLimit": "256Mi"}}
    volumes = {
        "input": {"configMap": {"name": metadata["name"]}},
        "workspace": scratch_space,
        "tmp": scratch_space,
    }
    fields = {
        "name": _CONTAINER,
        "command": ["bash", "-c", escape_variables(_ENTRYPOINT_SCRIPT)],
        "workingDir": "/workspace",
        "env": [
            {"name": "HOME", "value": "/tmp"},
            {"name": "KUBEDAG_BASE_CONFIG", "value": "/workspace/.base.yaml"},
        ],
        "resources": {
            "requests": {"cpu": "50m", "memory": "64Mi"},
            "limits": {"cpu": "1", "memory": "512Mi"},
        },
        "volumeMounts": [{"name": name, "mountPath": f"/{name}"} for name in volumes],
    }
    template = PodTemplate.resolve(settings, metadata["namespace"], defaults.without_data())
    pod_metadata = template.pod_metadata({"labels": metadata["labels"]})
    pod_spec = template.pod_spec(
        [template.container(ContainerKind.RUNNER, fields)],
        [{"name": name} | source for name, source in volumes.items()],
        grace_seconds=0,
        mounts_token=False,
    )
    spec = {
        "suspend": True,
        "backoffLimit": 0,
        "activeDeadlineSeconds": _DEADLINE_SECONDS,
        "ttlSecondsAfterFinished": 60,
        "template": {"metadata": pod_metadata, "spec": pod_spec},
    }
    return {"apiVersion": "batch/v1", "kind": "Job", "metadata": metadata, "spec": spec}


def _owner_reference(job: Manifest) -> Manifest:
    metadata = job["metadata"]
    return {
        "apiVersion": "batch/v1",
        "kind": "Job",
        "name": metadata["name"],
        "uid": metadata["uid"],
    }


def _build_deny_all_policy(metadata: Manifest) -> Manifest:
    spec = {
        "podSelector": {"matchLabels": {_JOB_LABEL: metadata["name"]}},
        "policyTypes": ["Ingress", "Egress"],
    }
    return {"metadata": metadata, "spec": spec}


def _build_input(metadata: Manifest, files: bytes, command: str) -> Manifest:
    """Build the ConfigMap. The command is here, because every viewer can read a pod's spec."""
    inputs = {"files": files, "command": command.encode(errors="replace")}
    data = {key: base64.b64encode(value).decode() for key, value in inputs.items()}
    return {"metadata": metadata, "binaryData": data, "immutable": True}


def _pack_files(dags: list[DAG], base_config: Manifest | None) -> bytes:
    """Return the workspace's files as gzipped JSON that maps each path to its text."""
    files = {".base.yaml": to_yaml(base_config or {})}
    for dag in dags:
        files[f"{dag.name}.yaml"] = _to_dagu_file(dag)
        for path, text in (dag.spec.get("files") or {}).items():
            files[f"{dag.name}.files/{path}"] = text
    packed = gzip.compress(json.dumps(files).encode())
    if len(packed) > _MAX_PACKED_BYTES:
        raise HttpError(
            413, "The namespace's DAGs pass the limit of 900 KiB, compressed. Use `read`."
        )
    return packed


def _to_dagu_file(dag: DAG) -> str:
    spec = {key: value for key, value in dag.spec.items() if key not in RESOURCE_ONLY_FIELDS}
    main_document = sort_keys_for_reading(spec)
    further_documents = main_document.pop("dags", None) or []
    return "---\n".join(to_yaml(document) for document in [main_document, *further_documents])


async def _wait_for_result(backend: Backend, namespace: str, job_name: str) -> CommandResult:
    clock = backend.clock
    started_at = clock.monotonic()
    while clock.monotonic() - started_at < _DEADLINE_SECONDS:
        waited = timedelta(seconds=clock.monotonic() - started_at)
        pods = await backend.cluster.request(
            "GET", kinds.PODS.path(namespace), labelSelector=f"{_JOB_LABEL}={job_name}"
        )
        for pod in pods["items"] or []:
            state = container_state(pod, _CONTAINER, waited, backend.settings.runner)
            if state.failure:
                raise HttpError(503, state.failure)
            if state.exit_code is not None:
                return CommandResult(state.exit_code, await _read_log(backend.cluster, pod))
        await clock.sleep(_POLL_SECONDS)
    warning = await find_latest_warning(backend.cluster, namespace, kind="Job", name=job_name)
    raise HttpError(503, f"The command's pod did not start in time. {warning or ''}".strip())


async def _read_log(cluster: KubernetesClient, pod: Manifest) -> str:
    path = kinds.PODS.path(pod["metadata"]["namespace"], pod["metadata"]["name"], "log")
    query = {"container": _CONTAINER, "limitBytes": _MAX_LOG_BYTES}
    chunks = [chunk async for chunk in cluster.stream_bytes(path, {}, query)]
    return b"".join(chunks).decode(errors="replace")
