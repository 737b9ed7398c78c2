"""Drives the test cluster: through `kubectl` as users do, and through the API to watch."""

import io
import json
import signal
import subprocess
import textwrap
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, redirect_stdout
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import yaml

from kubedag.cli.main import main
from kubedag.cluster import kinds
from kubedag.resources.base import API_VERSION
from tests.conftest import KUBEDAG, eventually
from tests.testbed import release
from tests.testbed.machine import ROOT, environment


def kubectl(*words, stdin=None, who=None, check=True):
    """`who` is a token, and otherwise the cluster's admin acts."""
    identity = [f"--kubeconfig={kubeconfig_of(who)}"] if who else []
    text = stdin if stdin is None or isinstance(stdin, str) else json.dumps(stdin)
    command = ["kubectl", *identity, *map(str, words)]
    result = subprocess.run(
        command, input=text, env=environment(), cwd=ROOT, capture_output=True, text=True
    )
    if check:
        assert result.returncode == 0, f"kubectl {' '.join(command[1:])}: {result.stderr}"
    return result


def kubedag(*words, who=None, code=0, **options):
    """The command line, with nothing but a kubeconfig."""
    env = environment() | ({"KUBECONFIG": kubeconfig_of(who)} if who else {})
    result = subprocess.run(
        [KUBEDAG, *map(str, words)], env=env, capture_output=True, text=True, timeout=180, **options
    )
    assert code in (None, result.returncode), result.stdout + result.stderr
    return result


def shell(script, folder, given="", **variables):
    """What the commands print. The first that fails ends them, and none goes on afterwards."""
    env = environment() | {"KUBEDAG_HOME": _scratch().name, "no_proxy": "localhost"} | variables
    env["PATH"] = f"{Path(KUBEDAG).parent}:{env['PATH']}"
    command = ["bash", "-o", "pipefail", "-exc", f"trap 'jobs -p | xargs -r kill' EXIT\n{script}"]
    result = subprocess.run(
        command, cwd=folder, env=env, input=given, capture_output=True, text=True, timeout=500
    )
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr[-3000:]
    return result.stdout


def heed_ctrl_c():
    """As a `preexec_fn`. Tests started in the background would hand down an ignored SIGINT."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def refusal(*words, **options):
    result = kubectl(*words, check=False, **options)
    assert result.returncode, f"kubectl {' '.join(words)} passed"
    return result.stderr


@cache
def _scratch():
    import tempfile

    return tempfile.TemporaryDirectory()


@cache
def _admin_config():
    return kubectl("config", "view", "--raw", "--flatten", "--minify", "-o", "json").stdout


@cache
def kubeconfig_of(token):
    """One that holds only the token. A client certificate beside it would win."""
    config = json.loads(_admin_config())
    config["users"][0]["user"] = {"token": token}
    path = f"{_scratch().name}/{uuid.uuid4().hex}"
    with open(path, "w") as file:
        json.dump(config, file)
    return path


@cache
def client_for(token):
    from kubernetes import config

    return config.new_client_from_config(
        kubeconfig_of(token) if token else environment()["KUBECONFIG"]
    )


def api(method, path, body=None, who=None):
    """The status code and the answer."""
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


def watched(kind, namespace, name):
    """Each version of one object, from the present one on."""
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


def get(kind, namespace, name):
    code, answer = api("GET", kind.path(namespace, name))
    assert code in (200, 404), answer
    return answer if code == 200 else None


def listed(kind, namespace, labels=""):
    return api("GET", f"{kind.path(namespace)}?labelSelector={labels}")[1]["items"]


def create(kind, manifest, who=None):
    code, answer = api("POST", kind.path(manifest["metadata"].get("namespace", "")), manifest, who)
    assert code == 201, answer
    return answer


def condition(resource, kind):
    found = [
        c for c in (resource or {}).get("status", {}).get("conditions", []) if c["type"] == kind
    ]
    return found[0] if found else {"status": None, "reason": None}


def unique(prefix):
    return f"{prefix}-{uuid.uuid4().hex[:6]}"


def plain_pod(image, *command):
    """The spec of one that is none of kubedag's."""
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


def manifest(kind, name, namespace=None, spec=None):
    metadata = {"name": name} | ({"namespace": namespace} if namespace else {})
    spec = yaml.safe_load(textwrap.dedent(spec)) if isinstance(spec, str) else spec
    return {"apiVersion": API_VERSION, "kind": kind, "metadata": metadata, "spec": spec or {}}


