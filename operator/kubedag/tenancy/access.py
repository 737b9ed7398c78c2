"""The service account and the RBAC objects that a Namespace stands for."""

from collections.abc import Iterable

from kubedag.resources.base import GROUP, MANAGED_BY, NAMESPACE_LABEL, Manifest, owned_by
from kubedag.resources.namespace import ROLES, RUNNER_ACCOUNT, Namespace, RoleBinding
from kubedag.settings import Settings

_RBAC = "rbac.authorization.k8s.io"


def desired_objects(namespace: Namespace, settings: Settings) -> list[Manifest]:
    name, spec = namespace.name, namespace.spec

    def holding(*roles: str) -> list[Manifest]:
        return _subjects((b for b in spec.role_bindings if b.canonical_role in roles), name)

    accounts = dict.fromkeys((RUNNER_ACCOUNT, *spec.allowed_service_accounts))
    runners = [{"kind": "ServiceAccount", "name": each, "namespace": name} for each in accounts]
    # A cluster-wide right to read logs would cover every pod, so global roles get it here.
    everyone = _subjects(settings.global_role_bindings, settings.namespace)
    everyone += [each for each in holding(*ROLES) if each not in everyone]
    control_plane = [
        {"kind": "ServiceAccount", "name": "kubedag-server", "namespace": settings.namespace}
    ]
    objects = [
        _object(namespace, "v1", "ServiceAccount", RUNNER_ACCOUNT),
        _binding(namespace, "RoleBinding", "kubedag-runner", runners),
        _binding(namespace, "RoleBinding", "kubedag-logs", everyone),
        _binding(namespace, "RoleBinding", "kubedag-workloads", control_plane),
        *(_binding(namespace, "RoleBinding", f"kubedag-{role}", holding(role)) for role in ROLES),
    ]
    # The Namespace resource is cluster-scoped, so rights to this one need roles of their own.
    for suffix, verbs, subjects in (
        ("member", ["get", "list", "watch"], holding(*ROLES)),
        ("admin", ["patch", "update"], holding("admin")),
    ):
        role = f"kubedag-namespace:{name}:{suffix}"
        rule = {"apiGroups": [GROUP], "resources": ["dagnamespaces"], "resourceNames": [name]}
        if subjects:
            rules = [rule | {"verbs": verbs}]
            objects.append(
                _object(namespace, f"{_RBAC}/v1", "ClusterRole", role) | {"rules": rules}
            )
            objects.append(_binding(namespace, "ClusterRoleBinding", role, subjects))
    return [each for each in objects if each.get("subjects") != []]


def is_current(existing: Manifest, desired: Manifest) -> bool:
    owners = [each["metadata"].get("ownerReferences") for each in (existing, desired)]
    fields = ("subjects", "roleRef", "rules", "aggregationRule")
    return owners[0] == owners[1] and all(existing.get(key) == desired.get(key) for key in fields)


def _object(namespace: Namespace, version: str, kind: str, name: str) -> Manifest:
    metadata = {
        "name": name,
        "labels": MANAGED_BY | {NAMESPACE_LABEL: namespace.name},
        "ownerReferences": owned_by("Namespace", namespace),
    }
    place = {} if kind.startswith("Cluster") else {"namespace": namespace.name}
    return {"apiVersion": version, "kind": kind, "metadata": metadata | place}


def _binding(namespace: Namespace, kind: str, role: str, subjects: list[Manifest]) -> Manifest:
    reference = {"apiGroup": _RBAC, "kind": "ClusterRole", "name": role}
    return _object(namespace, f"{_RBAC}/v1", kind, role) | {
        "roleRef": reference,
        "subjects": subjects,
    }


def _subjects(bindings: Iterable[RoleBinding], home: str) -> list[Manifest]:
    subjects: dict[tuple[str, str], Manifest] = {}
    for binding in bindings:
        for kind, names in (("User", binding.users), ("Group", binding.groups)):
            subjects |= {(kind, n): {"apiGroup": _RBAC, "kind": kind, "name": n} for n in names}
        for account in binding.service_accounts:
            place, _, name = account.rpartition("/")
            subject = {"kind": "ServiceAccount", "name": name, "namespace": place or home}
            subjects["ServiceAccount", f"{place or home}/{name}"] = subject
    return list(subjects.values())
