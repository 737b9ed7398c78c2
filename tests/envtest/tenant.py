"""An enabled namespace, with the DAGs and runs that a test creates in it."""

from dataclasses import dataclass

from kubedag.cluster import kinds
from kubedag.cluster.errors import ApiError
from kubedag.resources.base import RUN_LABEL
from tests.envtest.admin import Admin
from tests.envtest.clock import until
from tests.manifests import condition, manifest, unique

ONE_STEP = "steps: [{run: 'true'}]"


@dataclass
class Run:
    """A DAGRun, read afresh from the API server at each call."""

    admin: Admin
    namespace: str
    name: str

    async def get(self):
        return await self.admin.get(kinds.RUNS, self.namespace, self.name)

    async def status(self):
        return (await self.get() or {}).get("status", {})

    async def condition(self):
        return condition(await self.get(), "Succeeded")

    async def pods(self):
        return await self.admin.list(kinds.PODS, self.namespace, f"{RUN_LABEL}={self.name}")

    async def event_reasons(self):
        events = await self.admin.list(kinds.EVENTS, self.namespace)
        return [event["reason"] for event in events if event["involvedObject"]["name"] == self.name]

    async def annotate(self, request, value="1"):
        """Ask for a "stop" or a "retry"."""
        patch = {"metadata": {"annotations": {f"kubedag.dev/{request}": value}}}
        await self.admin.patch(kinds.RUNS, self.namespace, self.name, patch)

    async def patch_status(self, **status):
        await self.admin.patch(kinds.RUNS, self.namespace, self.name, {"status": status}, "status")

    async def report(self, phase, reason, **status):
        """Write a phase with its condition, as the runner does."""
        succeeded = {
            "type": "Succeeded",
            "status": {"Running": "Unknown", "Succeeded": "True"}.get(phase, "False"),
            "reason": reason,
            # The operator takes a time in the future as now, which also suits a moved clock.
            "lastTransitionTime": "2999-01-01T00:00:00Z",
        }
        await self.patch_status(phase=phase, conditions=[succeeded], **status)

    async def wait_for(self, check):
        """Return the first status for which `check` is true."""

        async def matching_status():
            status = await self.status()
            assert status, "the run has no status"
            assert check(status), status
            return status

        return await until(matching_status)

    async def wait_for_reason(self, reason):
        return await self.wait_for(
            lambda status: condition({"status": status}, "Succeeded")["reason"] == reason
        )

    async def wait_for_pod(self, attempt=1):
        """Return the manifest of this attempt's pod, once the run's status names it."""
        status = await self.wait_for(lambda s: s.get("attempt") == attempt and "podUID" in s)
        return await self.admin.get(kinds.PODS, self.namespace, status["podName"])

    async def wait_until_finished(self, phase, reason=None):
        status = await self.wait_for(lambda status: "finishedAt" in status)
        assert status["phase"] == phase, status
        assert reason in (None, condition({"status": status}, "Succeeded")["reason"]), status
        return status


@dataclass
class Tenant:
    """A Namespace resource. Creating and configuring one needs a running operator."""

    admin: Admin
    name: str

    @classmethod
    async def create(cls, admin, name=None, **spec):
        while True:
            tenant = cls(admin, name or unique("t"))
            try:
                await admin.create(kinds.NAMESPACES, manifest("Namespace", tenant.name, spec=spec))
                break
            except ApiError as error:
                # Two generated names can share a short ID.
                if name or "collide" not in error.message:
                    raise
        await tenant.wait_until_ready()
        return tenant

    async def get(self):
        return await self.admin.get(kinds.NAMESPACES, "", self.name)

    async def wait_until_ready(self):
        async def is_ready():
            namespace = await self.get()
            assert condition(namespace, "Ready")["status"] == "True", namespace
            return _is_observed(namespace)

        await until(is_ready)

    async def configure(self, **spec):
        await self.admin.patch(kinds.NAMESPACES, "", self.name, {"spec": spec})
        await self.wait_until_ready()

    async def add_member(self, role):
        """Return the token of a new service account that has this role here."""
        account = unique(role)
        token = await self.admin.new_account(self.name, account)
        bindings = (await self.get())["spec"].get("roleBindings", [])
        await self.configure(roleBindings=[*bindings, {"role": role, "serviceAccounts": [account]}])
        review = {
            "metadata": {},
            "spec": {
                "user": f"system:serviceaccount:{self.name}:{account}",
                "resourceAttributes": {
                    "namespace": self.name,
                    "group": "kubedag.dev",
                    "resource": "dags",
                    "verb": "list",
                },
            },
        }

        async def has_role():
            return (await self.admin.create(kinds.ACCESS_REVIEWS, review))["status"]["allowed"]

        await until(has_role)
        return token

    async def apply_dag(self, spec=ONE_STEP, name=None):
        """Create or replace a DAG, and return its name once the operator has seen this version."""
        name = name or unique("d")
        await self.admin.apply(kinds.DAGS, manifest("DAG", name, self.name, spec))
        await self.wait_for_dag(name)
        return name

    async def wait_for_dag(self, name, check=lambda dag: True):
        """Return the DAG once its status is current and `check` is true of it."""

        async def matching_dag():
            dag = await self.admin.get(kinds.DAGS, self.name, name)
            assert _is_observed(dag), dag
            assert check(dag), dag
            return dag

        return await until(matching_dag)

    async def start(self, dag, name=None, annotations=None, **spec):
        """Create a DAGRun. Without a name it gets a generated one, so retention applies to it."""
        metadata = {"annotations": annotations or {}}
        if not name:
            metadata["generateName"] = f"{dag}-"
        resource = manifest("DAGRun", name, self.name, {"dag": dag, **spec}, **metadata)
        created = await self.admin.create(kinds.RUNS, resource)
        return Run(self.admin, self.name, created["metadata"]["name"])

    async def run(self, spec=ONE_STEP, **run_spec):
        """Create a DAG and start it."""
        return await self.start(await self.apply_dag(spec), **run_spec)

    async def runs(self):
        manifests = await self.admin.list(kinds.RUNS, self.name)
        return [Run(self.admin, self.name, item["metadata"]["name"]) for item in manifests]

    async def create_secret(self, name, **values):
        secret = {"metadata": {"name": name, "namespace": self.name}, "stringData": values}
        await self.admin.create(kinds.SECRETS, secret)


def _is_observed(resource):
    return (
        resource.get("status", {}).get("observedGeneration") == resource["metadata"]["generation"]
    )
