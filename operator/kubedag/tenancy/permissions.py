"""What a role may do, as the Kubernetes permissions that are asked about."""

from enum import Enum

from kubedag.resources.namespace import ROLES, NamespaceSpec


class Permission(Enum):
    """A verb, a resource, the lowest role that has it, and what it means to a person."""

    READ_NAMESPACE = "get", "dagnamespaces", "viewer", "see the namespace"
    LIST_DAGS = "list", "dags", "viewer", "list DAGs"
    READ_DAGS = "get", "dags", "viewer", "read DAGs"
    LIST_RUNS = "list", "dagruns", "viewer", "list runs"
    READ_RUNS = "get", "dagruns", "viewer", "read runs and logs"
    START_RUNS = "create", "dagruns", "operator", "start runs"
    CONTROL_RUNS = "patch", "dagruns", "operator", "stop and retry runs"
    CREATE_DAGS = "create", "dags", "manager", "create DAGs"
    UPDATE_DAGS = "update", "dags", "manager", "change DAGs"
    DELETE_DAGS = "delete", "dags", "manager", "delete DAGs"
    DELETE_RUNS = "delete", "dagruns", "manager", "delete run history"
    READ_AUDIT = "get", "auditlogs", "manager", "read the audit log"
    UPDATE_NAMESPACE = "update", "dagnamespaces", "admin", "change the namespace"
    CREATE_NAMESPACES = "create", "dagnamespaces", "global admin", "create namespaces"
    DELETE_NAMESPACE = "delete", "dagnamespaces", "global admin", "delete the namespace"

    def __init__(self, verb: str, resource: str, role: str, action: str) -> None:
        self.verb, self.resource, self.role, self.action = verb, resource, role, action

    def comes_with(self, role: str, *, is_global: bool = False) -> bool:
        if self.role not in ROLES:
            return is_global and role == "admin"
        return ROLES.index(role) <= ROLES.index(self.role)


def widens(before: NamespaceSpec, after: NamespaceSpec) -> bool:
    """The chart's policy kubedag-namespace holds the same rule for `kubectl`."""
    if not set(after.allowed_service_accounts) <= set(before.allowed_service_accounts):
        return True
    if before.allowed_secrets is None:
        return False
    return after.allowed_secrets is None or not set(after.allowed_secrets) <= set(
        before.allowed_secrets
    )
