"""The permissions that the server asks Kubernetes about, and the roles that have them."""

from enum import Enum

from kubedag.resources.namespace import ROLES, NamespaceSpec


class Permission(Enum):
    """An RBAC verb and resource, the lowest role that has them, and their meaning to a person."""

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
        self.verb = verb
        self.resource = resource
        self.role = role
        self.action = action

    def is_granted_to(self, role: str, *, is_global: bool = False) -> bool:
        """Whether a role has this permission. `ROLES` lists the most powerful role first."""
        needs_global_admin = self.role not in ROLES
        if needs_global_admin:
            return is_global and role == "admin"
        return ROLES.index(role) <= ROLES.index(self.role)


def widens_allow_lists(before: NamespaceSpec, after: NamespaceSpec) -> bool:
    """Whether a change adds to an allow-list, which only a global admin may do.

    The chart's admission policy `kubedag-namespace` enforces the same rule for `kubectl`.
    """
    if not set(after.allowed_service_accounts) <= set(before.allowed_service_accounts):
        return True
    if before.allowed_secrets is None:
        return False
    if after.allowed_secrets is None:
        # Without a list, every Secret is allowed.
        return True
    return not set(after.allowed_secrets) <= set(before.allowed_secrets)
