"""Starts etcd and kube-apiserver on loopback, and installs the chart's API objects."""

import base64
import json
import os
import secrets
import ssl
import subprocess
import time
import urllib.error
import urllib.request
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import yaml

from kubedag.controllers.certificate import WebhookCertificate, generate_certificate
from kubedag.settings import Settings
from tests.testbed.machine import ROOT, run, self_signed
from tests.testbed.ports import free_port

SYSTEM_NAMESPACE = "kubedag-system"

_WORKLOAD_KINDS = {"Deployment", "PersistentVolumeClaim", "PodDisruptionBudget", "Service"}
_KEPT_BETWEEN_TESTS = (
    b"/registry/masterleases/",
    b"/registry/leases/kube-system/",
    b"/registry/configmaps/kube-system/",
    b"/registry/flowschemas/",
    b"/registry/prioritylevelconfigurations/",
    b"/registry/apiregistration.k8s.io/",
    b"/registry/peerserverleases/",
)
"""The API server's own objects, some of which it creates late."""
_MAX_ETCD_OPERATIONS = 128


@dataclass
class ApiServer:
    """A running API server. `settings` are those that the chart's default values give."""

    url: str
    certificate_file: Path
    key_file: Path
    admin_token: str
    etcd_url: str
    webhook_port: int
    """Where the API server calls the operator's webhooks."""
    webhook_certificate: WebhookCertificate
    """All operators share it, as a new one makes the API server compile its webhooks again."""
    settings: Settings | None = None
    installed_revision: int = 0

    def client_tls(self):
        return ssl.create_default_context(cafile=self.certificate_file)

    def write_kubeconfig(self, path, token, url=None):
        """Write a kubeconfig that holds this token. `url` can name a proxy."""
        cluster = {"server": url or self.url, "certificate-authority": str(self.certificate_file)}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "envtest", "cluster": cluster}],
            "users": [{"name": "envtest", "user": {"token": token}}],
            "contexts": [{"name": "envtest", "context": {"cluster": "envtest", "user": "envtest"}}],
            "current-context": "envtest",
        }
        path.write_text(json.dumps(config))
        return path

    def reset(self):
        """Delete every object that was created after the chart was installed.

        This goes to etcd directly, so no finalizer or webhook can hold anything back.
        """
        keys = [
            key for key in self._keys_since_install() if not key.startswith(_KEPT_BETWEEN_TESTS)
        ]
        for start in range(0, len(keys), _MAX_ETCD_OPERATIONS):
            batch = keys[start : start + _MAX_ETCD_OPERATIONS]
            deletions = [{"request_delete_range": {"key": _encode(key)}} for key in batch]
            self._call_etcd("txn", {"success": deletions})

    def _keys_since_install(self):
        query = {
            "key": _encode(b"/registry/"),
            "range_end": _encode(b"/registry0"),
            "keys_only": True,
            "min_create_revision": self.installed_revision + 1,
        }
        return [
            base64.b64decode(item["key"]) for item in self._call_etcd("range", query).get("kvs", [])
        ]

    def current_revision(self):
        return int(self._call_etcd("range", {"key": _encode(b"/")})["header"]["revision"])

    def _call_etcd(self, method, body):
        request = urllib.request.Request(
            f"{self.etcd_url}/v3/kv/{method}", json.dumps(body).encode()
        )
        with _opener().open(request) as response:
            return json.load(response)

    def status_of(self, method, path, body=None):
        """Call the API server as its admin, and return the status code, or 0 if it is down."""
        request = urllib.request.Request(
            self.url + path,
            data=json.dumps(body).encode() if body else None,
            headers={
                "Authorization": f"Bearer {self.admin_token}",
                "Content-Type": "application/json",
            },
            method=method,
        )
        try:
            with _opener(self.client_tls()).open(request) as response:
                return response.status
        except urllib.error.HTTPError as error:
            error.close()
            return error.code
        except OSError:
            return 0


def _encode(key):
    return base64.b64encode(key).decode()


def _opener(tls=None):
    """Return an opener that ignores the machine's proxy settings."""
    return urllib.request.build_opener(
        urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=tls)
    )


@contextmanager
def running_apiserver(binaries, folder):
    """Start both programs from the folder `binaries`, with their data and logs in `folder`."""
    (folder / "webhook").mkdir()
    certificate_file, key_file = self_signed(folder, "IP:127.0.0.1")
    server = ApiServer(
        url=f"https://127.0.0.1:{free_port()}",
        certificate_file=certificate_file,
        key_file=key_file,
        admin_token=secrets.token_hex(16),
        etcd_url=f"http://127.0.0.1:{free_port()}",
        webhook_port=free_port(),
        webhook_certificate=generate_certificate(
            SYSTEM_NAMESPACE, folder / "webhook", datetime.now(UTC)
        ),
    )
    (folder / "tokens.csv").write_text(f"{server.admin_token},admin,admin,system:masters\n")
    with ExitStack() as stack:
        stack.enter_context(_process(binaries / "etcd", _etcd_flags(server), folder))
        process = stack.enter_context(
            _process(binaries / "kube-apiserver", _apiserver_flags(server), folder)
        )

        def is_ready():
            assert process.poll() is None, f"The API server has exited. Its log is in {folder}."
            return server.status_of("GET", "/readyz") == 200

        _wait_for(is_ready, "start")
        _install_chart(server, binaries, folder)
        server.installed_revision = server.current_revision()
        yield server


