"""Routes that list, search, validate and write DAGs.

Whatever parses, validates or renders a whole DAG runs in a thread, because a large one would
otherwise hold up the requests of every namespace.
"""

import asyncio
from functools import partial
from typing import Annotated

from fastapi import Query
from pydantic import Field

from kubedag.cluster import kinds
from kubedag.cluster.dags import StaleEditError
from kubedag.resources.base import ApiModel
from kubedag.resources.dag import DAG, TEXT_ANNOTATION
from kubedag.resources.spec_text import render_spec
from kubedag.server.dags.outline import Outline, build_outline
from kubedag.server.dags.search import SearchResults, has_labels, search_text
from kubedag.server.dags.views import DAGDetails, DAGFile
from kubedag.server.http.pagination import Page, Pagination, PerPage, paginate
from kubedag.server.http.path_params import NAME_PATTERN
from kubedag.server.http.versions import Version
from kubedag.server.routing.lookup import find_dag_manifest
from kubedag.server.routing.registry import (
    ALL_NAMESPACES_PREFIX,
    Access,
    Call,
    RequestBody,
    Routes,
    unaudited,
)
from kubedag.store.history import RecentRuns
from kubedag.store.objects import StoreError, map_concurrently
from kubedag.tenancy.drafts import Draft, check_draft
from kubedag.tenancy.permissions import Permission
from kubedag.tenancy.threads import run_off_loop
from kubedag_runner.workflow.problems import InvalidWorkflowError

route = Routes("dags")
all_namespaces_route = Routes("all namespaces", ALL_NAMESPACES_PREFIX)

_RECENT_RUNS = 10

SpecText = Annotated[
    str, Field(description="YAML: a Dagu file, the spec of a DAG resource, or that resource.")
]


class DAGs(ApiModel):
    """A page of DAGs."""

    dags: list[DAGFile]
    pagination: Pagination


class NewDAG(RequestBody):
    """A DAG to create."""

    name: str = Field(pattern=NAME_PATTERN)
    spec: SpecText


class ChangedDAG(RequestBody):
    """The new text of a DAG."""

    spec: SpecText
    version: Version = ""


class SavedDAG(ApiModel):
    """The result of writing a DAG."""

    name: str
    version: str
    is_changed: bool
    warnings: list[str]


class ValidationRequest(RequestBody):
    """A text to validate as if it were saved under this name."""

    spec: SpecText
    name: str = Field("dag", pattern=NAME_PATTERN)


class ValidationResult(ApiModel):
    """The result of validating a text."""

    valid: bool
    errors: list[str] = Field(description="Each as `NAME.yaml:LINE: FIELD: what is wrong`.")
    warnings: list[str]


class SuspendRequest(RequestBody):
    """Whether a DAG's schedule is to be paused or resumed."""

    suspend: bool


@all_namespaces_route("GET", "/dags", Access.ANY_USER)
@route("GET", "/dags", Permission.LIST_DAGS)
async def list_dags(
    call: Call,
    name: Annotated[str, Query(description="A part of the name.")] = "",
    labels: Annotated[str, Query(description="All of these, separated by commas.")] = "",
    page: Page = 1,
    per_page: PerPage = 50,
) -> DAGs:
    """List DAGs by namespace and name, each with its last runs."""
    required_labels = {label.strip().lower() for label in labels.split(",")} - {""}
    matching = []
    for namespace in await call.list_namespaces_with(Permission.LIST_DAGS):
        for dag in _list_sorted(call, namespace):
            if name.lower() in dag.name and has_labels(dag, required_labels):
                matching.append(dag)
    page_dags, pagination = paginate(matching, page, per_page)
    return DAGs(
        dags=await map_concurrently(partial(_load_view, call), page_dags), pagination=pagination
    )


@route("GET", "/dags/search", Permission.LIST_DAGS)
async def search_dags(
    call: Call,
    q: Annotated[str, Query(min_length=1, max_length=500, description="Text, in any case.")],
    page: Page = 1,
    per_page: PerPage = 50,
) -> SearchResults:
    """List the DAGs whose name or definition holds a text."""
    dags = _list_sorted(call, call.namespace)
    return await asyncio.to_thread(search_text, dags, q, page, per_page)


@route("POST", "/dags/validate", Permission.READ_DAGS)
@unaudited
async def validate_dag(call: Call, body: ValidationRequest) -> ValidationResult:
    """Check a text. It stores nothing, runs nothing and fetches nothing."""
    try:
        draft = await validate_text(call, body.name, body.spec)
    except InvalidWorkflowError as invalid:
        return ValidationResult(valid=False, errors=str(invalid).splitlines(), warnings=[])
    return ValidationResult(valid=True, errors=[], warnings=draft.warnings)


@route("POST", "/dags", Permission.CREATE_DAGS, status_code=201)
async def create_dag(call: Call, body: NewDAG) -> SavedDAG:
    call.audit_fields["object"] = body.name
    draft = await validate_text(call, body.name, body.spec)
    saved = await call.backend.dags.save(call.namespace, body.name, None, draft.spec, draft.text)
    return _describe_write(None, saved, draft.warnings)


