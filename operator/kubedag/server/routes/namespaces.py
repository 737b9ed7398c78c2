"""Namespaces, with their base config, their role bindings and what those allow."""

import asyncio
from collections.abc import Callable
from typing import Any, Self

from pydantic import Field

from kubedag.cluster import kinds
from kubedag.resources.audit import changed_fields
from kubedag.resources.base import API_VERSION, ApiModel, Manifest
from kubedag.resources.conversion import storable
from kubedag.resources.manifests import to_yaml
from kubedag.resources.namespace import ROLES, Namespace, NamespaceSpec, RoleBinding
from kubedag.server.http.errors import HttpError
from kubedag.server.http.routing import API, Access, Call, Input, Routes
from kubedag.server.namespaces.updates import Version, check_version, replace_spec, version_of
from kubedag.server.runs.views import Page, Pagination, PerPage, paged
from kubedag.store.objects import each
from kubedag.tenancy.config import check_base
from kubedag.tenancy.permissions import Permission, widens
from kubedag_runner.loading.files import load_base_text
from kubedag_runner.names import MAX_NAME, NAMESPACE_PATTERN

route = Routes("namespaces", f"{API}/namespaces")


class NamespaceView(NamespaceSpec):
    name: str
    version: str
    is_ready: bool
    message: str = Field(description="Why it is not ready.")

    @classmethod
    def of(cls, namespace: Namespace) -> Self:
        ready = namespace.status.condition("Ready")
        return cls(
            name=namespace.name,
            version=version_of(namespace.metadata),
            is_ready=namespace.status.is_true("Ready"),
            message=ready.message if ready else "The operator has not seen it yet.",
            **dict(namespace.spec),
        )


class Namespaces(ApiModel):
    namespaces: list[NamespaceView]
    pagination: Pagination


class NewNamespace(NamespaceSpec, Input):
    name: str = Field(pattern=NAMESPACE_PATTERN, max_length=MAX_NAME)


class ChangedNamespace(NamespaceSpec, Input):
    version: Version = ""
    name: str = Field("", description="Ignored, so that what was read can be sent back.")
    is_ready: bool = Field(False, description="Ignored.")
    message: str = Field("", description="Ignored.")


class BaseConfig(Input):
    spec: str | None = Field(description="As YAML. With null, the global base config applies.")
    version: Version = ""


class RoleBindings(Input):
    role_bindings: list[RoleBinding] = Field(max_length=200)
    version: Version = ""


class Holder(ApiModel):
    kind: str = Field(description="User, Group or ServiceAccount.")
    name: str
    role: str
    is_global: bool
    permissions: list[str]


class Permissions(ApiModel):
    user: str
    allowed: list[str] = Field(description="What Kubernetes lets the caller do here.")
    actions: dict[str, str] = Field(description="What each permission means.")
    holders: list[Holder] = Field(description="What the role bindings give to whom.")


@route("GET", "", Access.ANY_USER)
async def list_namespaces(call: Call, page: Page = 1, per_page: PerPage = 100) -> Namespaces:
    """Those that the caller may see."""
    names = await call.namespaces_with(Permission.READ_NAMESPACE)
    found = [each for name in names if (each := call.backend.namespaces.get("", name))]
    shown, pagination = paged(found, page, per_page)
    return Namespaces(namespaces=list(map(NamespaceView.of, shown)), pagination=pagination)


@route("POST", "", Permission.CREATE_NAMESPACES, status_code=201)
async def create_namespace(call: Call, body: NewNamespace) -> NamespaceView:
    call.subject["namespace"] = body.name
    spec = await _spec_in(call, body)
    manifest = {"apiVersion": API_VERSION, "kind": "Namespace", "metadata": {"name": body.name}}
    created = await call.backend.cluster.create(
        kinds.NAMESPACES, manifest | {"spec": spec.to_manifest()}
    )
    call.backend.namespaces.update(created)
    return NamespaceView.of(Namespace.model_validate(created))


@route("GET", "/{ns}", Permission.READ_NAMESPACE)
async def get_namespace(call: Call) -> NamespaceView:
    return NamespaceView.of(Namespace.model_validate(await _manifest(call)))


@route("PUT", "/{ns}", Permission.UPDATE_NAMESPACE)
async def update_namespace(call: Call, body: ChangedNamespace) -> NamespaceView:
    """Replaces all its settings."""
    spec = await _spec_in(call, body)
    return await _change(call, body.version, lambda _: spec)


