"""Builds the service account and the RBAC objects that a Namespace stands for."""

from collections.abc import Iterable

from kubedag.resources.base import GROUP, MANAGED_BY, NAMESPACE_LABEL, Manifest, owner_references
from kubedag.resources.namespace import ROLES, RUNNER_SERVICE_ACCOUNT, Namespace, RoleBinding
from kubedag.settings import Settings

RBAC_GROUP = "rbac.authorization.k8s.io"
_RBAC_VERSION = f"{RBAC_GROUP}/v1"
_MANAGED_FIELDS = ("subjects", "roleRef", "rules", "aggregationRule")


def desired_objects(namespace: Namespace, settings: Settings) -> list[Manifest]:
    """Return every object that should exist for a Namespace. A role nobody has gets no binding."""
    members = _holders(namespace, ROLES)
    objects = [_metadata_only(namespace, "v1", "ServiceAccount", RUNNER_SERVICE_ACCOUNT)]

    subjects_by_role = {
        "kubedag-runner": _runner_accounts(namespace),
        "kubedag-logs": _log_readers(members, settings),
        "kubedag-workloads": [_service_account(settings.namespace, "kubedag-server")],
    }
    for role in ROLES:
        subjects_by_role[f"kubedag-{role}"] = _holders(namespace, [role])
    for cluster_role, subjects in subjects_by_role.items():
        if subjects:
            objects.append(_binding(namespace, "RoleBinding", cluster_role, subjects))

    admins = _holders(namespace, ["admin"])
    objects += _rights_to_namespace(namespace, "member", ["get", "list", "watch"], members)
    objects += _rights_to_namespace(namespace, "admin", ["patch", "update"], admins)
    return objects


def is_current(existing: Manifest, desired: Manifest) -> bool:
    """Whether an existing object already has the owner and the content that it should."""
    existing_owners = existing["metadata"].get("ownerReferences")
    if existing_owners != desired["metadata"].get("ownerReferences"):
        return False
    return all(existing.get(field) == desired.get(field) for field in _MANAGED_FIELDS)


def _runner_accounts(namespace: Namespace) -> list[Manifest]:
    names = dict.fromkeys([RUNNER_SERVICE_ACCOUNT, *namespace.spec.allowed_service_accounts])
    return [_service_account(namespace.name, name) for name in names]


def _log_readers(members: list[Manifest], settings: Settings) -> list[Manifest]:
    """Return the members and the holders of global roles.

    A cluster-wide right to read logs would cover every pod, so global roles get it by namespace.
    """
    global_holders = _subjects(settings.global_role_bindings, settings.namespace)
    return global_holders + [member for member in members if member not in global_holders]


def _rights_to_namespace(
    namespace: Namespace, suffix: str, verbs: list[str], subjects: list[Manifest]
) -> list[Manifest]:
    """Return a ClusterRole for this one Namespace resource, and its binding.

    The resource is cluster-scoped, so a RoleBinding cannot grant anything on it.
    """
    if not subjects:
        return []
    name = f"kubedag-namespace:{namespace.name}:{suffix}"
    rule = {
        "apiGroups": [GROUP],
        "resources": ["dagnamespaces"],
        "resourceNames": [namespace.name],
        "verbs": verbs,
    }
    role = _metadata_only(namespace, _RBAC_VERSION, "ClusterRole", name) | {"rules": [rule]}
    return [role, _binding(namespace, "ClusterRoleBinding", name, subjects)]


def _metadata_only(namespace: Namespace, api_version: str, kind: str, name: str) -> Manifest:
    metadata = {
        "name": name,
        "labels": MANAGED_BY | {NAMESPACE_LABEL: namespace.name},
        "ownerReferences": owner_references("Namespace", namespace),
    }
    if not kind.startswith("Cluster"):
        metadata["namespace"] = namespace.name
    return {"apiVersion": api_version, "kind": kind, "metadata": metadata}


def _binding(
    namespace: Namespace, kind: str, cluster_role: str, subjects: list[Manifest]
) -> Manifest:
    """Return a binding that has the name of the ClusterRole that it grants."""
    return _metadata_only(namespace, _RBAC_VERSION, kind, cluster_role) | {
        "roleRef": {"apiGroup": RBAC_GROUP, "kind": "ClusterRole", "name": cluster_role},
        "subjects": subjects,
    }


def _holders(namespace: Namespace, roles: Iterable[str]) -> list[Manifest]:
    """Return the subjects that have one of these roles in the namespace."""
    bindings = [item for item in namespace.spec.role_bindings if item.canonical_role in roles]
    return _subjects(bindings, namespace.name)


def _subjects(bindings: Iterable[RoleBinding], default_namespace: str) -> list[Manifest]:
    """Return each user, group and service account of the bindings once, as RBAC subjects."""
    subjects = []
    for binding in bindings:
        subjects += [_user_or_group("User", name) for name in binding.users]
        subjects += [_user_or_group("Group", name) for name in binding.groups]
        for account in binding.service_accounts:
            account_namespace, _, name = account.rpartition("/")
            subjects.append(_service_account(account_namespace or default_namespace, name))
    unique = {tuple(subject.items()): subject for subject in subjects}
    return list(unique.values())


def _user_or_group(kind: str, name: str) -> Manifest:
    return {"apiGroup": RBAC_GROUP, "kind": kind, "name": name}


def _service_account(namespace: str, name: str) -> Manifest:
    return {"kind": "ServiceAccount", "name": name, "namespace": namespace}