@route("GET", "/dags/{name}/spec", Permission.READ_DAGS)
@route("GET", "/dags/{name}", Permission.READ_DAGS)
async def get_dag(call: Call) -> DAGDetails:
    """Return a DAG. Its text has the comments and the layout that it was last saved with."""
    manifest = await find_dag_manifest(call)
    dag = DAG.for_cache(manifest)
    saved_text = manifest["metadata"].get("annotations", {}).get(TEXT_ANNOTATION, "")
    spec = {key: value for key, value in dag.spec.items() if key != "suspend"}
    synced_file = dag.synced.file if dag.synced else ""
    text = await run_off_loop(call.namespace, render_spec, spec, saved_text, synced_file)
    outline = await _load_outline(call, dag)
    view = await _load_view(call, dag)
    return DAGDetails(**dict(view), spec=text, steps=outline.steps, params=outline.params)


@route("PUT", "/dags/{name}/spec", Permission.UPDATE_DAGS)
@route("PUT", "/dags/{name}", Permission.UPDATE_DAGS)
async def update_dag(call: Call, body: ChangedDAG) -> SavedDAG:
    """Replace a DAG's text. A suspended DAG stays so, unless the text has `suspend`."""
    current = DAG.for_cache(await find_dag_manifest(call))
    if body.version and body.version != current.version:
        raise StaleEditError
    draft = await validate_text(call, current.name, body.spec, current)
    spec = draft.spec
    if "suspend" in current.spec:
        spec = {"suspend": current.spec["suspend"]} | spec
    saved = await call.backend.dags.save(call.namespace, current.name, current, spec, draft.text)
    return _describe_write(current, saved, draft.warnings)


@route("POST", "/dags/{name}/suspend", Permission.UPDATE_DAGS)
async def suspend_dag(call: Call, body: SuspendRequest) -> SavedDAG:
    """Pause or resume a DAG's schedule."""
    call.audit_fields["action"] = "suspend_dag" if body.suspend else "resume_dag"
    current = DAG.for_cache(await find_dag_manifest(call))
    # In a merge patch, null removes the field.
    patch = {"spec": {"suspend": True if body.suspend else None}}
    patched = await call.backend.cluster.patch(kinds.DAGS, call.namespace, current.name, patch)
    call.backend.dags.update(patched)
    return _describe_write(current, DAG.for_cache(patched), warnings=[])


@route("DELETE", "/dags/{name}", Permission.DELETE_DAGS, status_code=204)
async def delete_dag(call: Call) -> None:
    """Delete a DAG. Its history stays."""
    manifest = await find_dag_manifest(call)
    await call.backend.cluster.delete(kinds.DAGS, call.namespace, call.path_param("name"))
    call.backend.dags.remove(manifest)


async def validate_text(call: Call, name: str, text: str, current: DAG | None = None) -> Draft:
    """Check a text that is to become a new DAG, or to replace `current`.

    Raises InvalidWorkflowError.
    """
    try:
        tenant = await call.backend.tenants.load(call.namespace)
    except InvalidWorkflowError:
        # A DAG can still be edited while its Namespace is invalid.
        tenant = None
    synced = current.synced if current else None
    file = synced.file if synced else f"{name}.yaml"
    return await run_off_loop(
        call.namespace,
        check_draft,
        text,
        file,
        tenant,
        is_synced=synced is not None,
        dag_exists=lambda other: call.backend.dags.get(call.namespace, other) is not None,
    )


def _list_sorted(call: Call, namespace: str) -> list[DAG]:
    return sorted(call.backend.dags.list_in(namespace), key=lambda dag: dag.name)


async def _load_view(call: Call, dag: DAG) -> DAGFile:
    history = call.backend.archiver.history(dag.namespace)
    try:
        recent_runs = await history.list_recent(dag.name, _RECENT_RUNS)
    except StoreError:
        # DAGs can be seen and repaired while the store is down.
        recent_runs = RecentRuns(latest=None, phases=[])
    return DAGFile.from_dag(dag, recent_runs)


async def _load_outline(call: Call, dag: DAG) -> Outline:
    """Return a DAG's outline, which is empty while the DAG or its Namespace is invalid."""
    try:
        tenant = await call.backend.tenants.load(call.namespace)
        definition = await call.backend.definitions.load(dag, tenant)
        base = tenant.base if tenant else None
        return await run_off_loop(call.namespace, build_outline, definition.main, base)
    except InvalidWorkflowError:
        return Outline(steps=[], params=[])


def _describe_write(previous: DAG | None, saved: DAG, warnings: list[str]) -> SavedDAG:
    is_changed = not previous or previous.version != saved.version
    return SavedDAG(
        name=saved.name, version=saved.version, is_changed=is_changed, warnings=warnings
    )
