"""Calls the REST API as a program in the cluster would: straight at the server, with a token."""

import atexit
import re
import subprocess
from functools import cache

import requests

from tests.cluster import control_plane
from tests.cluster.commands import kubectl
from tests.manifests import unique
from tests.testbed import release
from tests.testbed.machine import environment


@cache
def _forwarded(pod):
    command = [
        "kubectl",
        "port-forward",
        "-n",
        release.NAMESPACE,
        pod,
        "--address=127.0.0.1",
        ":8080",
    ]
    process = subprocess.Popen(command, env=environment(), stdout=subprocess.PIPE, text=True)
    atexit.register(process.kill)
    port = re.search(r"127.0.0.1:(\d+)", process.stdout.readline())[1]
    # It prints a line for each connection, and stalls unless someone reads them.
    subprocess.Popen(["cat"], stdin=process.stdout, stdout=subprocess.DEVNULL)
    return f"http://127.0.0.1:{port}"


def address(pod=None):
    """Return the address of this server pod, or else of any."""
    pod = pod or next(
        p for p in control_plane.pods("server") if "deletionTimestamp" not in p["metadata"]
    )
    return _forwarded(pod["metadata"]["name"])


@cache
def _session():
    session = requests.Session()
    session.trust_env = False
    return session


def send(method, path, who, body=None, *, root="/api/v1", headers=None, **options):
    """The path goes out as it is written, with its dots and its escapes."""
    headers = ({"Authorization": f"Bearer {who}"} if who else {}) | (headers or {})
    request = requests.Request(
        method, address(), headers, json=body, data=options.pop("data", None)
    ).prepare()
    request.url = f"{address()}{root}{path}"
    return _session().send(request, timeout=120, **options)


def call(method, path, who, body=None, status=200, **options):
    response = send(method, path, who, body, **options)
    assert response.status_code == status, response.text
    return response.json() if response.content else None


def error_message(method, path, who, status, body=None, **options):
    return call(method, path, who, body, status, **options)["message"]


@cache
def global_admin():
    name = unique("admin")
    kubectl("create", "serviceaccount", name, "-n", "default")
    kubectl(
        "create",
        "clusterrolebinding",
        name,
        "--clusterrole=kubedag-admin",
        f"--serviceaccount=default:{name}",
    )
    atexit.register(kubectl, "delete", "clusterrolebinding", name, check=False)
    return kubectl("create", "token", name, "-n", "default").stdout.strip()


def audit_log(namespace, via=None):
    """Oldest first, each as its action, its object and its outcome."""
    records = call("GET", f"/namespaces/{namespace}/audit?limit=500", global_admin())["records"]
    return [
        (r["action"], r["object"], r["outcome"])
        for r in reversed(records)
        if via in (None, r["via"])
    ]
