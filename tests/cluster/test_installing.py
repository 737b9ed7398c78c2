"""A new user's way from a cluster without kubedag. It runs alone."""

import shlex

import pytest

from kubedag.cluster import kinds
from tests.cluster.commands import kubectl, kubedag, shell
from tests.cluster.kubernetes_api import call_api
from tests.cluster.runs import Run
from tests.cluster.teams import remove_migrated_roles
from tests.manual import example
from tests.migration import homes
from tests.testbed import images, node, registry, release
from tests.testbed.machine import ROOT, cache_lock

pytestmark = [pytest.mark.disruptive, pytest.mark.slow]


def remove(folder):
    uninstall = f"helm uninstall kubedag -n {release.NAMESPACE} --wait\n"
    shell(uninstall + example("installing", "kubectl delete crd"), folder)
    node.offer_volumes()


def docker(node_network):
    """buildah under that name, because only its layers are cached. The registry is the node's."""
    # Once it has pulled an image, the kubelet would also pull the same one under its other names.
    build = shlex.join([*images.BUILDAH, "build", "--label=pulled=yes", *images.build_options()])
    push = shlex.join([*node_network, *images.BUILDAH, "push", "--tls-verify=false", "--quiet"])
    return f'docker() {{ case $1 in build) {build} "${{@:2}}";; push) {push} "$2";; esac; }}\n'


def test_the_readme_and_the_move_from_dagu_word_for_word(node_network, tmp_path):
    remove(tmp_path)
    assert "kubedag" not in kubectl("get", "crds,pvc,clusterroles", "-A", "-o", "name").stdout
    kubectl("delete", "namespace", release.NAMESPACE)
    with registry.serving(node_network) as address:
        node.trust_registry(address)
        own = {"registry.example.com": address}
        try:
            with cache_lock():
                shell(docker(node_network) + example("README", "docker build", own), ROOT)
            first = shell(
                example("README", "kubectl wait") + example("README", "kubedag start"), ROOT
            )
            assert first.count("4 orders, 4500 EUR") == 3
            assert (
                Run("team-alpha", "sales-report-first")
                .pods[0]["spec"]["containers"][0]["image"]
                .startswith(address)
            )
            kubectl("apply", "-n", "team-alpha", "-f", "-", stdin=example("README", "kind: DAG"))
            assert "HELLO WORLD" in kubedag("start", "team-alpha/hello").stdout
            assert "FAIL" not in shell(example("operating", "kubedag doctor"), tmp_path)

            own = {"/var/lib/dagu": homes.unpack(tmp_path)}
            moved = shell(example("migration", "--dry-run", own), tmp_path)
            assert "\tSucceeded\t" in moved.splitlines()[-1]
        finally:
            remove(tmp_path)
            call_api("DELETE", kinds.CORE_NAMESPACES.path("", "team-alpha"))
            remove_migrated_roles()
            release.install()