@dataclass(frozen=True)
class Run:
    namespace: str
    name: str

    @property
    def resource(self):
        return get(kinds.RUNS, self.namespace, self.name)

    @property
    def status(self):
        return (self.resource or {}).get("status", {})

    @property
    def reason(self):
        return condition(self.resource, "Succeeded")["reason"]

    @property
    def message(self):
        return condition(self.resource, "Succeeded").get("message", "")

    @property
    def pods(self):
        return listed(kinds.PODS, self.namespace, f"kubedag.dev/run={self.name}")

    @property
    def log(self):
        path = kinds.PODS.path(self.namespace, self.status["podName"], "log")
        return api("GET", f"{path}?container=runner")[1]

    @property
    def events(self):
        events = listed(kinds.EVENTS, self.namespace)
        return [
            e["reason"]
            for e in events
            if (e["involvedObject"]["kind"], e["involvedObject"]["name"]) == ("DAGRun", self.name)
        ]

    def until(self, check, timeout=120):
        def holds():
            status = self.status
            assert check(status), status
            return status

        return eventually(holds, timeout, pause=0.2)

    def waits_for(self, reason):
        self.until(lambda status: condition({"status": status}, "Succeeded")["reason"] == reason)
        return self

    def prints(self, text):
        self.until(lambda status: "startedAt" in status and text in self.log)
        return self

    def ends(self, phase="Succeeded", reason=None, attempt=None):
        status = self.until(lambda s: "finishedAt" in s and attempt in (None, s.get("attempt")))
        assert status["phase"] == phase, status
        if reason:
            assert self.reason == reason, status
            assert eventually(lambda: reason in self.events)
        return status

    @property
    def path(self):
        """In the REST API. The DAGRun must still be there."""
        return f"/namespaces/{self.namespace}/dag-runs/{self.resource['spec']['dag']}/{self.name}"

    def is_stored(self, state="Complete"):
        """Returns the notes."""
        status = self.until(
            lambda s: "finishedAt" in s and s["store"]["state"] not in ("Streaming", "Waiting")
        )
        assert status["store"]["state"] == state, status
        return " ".join(status["store"].get("notes", []))

    def annotate(self, request, value="1"):
        kubectl(
            "annotate",
            "--overwrite",
            "-n",
            self.namespace,
            f"dagrun/{self.name}",
            f"kubedag.dev/{request}={value}",
        )

    def kill_runner(self):
        kill = "kill -9 $(cat /proc/1/task/1/children)"
        kubectl(
            "exec",
            "-n",
            self.namespace,
            self.status["podName"],
            "--",
            "sh",
            "-c",
            kill,
            check=False,
        )

    def release(self):
        """Lets a step go on that waits with HOLD."""
        self.prints("holding")
        kubectl("exec", "-n", self.namespace, self.status["podName"], "--", "touch", "/tmp/go")


HOLD = "echo holding; until [ -e /tmp/go ]; do sleep 0.1; done"


class Team:
    """An enabled namespace under the `restricted` Pod Security level."""

    def __init__(self, **spec):
        self.name = unique("t")
        # Two of many generated names can share a short ID.
        while api("POST", kinds.NAMESPACES.path(), manifest("Namespace", self.name, spec=spec))[
            0
        ] == 400 and not spec.get("baseConfig"):
            self.name = unique("t")
        self.settled()
        label, _, value = release.RESTRICTED.partition("=")
        api(
            "PATCH",
            kinds.CORE_NAMESPACES.path("", self.name),
            {"metadata": {"labels": {label: value}}},
        )

    def settled(self):
        def is_ready():
            namespace = get(kinds.NAMESPACES, "", self.name)
            assert condition(namespace, "Ready")["status"] == "True", namespace
            return namespace["status"]["observedGeneration"] == namespace["metadata"]["generation"]

        eventually(is_ready)

    def configure(self, **spec):
        code, answer = api("PATCH", kinds.NAMESPACES.path("", self.name), {"spec": spec})
        assert code == 200, answer
        self.settled()

    def apply(self, resource, **options):
        return kubectl("apply", "-n", self.name, "-f", "-", stdin=resource, **options)

    def dag(self, spec, name=None):
        """Returns when the operator has seen this version."""
        name = name or unique("d")
        self.apply(manifest("DAG", name, spec=spec))
        self.dag_status(name)
        return name

    def dag_status(self, name):
        def current():
            dag = get(kinds.DAGS, self.name, name)
            return (
                dag.get("status", {}).get("observedGeneration") == dag["metadata"]["generation"]
                and dag
            )

        return eventually(current)

    def start(self, dag, name=None, **spec):
        resource = manifest("DAGRun", name, self.name, {"dag": dag, **spec})
        if not name:
            resource["metadata"] = {"generateName": f"{dag}-", "namespace": self.name}
        return Run(self.name, create(kinds.RUNS, resource)["metadata"]["name"])

    def run(self, spec, **run_spec):
        return self.start(self.dag(spec), **run_spec)

    def runs(self, dag):
        return [
            Run(self.name, r["metadata"]["name"])
            for r in listed(kinds.RUNS, self.name)
            if r["spec"]["dag"] == dag
        ]

    def secret(self, name, **values):
        self.apply(
            {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": values}
        )

    def account(self, name):
        """The token of a new service account."""
        kubectl("create", "serviceaccount", name, "-n", self.name)
        return kubectl("create", "token", name, "-n", self.name).stdout.strip()

    def member(self, role):
        """The token of a new account that has this role here."""
        token = self.account(name := unique(role))
        bindings = get(kinds.NAMESPACES, "", self.name)["spec"].get("roleBindings", [])
        self.configure(roleBindings=[*bindings, {"role": role, "serviceAccounts": [name]}])
        assert eventually(lambda: api("GET", kinds.DAGS.path(self.name), who=token)[0] == 200)
        return token

    def remove(self):
        remove_namespace(self.name)


def remove_namespace(name):
    for kind in (kinds.DAGS, kinds.RUNS):
        api("DELETE", kind.path(name))

    def is_gone():
        words = [
            "history",
            "delete",
            "--all",
            "-n",
            name,
            "--kubeconfig",
            environment()["KUBECONFIG"],
        ]
        # In a thread, because Playwright may have an event loop in this one.
        with redirect_stdout(io.StringIO()), ThreadPoolExecutor() as pool:
            pool.submit(main, words).result()
        return api("DELETE", kinds.NAMESPACES.path("", name))[0] in (200, 404)

    eventually(is_gone, pause=0.5)
    api("DELETE", kinds.CORE_NAMESPACES.path("", name))


def remove_migrated_roles():
    for binding in kubectl("get", "clusterrolebindings", "-o", "name").stdout.split():
        if "kubedag-from-dagu" in binding:
            kubectl("delete", binding)


def evict(namespace, pod):
    return api(
        "POST",
        kinds.PODS.path(namespace, pod, "eviction"),
        {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}},
    )[0]
