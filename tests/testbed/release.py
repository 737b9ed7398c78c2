"""Installs the chart on the cluster under test."""

import json
import os
import time
from contextlib import suppress

from tests.testbed import images, model, node, programs
from tests.testbed.machine import ROOT, STATE, cache_lock, external_kubeconfig, prepare, run, stage

CHART = ROOT / "charts/kubedag"
NAMESPACE = "kubedag-system"
RESTRICTED = "pod-security.kubernetes.io/enforce=restricted"


def image(name):
    """On a cluster of the user's own, the images are theirs to build and load."""
    if external_kubeconfig():
        return f"{os.environ.get('KUBEDAG_TEST_REGISTRY', 'localhost')}/{name}:test"
    return f"localhost/{name}:{images.tag() if name.startswith('kubedag-') else 'test'}"


def image_values(name):
    repository, _, tag = image(name).rpartition(":")
    return {"repository": repository, "tag": tag}


def values():
    return {
        "image": image_values("kubedag-operator"),
        "runner": {"image": image_values("kubedag-runner")},
        "allowPlainHttpGit": True,
        "agent": {
            "provider": "openai",
            "model": "scripted",
            "baseUrl": f"http://{node.ADDRESS}:{model.NODE_PORT}/v1",
            "keySecret": {"name": "model"},
        },
    }


def install(*changes, chart=CHART):
    """With the tests' values, and these over them."""
    run(
        "kubectl",
        "apply",
        "-f",
        "-",
        input=run("kubectl", "create", "namespace", NAMESPACE, "--dry-run=client", "-o", "yaml"),
    )
    run("kubectl", "label", "--overwrite", "namespace", NAMESPACE, RESTRICTED)
    key = {
        "apiVersion": "v1",
        "kind": "Secret",
        "metadata": {"name": "model"},
        "stringData": {"api-key": model.KEY},
    }
    run("kubectl", "apply", "-n", NAMESPACE, "-f", "-", input=json.dumps(key))
    settings = [
        "--namespace",
        NAMESPACE,
        "--values",
        STATE / "values.json",
        "--reset-values",
        *(f"--set-json={json.dumps(each)}" for each in changes),
    ]
    run("helm", "upgrade", "--install", "kubedag", chart, *settings, "--wait", "--timeout=180s")
    wait_until_served()


def wait_until_served():
    """A Service takes a moment to reach a pod that is ready."""
    _wait_for_webhook()
    port = json.loads(run("kubectl", "get", "service", "kubedag", "-n", NAMESPACE, "-o", "json"))[
        "spec"
    ]["ports"][0]
    proxy = f"/api/v1/namespaces/{NAMESPACE}/services/{port['name']}:kubedag:{port['port']}/proxy"
    for _ in range(240):
        with suppress(RuntimeError):
            return run("kubectl", "get", "--raw", f"{proxy}/api/v1/health")
        time.sleep(0.5)
    raise RuntimeError("The server did not come up.")


def _wait_for_webhook():
    broken = {
        "apiVersion": "kubedag.dev/v1alpha1",
        "kind": "DAG",
        "metadata": {"name": "probe"},
        "spec": {},
    }
    for _ in range(240):
        try:
            run(
                "kubectl",
                "create",
                "--dry-run=server",
                "-n",
                "default",
                "-f",
                "-",
                input=json.dumps(broken),
            )
        except RuntimeError as error:
            if "denied the request" in str(error):
                return
        time.sleep(0.5)
    raise RuntimeError("The webhook did not come up.")


def bring_up():
    if not external_kubeconfig():
        prepare()
        with cache_lock():
            built = programs.build()
            names = images.build()
            if not node.pid():
                node.start(built)
            node.load(built, names)
        node.offer_volumes()
    STATE.mkdir(exist_ok=True)
    (STATE / "values.json").write_text(json.dumps(values()))
    with stage("Installing the chart"):
        install()