@contextmanager
def _process(program, flags, folder):
    # Go then collects garbage less often, and spins no thread on the test's core.
    env = os.environ | {"GOGC": "400", "GOMAXPROCS": "1"}
    with (
        (folder / f"{program.name}.log").open("w") as log,
        subprocess.Popen([program, *flags], cwd=folder, env=env, stdout=log, stderr=log) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


def _etcd_flags(server):
    peer_url = f"http://127.0.0.1:{free_port()}"
    return [
        "--data-dir=etcd",
        "--unsafe-no-fsync",
        f"--listen-client-urls={server.etcd_url}",
        f"--advertise-client-urls={server.etcd_url}",
        f"--listen-peer-urls={peer_url}",
        f"--initial-advertise-peer-urls={peer_url}",
        f"--initial-cluster=default={peer_url}",
    ]


def _apiserver_flags(server):
    return [
        f"--etcd-servers={server.etcd_url}",
        "--bind-address=127.0.0.1",
        "--advertise-address=127.0.0.1",
        "--endpoint-reconciler-type=none",
        f"--secure-port={server.url.rpartition(':')[2]}",
        f"--tls-cert-file={server.certificate_file}",
        f"--tls-private-key-file={server.key_file}",
        "--token-auth-file=tokens.csv",
        "--authorization-mode=RBAC",
        "--enable-priority-and-fairness=false",
        "--service-cluster-ip-range=10.96.0.0/16",
        f"--service-account-key-file={server.certificate_file}",
        f"--service-account-signing-key-file={server.key_file}",
        "--service-account-issuer=https://kubernetes.default.svc",
        # Its finalizers would never be removed, because no controller manager runs.
        "--disable-admission-plugins=StorageObjectInUseProtection",
    ]


def _wait_for(condition, what):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline, f"The API server did not {what}."
        time.sleep(0.1)


def _install_chart(server, binaries, folder):
    """Apply all of the chart but its workloads, and point its webhooks at the test's process."""
    kubeconfig = server.write_kubeconfig(folder / "kubeconfig", server.admin_token)
    env = {"KUBECONFIG": str(kubeconfig), "KUBECACHEDIR": str(folder / "kubectl-cache")}
    chart = ROOT / "charts/kubedag"
    rendered = run(binaries / "helm", "template", "kubedag", chart, "-n", SYSTEM_NAMESPACE, env=env)
    documents = yaml.load_all(rendered, Loader=yaml.CSafeLoader)
    objects = [item for item in documents if item and item["kind"] not in _WORKLOAD_KINDS]
    for item in objects:
        for webhook in item.get("webhooks", []):
            webhook["clientConfig"]["service"]["port"] = server.webhook_port
        if item["kind"] == "ConfigMap":
            server.settings = Settings.model_validate_json(item["data"]["settings.json"])

    namespace = {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": SYSTEM_NAMESPACE}}
    webhook_service = {
        "apiVersion": "v1",
        "kind": "Service",
        "metadata": {"name": "kubedag-webhook", "namespace": SYSTEM_NAMESPACE},
        "spec": {"type": "ExternalName", "externalName": "127.0.0.1"},
    }
    everything = {
        "apiVersion": "v1",
        "kind": "List",
        "items": [namespace, webhook_service, *objects],
    }
    run(
        binaries / "kubectl",
        "create",
        "--validate=false",
        "-f-",
        input=json.dumps(everything),
        env=env,
    )
    _wait_until_chart_is_in_force(server)


def _wait_until_chart_is_in_force(server):
    """The API server takes a few seconds to serve new CRDs and to enforce new policies."""
    group = "/apis/kubedag.dev/v1alpha1"
    for plural in ("dags", "dagruns", "dagsessions"):
        _wait_for(
            lambda plural=plural: server.status_of("GET", f"{group}/{plural}") == 200, "serve a CRD"
        )
    reserved = {
        "apiVersion": "kubedag.dev/v1alpha1",
        "kind": "Namespace",
        "metadata": {"name": SYSTEM_NAMESPACE},
    }
    _wait_for(
        lambda: server.status_of("POST", f"{group}/dagnamespaces?dryRun=All", reserved) == 422,
        "enforce the admission policies",
    )
    # For its first five seconds, the API server delays each create of a new kind by two.
    time.sleep(5)
