"""Works out which namespace and which DAG on the cluster a command means."""

import argparse
from typing import NamedTuple

from kubedag_runner.errors import KubedagError
from kubedag_runner.names import (
    DEFAULT_NAMESPACE,
    check_namespace,
    has_yaml_suffix,
    to_resource_name,
)


class DAGReference(NamedTuple):
    """A DAG on the cluster. It prints as `NAMESPACE/NAME`."""

    namespace: str
    name: str

    def __str__(self) -> str:
        return f"{self.namespace}/{self.name}"

    @property
    def path(self) -> str:
        """The DAG's path in the server's API."""
        return f"/namespaces/{self.namespace}/dags/{self.name}"

    @property
    def runs_path(self) -> str:
        """The path of the DAG's runs in the server's API."""
        return f"/namespaces/{self.namespace}/dag-runs/{self.name}"


def target_namespace(arguments: argparse.Namespace) -> str:
    """Return the namespace in `--namespace`, or else the default one."""
    return check_namespace(arguments.namespace or DEFAULT_NAMESPACE)


def target_dag(arguments: argparse.Namespace) -> DAGReference:
    """Return the DAG that the command names, as `NAMESPACE/NAME` or as `NAME`."""
    target = arguments.target
    if has_yaml_suffix(target):
        raise KubedagError(
            f"This command takes a DAG on the cluster, such as {to_resource_name(target)}, and not "
            "a file."
        )
    namespace, slash, name = target.rpartition("/")
    if slash and arguments.namespace not in (None, namespace):
        raise KubedagError(
            f'"{target}" and --namespace {arguments.namespace} contradict each other.'
        )
    if not name.strip("."):
        raise KubedagError(f'"{target}" names no DAG. Write NAMESPACE/NAME or NAME.')
    namespace = check_namespace(namespace) if slash else target_namespace(arguments)
    return DAGReference(namespace, to_resource_name(name))
