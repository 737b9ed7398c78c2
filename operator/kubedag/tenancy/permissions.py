"""The permissions that the server asks Kubernetes about, and the roles that have them."""

from enum import Enum

from pydantic.alias_generators import to_camel

from kubedag.resources.namespace import ROLES, NamespaceSpec

_ALLOW_LISTS = (
    "allowed_service_accounts",
    "allowed_pod_labels",
    "allowed_pod_annotations",
    "allowed_priority_classes",
)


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


def find_global_admin_change(before: NamespaceSpec, after: NamespaceSpec) -> str | None:
    """Describe a part of a change that only a global admin may make, if it has one.

    The chart's admission policy `kubedag-namespace` enforces the same rules for `kubectl`.
    """
    if after.pod_defaults != before.pod_defaults:
        return "change podDefaults"
    if after.store_size != before.store_size:
        return "change storeSize"
    for field in _ALLOW_LISTS:
        if not set(getattr(after, field)) <= set(getattr(before, field)):
            return f"add to {to_camel(field)}"
    if _allows_more_secrets(before.allowed_secrets, after.allowed_secrets):
        return "add to allowedSecrets, or remove the list"
    return None


def _allows_more_secrets(before: list[str] | None, after: list[str] | None) -> bool:
    """Without a list, every Secret is allowed."""
    if before is None:
        return False
    return after is None or not set(after) <= set(before)
