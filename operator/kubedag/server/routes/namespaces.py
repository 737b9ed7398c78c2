"""Routes for Namespaces, with their base config, their role bindings and what those allow."""

from collections.abc import Callable
from typing import Any, Self

from pydantic import Field

from kubedag.cluster import kinds
from kubedag.resources.audit import changed_fields
from kubedag.resources.base import API_VERSION, ApiModel, Manifest, rfc3339
from kubedag.resources.conversion import normalize_for_storage
from kubedag.resources.namespace import ROLES, Namespace, NamespaceSpec, RoleBinding
from kubedag.resources.yaml_writer import to_yaml
from kubedag.server.http.errors import HttpError
from kubedag.server.http.pagination import Page, Pagination, PerPage, paginate
from kubedag.server.http.versions import Version
from kubedag.server.namespaces.updates import check_version, replace_spec, spec_version
from kubedag.server.routing.registry import API_PREFIX, Access, Call, RequestBody, Routes
from kubedag.tenancy.config import check_base_config
from kubedag.tenancy.permissions import Permission, find_global_admin_change
from kubedag.tenancy.pod_policy import check_pod_defaults
from kubedag.tenancy.threads import run_off_loop
from kubedag_runner.loading.files import load_base_text
from kubedag_runner.names import MAX_NAME_LENGTH, NAMESPACE_PATTERN

route = Routes("namespaces", f"{API_PREFIX}/namespaces")

_NEWER_SETTINGS = {
    "pod_defaults",
    "allowed_pod_labels",
    "allowed_pod_annotations",
    "allowed_priority_classes",
    "max_finished_runs",
    "store_size",
}


class NamespaceView(NamespaceSpec):
    """A Namespace's settings, with its name and whether it is ready."""

    name: str
    version: str
    created_at: str
    is_ready: bool
    message: str = Field(description="Why it is not ready.")

    @classmethod
    def from_namespace(cls, namespace: Namespace) -> Self:
        ready = namespace.status.condition("Ready")
        return cls(
            name=namespace.name,
            version=spec_version(namespace.metadata),
            created_at=rfc3339(namespace.metadata.creation_timestamp),
            is_ready=namespace.status.is_true("Ready"),
            message=ready.message if ready else "The operator has not seen it yet.",
            **dict(namespace.spec),
        )


class Namespaces(ApiModel):
    """A page of namespaces."""

    namespaces: list[NamespaceView]
    pagination: Pagination


class NewNamespace(NamespaceSpec, RequestBody):
    """A Namespace to create."""

    name: str = Field(pattern=NAMESPACE_PATTERN, max_length=MAX_NAME_LENGTH)


class ChangedNamespace(NamespaceSpec, RequestBody):
    """All the new settings of a Namespace."""

    version: Version = ""
    name: str = Field("", description="Ignored, so that what was read can be sent back.")
    created_at: str = Field("", description="Ignored.")
    is_ready: bool = Field(False, description="Ignored.")
    message: str = Field("", description="Ignored.")


class BaseConfig(RequestBody):
    """The defaults that every DAG of a namespace inherits."""

    spec: str | None = Field(description="As YAML. With null, the global base config applies.")
    version: Version = ""


class RoleBindings(RequestBody):
    """Who has which role in a namespace."""

    role_bindings: list[RoleBinding] = Field(max_length=200)
    version: Version = ""


class RoleHolder(ApiModel):
    """A user, a group or a service account, with what one role binding gives it."""

    kind: str = Field(description="User, Group or ServiceAccount.")
    name: str
    role: str
    is_global: bool
    permissions: list[str]


class Permissions(ApiModel):
    """What the caller and everyone else may do in a namespace."""

    user: str
    allowed: list[str] = Field(description="What Kubernetes lets the caller do here.")
    actions: dict[str, str] = Field(description="What each permission means.")
    holders: list[RoleHolder] = Field(description="What the role bindings give to whom.")


@route("GET", "", Access.ANY_USER)
async def list_namespaces(call: Call, page: Page = 1, per_page: PerPage = 100) -> Namespaces:
    """List the namespaces that the caller may see."""
    names = await call.list_namespaces_with(Permission.READ_NAMESPACE)
    cached = [call.backend.namespaces.get("", name) for name in names]
    # One may have been deleted while the permissions were checked.
    existing = [namespace for namespace in cached if namespace]
    page_namespaces, pagination = paginate(existing, page, per_page)
    views = [NamespaceView.from_namespace(namespace) for namespace in page_namespaces]
    return Namespaces(namespaces=views, pagination=pagination)


@route("POST", "", Permission.CREATE_NAMESPACES, status_code=201)
async def create_namespace(call: Call, body: NewNamespace) -> NamespaceView:
    call.audit_fields["namespace"] = body.name
    await _refuse_unknown_fields(call, body)
    manifest = {
        "apiVersion": API_VERSION,
        "kind": "Namespace",
        "metadata": {"name": body.name},
        "spec": _extract_spec(body).to_manifest(),
    }
    created = await call.backend.cluster.create(kinds.NAMESPACES, manifest)
    call.backend.namespaces.update(created)
    return NamespaceView.from_namespace(Namespace.model_validate(created))


@route("GET", "/{ns}", Permission.READ_NAMESPACE)
async def get_namespace(call: Call) -> NamespaceView:
    return NamespaceView.from_namespace(Namespace.model_validate(await _get_manifest(call)))


@route("PUT", "/{ns}", Permission.UPDATE_NAMESPACE)
async def update_namespace(call: Call, body: ChangedNamespace) -> NamespaceView:
    """Replace a namespace's settings. Pod and storage settings that are left out stay."""
    await _refuse_unknown_fields(call, body)

    def change(current: NamespaceSpec) -> NamespaceSpec:
        # A client of release 0.1.0 does not know these, and must not remove them by accident.
        kept = {name: getattr(current, name) for name in _NEWER_SETTINGS - body.model_fields_set}
        return _extract_spec(body).replace(**kept)

    return await _update_spec(call, body.version, change)


