from contextlib import contextmanager
from pathlib import Path

import pytest

from kubedag.cluster import kinds
from tests.cluster import control_plane, rest
from tests.cluster.kubernetes_api import get_object
from tests.cluster.teams import Team
from tests.testbed import browser, gitserver, node, release
from tests.testbed.machine import environment, external_kubeconfig


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if Path(__file__).parent in item.path.parents:
            item.add_marker(pytest.mark.cluster)
        if item.get_closest_marker("disruptive"):
            item.add_marker(pytest.mark.xdist_group("one after another"))


@pytest.fixture(scope="session", autouse=True)
def _cluster_is_there():
    if not Path(environment()["KUBECONFIG"]).exists():
        pytest.fail("There is no test cluster. Run `make cluster` first.", pytrace=False)


@pytest.fixture
def new_team():
    teams = []

    def make(**spec):
        teams.append(team := Team(**spec))
        return team

    yield make
    for team in teams:
        team.remove()


@pytest.fixture(scope="session")
def team():
    """Shared by the tests that change nothing about a namespace."""
    team = Team()
    yield team
    team.remove()


@pytest.fixture(scope="module")
def chromium():
    with browser.chromium() as launched:
        yield launched


@pytest.fixture
def visit(chromium):
    """Opens a page of the web UI in a new browser profile, and signs in."""
    pages = []

    def open_page(path, token=None, address=None, **options):
        pages.append(page := browser.new_page(chromium, address or rest.address(), **options))
        page.goto(path)
        if token:
            browser.sign_in(page, token)
        return page

    yield open_page
    for page in pages:
        page.context.close()
    assert not [fault for page in pages for fault in page.faults]


@pytest.fixture
def scaled_down():
    @contextmanager
    def without(component):
        replicas = get_object(kinds.DEPLOYMENTS, release.NAMESPACE, f"kubedag-{component}")["spec"][
            "replicas"
        ]
        control_plane.scale(component, 0)
        try:
            yield
        finally:
            control_plane.scale(component, replicas)

    return without


@pytest.fixture(scope="session")
def node_network():
    """The start of a command line for a server that pods can reach."""
    if external_kubeconfig():
        pytest.skip("only the built-in test cluster can reach the tests' servers")
    return node.nsenter_command("--net")


@pytest.fixture
def node_git(node_network, tmp_path):
    """A Git server that pods can reach."""
    with gitserver.serving(tmp_path / "git", node.ADDRESS, node_network) as server:
        yield server
