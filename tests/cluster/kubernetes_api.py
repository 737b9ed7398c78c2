"""Calls the test cluster's API server directly, which is faster than `kubectl`."""

import json
from contextlib import closing
from functools import cache

from kubedag.cluster import kinds
from tests.cluster.commands import kubeconfig_for
from tests.testbed import release
from tests.testbed.machine import environment


@cache
def client_for(token):
    from kubernetes import config

    return config.new_client_from_config(
        kubeconfig_for(token) if token else environment()["KUBECONFIG"]
    )


def call_api(method, path, body=None, who=None):
    """Make one request, and return its status code and its body."""
    client = client_for(who)
    content = "application/merge-patch+json" if method == "PATCH" else "application/json"
    path, _, query = path.partition("?")
    _, url, headers, *_ = client.param_serialize(
        method, path, header_params={"Content-Type": content}, auth_settings=["BearerToken"]
    )
    pool = client.rest_client.pool_manager
    response = pool.request(
        method, f"{url}?{query}", headers=headers, body=None if body is None else json.dumps(body)
    )
    is_json = response.headers.get("Content-Type", "").startswith("application/json")
    return response.status, json.loads(response.data) if is_json else response.data.decode()


def watch_object(kind, namespace, name):
    """Yield each version of one object, from the present one on."""
    client = client_for(None)
    _, url, headers, *_ = client.param_serialize(
        "GET", kind.path(namespace), auth_settings=["BearerToken"]
    )
    query = f"watch=1&timeoutSeconds=900&fieldSelector=metadata.name={name}"
    response = client.rest_client.pool_manager.request(
        "GET", f"{url}?{query}", headers=headers, preload_content=False
    )
    with closing(response):
        held = b""
        for chunk in response.stream():
            *lines, held = (held + chunk).split(b"\n")
            yield from (json.loads(line)["object"] for line in lines)


def get_object(kind, namespace, name):
    code, answer = call_api("GET", kind.path(namespace, name))
    assert code in (200, 404), answer
    return answer if code == 200 else None


def list_objects(kind, namespace, labels=""):
    return call_api("GET", f"{kind.path(namespace)}?labelSelector={labels}")[1]["items"]


def create_object(kind, manifest, who=None):
    code, answer = call_api(
        "POST", kind.path(manifest["metadata"].get("namespace", "")), manifest, who
    )
    assert code == 201, answer
    return answer


def evict(namespace, pod):
    return call_api(
        "POST",
        kinds.PODS.path(namespace, pod, "eviction"),
        {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}},
    )[0]


def plain_pod_spec(image, *command):
    """Return the spec of a pod that kubedag has no part in, and that passes `restricted`."""
    container = {
        "name": "main",
        "image": release.image(image),
        "command": command,
        "securityContext": {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
    }
    security = {
        "runAsNonRoot": True,
        "runAsUser": 65532,
        "seccompProfile": {"type": "RuntimeDefault"},
    }
    return {"restartPolicy": "Never", "securityContext": security, "containers": [container]}
