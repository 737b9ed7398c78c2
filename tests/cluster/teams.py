"""An enabled namespace on the test cluster, with the DAGs and runs that a test creates in it."""

import io
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout

from kubedag.cli.main import main
from kubedag.cluster import kinds
from tests.cluster.commands import kubectl
from tests.cluster.kubernetes_api import call_api, create_object, get_object, list_objects
from tests.cluster.runs import Run
from tests.conftest import eventually
from tests.manifests import condition, manifest, unique
from tests.testbed import node, release, sidecar_webhook
from tests.testbed.machine import environment

QUOTAS = kinds.Kind("v1", "ResourceQuota", "resourcequotas")
_LIMIT_RANGE = {
    "limits": [
        {
            "type": "Container",
            "min": {"cpu": "10m", "memory": "16Mi"},
            "defaultRequest": {"cpu": "10m", "memory": "16Mi"},
            "default": {"cpu": "2", "memory": "2Gi"},
        }
    ]
}
_QUOTA = {
    "requests.cpu": "50",
    "requests.memory": "100Gi",
    "limits.cpu": "1000",
    "limits.memory": "1000Gi",
}


class Team:
    """An enabled namespace under the `restricted` Pod Security level.

    A strict one also has a LimitRange with minimums, a quota, and a webhook that adds a sidecar.
    """

    def __init__(self, *, is_strict=True, **spec):
        self.name = unique("t")
        # Two of many generated names can share a short ID.
        while call_api(
            "POST", kinds.NAMESPACES.path(), manifest("Namespace", self.name, spec=spec)
        )[0] == 400 and not spec.get("baseConfig"):
            self.name = unique("t")
        self.wait_until_ready()
        label, _, value = release.RESTRICTED.partition("=")
        labels = {label: value, sidecar_webhook.LABEL: str(is_strict).lower()}
        call_api(
            "PATCH", kinds.CORE_NAMESPACES.path("", self.name), {"metadata": {"labels": labels}}
        )
        if is_strict:
            metadata = {"name": "strict", "namespace": self.name}
            create_object(kinds.LIMIT_RANGES, {"metadata": metadata, "spec": _LIMIT_RANGE})
            self.create_quota("strict", hard=_QUOTA)

    def create_quota(self, name, **spec):
        """Create a ResourceQuota, and wait until Kubernetes has counted what is in use."""
        create_object(QUOTAS, {"metadata": {"name": name, "namespace": self.name}, "spec": spec})
        eventually(lambda: self.quota_usage(name).keys() == spec["hard"].keys())

    def quota_usage(self, name):
        return get_object(QUOTAS, self.name, name)["status"].get("used", {})

    def wait_until_ready(self):
        def is_ready():
            namespace = get_object(kinds.NAMESPACES, "", self.name)
            assert condition(namespace, "Ready")["status"] == "True", namespace
            return namespace["status"]["observedGeneration"] == namespace["metadata"]["generation"]

        eventually(is_ready)

    def configure(self, **spec):
        code, answer = call_api("PATCH", kinds.NAMESPACES.path("", self.name), {"spec": spec})
        assert code == 200, answer
        self.wait_until_ready()

    def apply(self, resource, **options):
        return kubectl("apply", "-n", self.name, "-f", "-", stdin=resource, **options)

    def apply_dag(self, spec, name=None):
        """Apply a DAG, and return its name once the operator has seen this version."""
        name = name or unique("d")
        self.apply(manifest("DAG", name, spec=spec))
        self.wait_for_dag(name)
        return name

    def wait_for_dag(self, name):
        def current():
            dag = get_object(kinds.DAGS, self.name, name)
            return (
                dag.get("status", {}).get("observedGeneration") == dag["metadata"]["generation"]
                and dag
            )

        return eventually(current)

    def start(self, dag, name=None, **spec):
        resource = manifest("DAGRun", name, self.name, {"dag": dag, **spec})
        if not name:
            resource["metadata"] = {"generateName": f"{dag}-", "namespace": self.name}
        return Run(self.name, create_object(kinds.RUNS, resource)["metadata"]["name"])

    def run(self, spec, **run_spec):
        return self.start(self.apply_dag(spec), **run_spec)

    def runs(self, dag):
        return [
            Run(self.name, r["metadata"]["name"])
            for r in list_objects(kinds.RUNS, self.name)
            if r["spec"]["dag"] == dag
        ]

    def create_secret(self, name, **values):
        self.apply(
            {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": values}
        )

    def create_claim(self, name):
        """Create a PersistentVolumeClaim, and a volume that it can bind to."""
        node.offer_volumes(self.name)
        spec = {
            "accessModes": ["ReadWriteOnce"],
            "resources": {"requests": {"storage": "1Gi"}},
            "storageClassName": self.name,
        }
        self.apply(
            {
                "apiVersion": "v1",
                "kind": "PersistentVolumeClaim",
                "metadata": {"name": name},
                "spec": spec,
            }
        )

    def create_account(self, name):
        """Create a service account, and return its token."""
        kubectl("create", "serviceaccount", name, "-n", self.name)
        return kubectl("create", "token", name, "-n", self.name).stdout.strip()

    def add_member(self, role):
        """Create a service account that has this role here, and return its token."""
        token = self.create_account(name := unique(role))
        bindings = get_object(kinds.NAMESPACES, "", self.name)["spec"].get("roleBindings", [])
        self.configure(roleBindings=[*bindings, {"role": role, "serviceAccounts": [name]}])
        assert eventually(lambda: call_api("GET", kinds.DAGS.path(self.name), who=token)[0] == 200)
        return token

    def remove(self):
        remove_namespace(self.name)


def remove_namespace(name):
    for kind in (kinds.DAGS, kinds.RUNS):
        call_api("DELETE", kind.path(name))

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
        return call_api("DELETE", kinds.NAMESPACES.path("", name))[0] in (200, 404)

    eventually(is_gone, pause=0.5)
    call_api("DELETE", kinds.CORE_NAMESPACES.path("", name))


def remove_migrated_roles():
    for binding in kubectl("get", "clusterrolebindings", "-o", "name").stdout.split():
        if "kubedag-from-dagu" in binding:
            kubectl("delete", binding)