@route("DELETE", "/{ns}", Permission.DELETE_NAMESPACE, status_code=204)
async def delete_namespace(call: Call) -> None:
    """Delete a namespace that has no DAGs and no history. The Kubernetes namespace stays."""
    manifest = await _get_manifest(call)
    await call.backend.cluster.delete(kinds.NAMESPACES, "", call.namespace)
    call.backend.namespaces.remove(manifest)


@route("GET", "/{ns}/base-config", Permission.READ_NAMESPACE)
async def get_base_config(call: Call) -> BaseConfig:
    return await _render_base_config(await get_namespace(call))


@route("PUT", "/{ns}/base-config", Permission.UPDATE_NAMESPACE)
async def set_base_config(call: Call, body: BaseConfig) -> BaseConfig:
    base_config = None
    if body.spec is not None:
        base_config = await run_off_loop(call.namespace, _parse_base_config, body.spec)
    view = await _update_spec(
        call, body.version, lambda current: current.replace(base_config=base_config)
    )
    return await _render_base_config(view)


@route("GET", "/{ns}/role-bindings", Permission.READ_NAMESPACE)
async def get_role_bindings(call: Call) -> RoleBindings:
    view = await get_namespace(call)
    return RoleBindings(role_bindings=view.role_bindings, version=view.version)


@route("PUT", "/{ns}/role-bindings", Permission.UPDATE_NAMESPACE)
async def set_role_bindings(call: Call, body: RoleBindings) -> RoleBindings:
    await _refuse_unknown_fields(call, body)
    view = await _update_spec(
        call, body.version, lambda current: current.replace(role_bindings=body.role_bindings)
    )
    return RoleBindings(role_bindings=view.role_bindings, version=view.version)


@route("GET", "/{ns}/permissions", Permission.READ_NAMESPACE)
async def get_permissions(call: Call) -> Permissions:
    """Return what the caller may do here, and who holds which role, the highest role first."""
    allowed = await call.list_permissions()
    holders = []
    for binding in (await get_namespace(call)).role_bindings:
        holders += _list_holders(binding, is_global=False)
    for binding in call.backend.settings.global_role_bindings:
        holders += _list_holders(binding, is_global=True)
    holders.sort(key=lambda holder: ROLES.index(holder.role))
    return Permissions(
        user=call.user.username,
        allowed=[permission.name for permission in allowed],
        actions={permission.name: permission.action for permission in Permission},
        holders=holders,
    )


def _list_holders(binding: RoleBinding, *, is_global: bool) -> list[RoleHolder]:
    role = binding.canonical_role
    permissions = [
        permission.name
        for permission in Permission
        if permission.is_granted_to(role, is_global=is_global)
    ]
    names_by_kind = {
        "User": binding.users,
        "Group": binding.groups,
        "ServiceAccount": binding.service_accounts,
    }
    holders = []
    for kind, names in names_by_kind.items():
        holders += [
            RoleHolder(
                kind=kind, name=name, role=role, is_global=is_global, permissions=permissions
            )
            for name in names
        ]
    return holders


async def _refuse_unknown_fields(call: Call, body: ApiModel) -> None:
    """Refuse a misspelt field at any depth of the body.

    The resources' own models ignore one, so that an older release can read a newer resource.
    """
    type(body).model_validate_json(await call.request.body(), extra="forbid")


def _extract_spec(body: NamespaceSpec) -> NamespaceSpec:
    fields: dict[str, Any] = {name: getattr(body, name) for name in NamespaceSpec.model_fields}
    return NamespaceSpec(**fields)


def _parse_base_config(text: str) -> Manifest:
    _, data = load_base_text(text, "base.yaml")
    base_config: Manifest = normalize_for_storage(data, preserve_env_order=False)
    return base_config


async def _render_base_config(view: NamespaceView) -> BaseConfig:
    text = None
    if view.base_config is not None:
        text = await run_off_loop(view.name, to_yaml, view.base_config)
    return BaseConfig(spec=text, version=view.version)


async def _get_manifest(call: Call) -> Manifest:
    return await call.backend.cluster.request("GET", kinds.NAMESPACES.path("", call.namespace))


async def _update_spec(
    call: Call, expected_version: str, change: Callable[[NamespaceSpec], NamespaceSpec]
) -> NamespaceView:
    """Apply a change to the Namespace's current spec, if it is valid and the caller may make it."""
    namespace = Namespace.model_validate(await _get_manifest(call))
    check_version(namespace.metadata, expected_version)
    old_spec = namespace.spec
    new_spec = change(old_spec)
    if new_spec.base_config != old_spec.base_config:
        await run_off_loop(call.namespace, check_base_config, new_spec.base_config, "baseConfig")
    fields = changed_fields(old_spec.to_manifest(), new_spec.to_manifest())
    call.audit_fields["object"] = ", ".join(fields)
    restricted_change = find_global_admin_change(old_spec, new_spec)
    if restricted_change and not await call.allows(Permission.CREATE_NAMESPACES):
        raise HttpError(403, f"Only a global admin can {restricted_change}.")
    if new_spec.pod_defaults != old_spec.pod_defaults:
        check_pod_defaults(new_spec.pod_defaults, "podDefaults")
    patched = await replace_spec(call.backend.cluster, namespace.metadata, new_spec.to_manifest())
    call.backend.namespaces.update(patched)
    return NamespaceView.from_namespace(Namespace.model_validate(patched))