@route("DELETE", "/{ns}", Permission.DELETE_NAMESPACE, status_code=204)
async def delete_namespace(call: Call) -> None:
    """It must have no DAGs and no history. The Kubernetes namespace stays."""
    manifest = await _manifest(call)
    await call.backend.cluster.delete(kinds.NAMESPACES, "", call.namespace)
    call.backend.namespaces.remove(manifest)


@route("GET", "/{ns}/base-config", Permission.READ_NAMESPACE)
async def get_base_config(call: Call) -> BaseConfig:
    return _base_config(await get_namespace(call))


@route("PUT", "/{ns}/base-config", Permission.UPDATE_NAMESPACE)
async def set_base_config(call: Call, body: BaseConfig) -> BaseConfig:
    data = None
    if body.spec is not None:
        data = (await asyncio.to_thread(load_base_text, body.spec, "base.yaml"))[1]
        data = storable(data, keeps_order=False)
    return _base_config(await _change(call, body.version, lambda s: s.replace(base_config=data)))


def _base_config(view: NamespaceView) -> BaseConfig:
    text = None if view.base_config is None else to_yaml(view.base_config)
    return BaseConfig(spec=text, version=view.version)


@route("GET", "/{ns}/role-bindings", Permission.READ_NAMESPACE)
async def get_role_bindings(call: Call) -> RoleBindings:
    view = await get_namespace(call)
    return RoleBindings(role_bindings=view.role_bindings, version=view.version)


@route("PUT", "/{ns}/role-bindings", Permission.UPDATE_NAMESPACE)
async def set_role_bindings(call: Call, body: RoleBindings) -> RoleBindings:
    RoleBindings.model_validate_json(await call.request.body(), extra="forbid")
    view = await _change(call, body.version, lambda s: s.replace(role_bindings=body.role_bindings))
    return RoleBindings(role_bindings=view.role_bindings, version=view.version)


@route("GET", "/{ns}/permissions", Permission.READ_NAMESPACE)
async def get_permissions(call: Call) -> Permissions:
    answers = await each(call.allows, Permission)
    bindings = [(binding, False) for binding in (await get_namespace(call)).role_bindings]
    bindings += [(binding, True) for binding in call.backend.settings.global_role_bindings]
    bindings.sort(key=lambda pair: ROLES.index(pair[0].canonical_role))
    holders = [
        Holder(
            kind=kind,
            name=name,
            role=b.canonical_role,
            is_global=is_global,
            permissions=[
                p.name for p in Permission if p.comes_with(b.canonical_role, is_global=is_global)
            ],
        )
        for b, is_global in bindings
        for kind, names in (
            ("User", b.users),
            ("Group", b.groups),
            ("ServiceAccount", b.service_accounts),
        )
        for name in names
    ]
    return Permissions(
        user=call.user.username,
        allowed=[
            each.name for each, is_allowed in zip(Permission, answers, strict=True) if is_allowed
        ],
        actions={permission.name: permission.action for permission in Permission},
        holders=holders,
    )


async def _spec_in(call: Call, body: NamespaceSpec) -> NamespaceSpec:
    # The models pass over unknown fields, so that an older release can read a newer resource.
    type(body).model_validate_json(await call.request.body(), extra="forbid")
    fields: dict[str, Any] = {name: getattr(body, name) for name in NamespaceSpec.model_fields}
    return NamespaceSpec(**fields)


async def _manifest(call: Call) -> Manifest:
    return await call.backend.cluster.request("GET", kinds.NAMESPACES.path("", call.namespace))


async def _change(
    call: Call, version: str, change: Callable[[NamespaceSpec], NamespaceSpec]
) -> NamespaceView:
    check_version(manifest := await _manifest(call), version)
    before = Namespace.model_validate(manifest).spec
    after = change(before)
    if after.base_config != before.base_config:
        await asyncio.to_thread(check_base, after.base_config, "baseConfig")
    call.subject["object"] = ", ".join(changed_fields(before.to_manifest(), after.to_manifest()))
    if widens(before, after) and not await call.allows(Permission.CREATE_NAMESPACES):
        raise HttpError(
            403, "Only a global admin can add to allowedServiceAccounts or allowedSecrets."
        )
    saved = await replace_spec(
        call.backend.cluster, kinds.NAMESPACES, manifest, after.to_manifest()
    )
    call.backend.namespaces.update(saved)
    return NamespaceView.of(Namespace.model_validate(saved))
