import pytest

from kubedag.cluster import kinds
from tests.envtest.clock import until
from tests.envtest.server import server  # noqa: F401
from tests.server.client import NamespaceClient
from tests.server.pod_stand_in import PodStandIn


@pytest.fixture
async def global_admin(admin):
    """The token of a service account that has the chart's role kubedag-admin everywhere."""
    token = await admin.new_account("default", "global-admin")
    binding = {
        "metadata": {"name": "global-admin"},
        "roleRef": {"kind": "ClusterRole", "name": "kubedag-admin"},
        "subjects": [{"kind": "ServiceAccount", "name": "global-admin", "namespace": "default"}],
    }
    await admin.create(kinds.RBAC["ClusterRoleBinding"], binding)
    action = {"group": "kubedag.dev", "resource": "dags", "verb": "list"}
    spec = {"user": "system:serviceaccount:default:global-admin", "resourceAttributes": action}

    async def has_role():
        review = await admin.create(kinds.ACCESS_REVIEWS, {"metadata": {}, "spec": spec})
        return review["status"]["allowed"]

    await until(has_role)
    return token


@pytest.fixture
async def api(server, tenant, global_admin):  # noqa: F811
    """A global admin's client for the routes of the test's namespace."""
    await server.settle()
    return NamespaceClient(server, tenant.name, global_admin)


@pytest.fixture
def start_run(server, tenant):  # noqa: F811
    """Start a run of a DAG, which is created if needed, and return the stand-in for its pod."""

    async def start(dag="etl", name="first", **spec):
        if not await tenant.admin.get(kinds.DAGS, tenant.name, dag):
            await tenant.apply_dag(name=dag)
        return await PodStandIn.attach(server, await tenant.start(dag, name, **spec))

    return start
