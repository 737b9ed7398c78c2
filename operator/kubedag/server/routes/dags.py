"""DAGs: listing, searching, writing and checking them."""

import asyncio
import json
from contextlib import suppress
from typing import Annotated, Any

from fastapi import Query
from pydantic import Field

from kubedag.cluster import kinds
from kubedag.cluster.dags import StaleEditError
from kubedag.resources.base import ApiModel, Manifest, rfc3339
from kubedag.resources.dag import DAG, TEXT
from kubedag.resources.manifests import in_reading_order, to_yaml
from kubedag.resources.texts import text_of
from kubedag.server.dags.outline import Parameter, StepOutline, outline
from kubedag.server.http.errors import HttpError
from kubedag.server.http.routing import EVERYWHERE, NAME, Access, Call, Input, Routes, unaudited
from kubedag.server.namespaces.updates import Version
from kubedag.server.runs.views import Page, Pagination, PerPage, RunSummary, paged
from kubedag.store.objects import StoreError, each
from kubedag.tenancy.config import Tenant
from kubedag.tenancy.drafts import Draft, check_draft
from kubedag.tenancy.permissions import Permission
from kubedag_runner.records.record import Phase
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow.inheritance import inherit
from kubedag_runner.workflow.problems import Invalid, suggest

route, everywhere = Routes("dags"), Routes("all namespaces", EVERYWHERE)

_MOST_MATCHES = _RECENT = 10
SpecText = Annotated[
    str, Field(description="YAML: a Dagu file, the spec of a DAG resource, or that resource.")
]


class Schedule(ApiModel):
    expression: str


class About(ApiModel):
    name: str
    description: str
    group: str
    labels: list[str]
    queue: str
    schedule: list[Schedule]


class DAGFile(ApiModel):
    namespace: str
    file_name: str = Field(description="The resource's name.")
    dag: About
    suspended: bool
    next_run: str
    latest_dag_run: RunSummary | None = Field(alias="latestDAGRun")
    recent: list[Phase] = Field(description="How its last runs stand, the newest first.")
    errors: list[str] = Field(description="Why it cannot run.")
    version: str
    managed_by: str = Field(description="Argo CD, Helm, Flux or kubectl, which would undo an edit.")
    synced_file: str = Field(description="Its file, if git sync keeps it.")


class DAGDetails(DAGFile):
    spec: str
    steps: list[StepOutline] = Field(description="Empty while it is invalid.")
    params: list[Parameter]


class DAGs(ApiModel):
    dags: list[DAGFile]
    pagination: Pagination


class Match(ApiModel):
    line: str
    line_number: int


class Found(ApiModel):
    name: str
    matches: list[Match]


class SearchResults(ApiModel):
    results: list[Found]
    pagination: Pagination


class NewDAG(Input):
    name: str = Field(pattern=NAME)
    spec: SpecText


class ChangedDAG(Input):
    spec: SpecText
    version: Version = ""


class Saved(ApiModel):
    name: str
    version: str
    is_changed: bool
    warnings: list[str]


class Unsaved(Input):
    spec: SpecText
    name: str = Field("dag", pattern=NAME)


class Verdict(ApiModel):
    valid: bool
    errors: list[str] = Field(description="Each as `NAME.yaml:LINE: FIELD: what is wrong`.")
    warnings: list[str]


class Suspension(Input):
    suspend: bool


@everywhere("GET", "/dags", Access.ANY_USER)
@route("GET", "/dags", Permission.LIST_DAGS)
async def list_dags(
    call: Call,
    name: Annotated[str, Query(description="A part of the name.")] = "",
    labels: Annotated[str, Query(description="All of these, separated by commas.")] = "",
    page: Page = 1,
    per_page: PerPage = 50,
) -> DAGs:
    wanted = {label.strip().lower() for label in labels.split(",")} - {""}
    found = [
        dag
        for namespace in await call.namespaces_with(Permission.LIST_DAGS)
        for dag in sorted(call.backend.dags.list_in(namespace), key=lambda dag: dag.name)
        if name.lower() in dag.name and (not wanted or wanted <= _tags(dag))
    ]
    shown, pagination = paged(found, page, per_page)
    return DAGs(dags=await each(lambda dag: _file(call, dag), shown), pagination=pagination)


@route("GET", "/dags/search", Permission.LIST_DAGS)
async def search_dags(
    call: Call,
    q: Annotated[str, Query(min_length=1, max_length=500, description="Text, in any case.")],
    page: Page = 1,
    per_page: PerPage = 50,
) -> SearchResults:
    """The DAGs whose name or definition holds a text."""
    dags, text = _all(call), q.lower()

    def search() -> SearchResults:
        escaped = json.dumps(text, ensure_ascii=False)[1:-1]
        found = [
            d
            for d in dags
            if text in d.name or escaped in json.dumps(d.spec, ensure_ascii=False).lower()
        ]
        shown, pagination = paged(found, page, per_page)
        return SearchResults(results=[_matches(dag, text) for dag in shown], pagination=pagination)

    return await asyncio.to_thread(search)


def _matches(dag: DAG, text: str) -> Found:
    lines = enumerate(to_yaml(in_reading_order(dag.spec)).splitlines(), 1)
    found = [Match(line=line[:500], line_number=n) for n, line in lines if text in line.lower()]
    return Found(name=dag.name, matches=found[:_MOST_MATCHES])


@route("POST", "/dags/validate", Permission.READ_DAGS)
@unaudited
async def validate_dag(call: Call, body: Unsaved) -> Verdict:
    """It stores nothing, runs nothing and fetches nothing."""
    try:
        draft = await checked(call, body.name, body.spec)
        return Verdict(valid=True, errors=[], warnings=draft.warnings)
    except Invalid as invalid:
        return Verdict(valid=False, errors=str(invalid).splitlines(), warnings=[])


@route("POST", "/dags", Permission.CREATE_DAGS, status_code=201)
async def create_dag(call: Call, body: NewDAG) -> Saved:
    call.subject["object"] = body.name
    draft = await checked(call, body.name, body.spec)
    saved = await call.backend.dags.save(call.namespace, body.name, None, draft.spec, draft.text)
    return _saved(None, saved, draft.warnings)


@route("GET", "/dags/{name}/spec", Permission.READ_DAGS)
@route("GET", "/dags/{name}", Permission.READ_DAGS)
async def get_dag(call: Call) -> DAGDetails:
    """Its text has the comments and the layout that it was last saved with."""
    manifest = await dag_manifest(call)
    dag, earlier = (
        DAG.for_cache(manifest),
        manifest["metadata"].get("annotations", {}).get(TEXT, ""),
    )
    spec = {key: value for key, value in dag.spec.items() if key != "suspend"}
    text = await asyncio.to_thread(text_of, spec, earlier, dag.synced.file if dag.synced else "")
    steps: list[StepOutline] = []
    params: list[Parameter] = []
    with suppress(Invalid):
        tenant = call.backend.tenant(call.namespace)
        main = call.backend.definitions.of(dag, tenant).main
        steps, params = outline(inherit(main, tenant.base if tenant else None, is_root=True))
    return DAGDetails(**dict(await _file(call, dag)), spec=text, steps=steps, params=params)


@route("PUT", "/dags/{name}/spec", Permission.UPDATE_DAGS)
@route("PUT", "/dags/{name}", Permission.UPDATE_DAGS)
async def update_dag(call: Call, body: ChangedDAG) -> Saved:
    """A suspended DAG stays so, unless the text has `suspend`."""
    before = DAG.for_cache(await dag_manifest(call))
    if body.version not in ("", before.version):
        raise StaleEditError
    draft = await checked(call, before.name, body.spec, before)
    spec = {key: value for key, value in before.spec.items() if key == "suspend"} | draft.spec
    saved = await call.backend.dags.save(call.namespace, before.name, before, spec, draft.text)
    return _saved(before, saved, draft.warnings)


@route("POST", "/dags/{name}/suspend", Permission.UPDATE_DAGS)
async def suspend_dag(call: Call, body: Suspension) -> Saved:
    """Pauses or resumes its schedule."""
    call.subject["action"] = "suspend_dag" if body.suspend else "resume_dag"
    before, patch = (
        DAG.for_cache(await dag_manifest(call)),
        {"spec": {"suspend": body.suspend or None}},
    )
    saved = await call.backend.cluster.patch(kinds.DAGS, call.namespace, before.name, patch)
    call.backend.dags.update(saved)
    return _saved(before, DAG.for_cache(saved), [])


@route("DELETE", "/dags/{name}", Permission.DELETE_DAGS, status_code=204)
async def delete_dag(call: Call) -> None:
    """Its history stays."""
    manifest = await dag_manifest(call)
    await call.backend.cluster.delete(kinds.DAGS, call.namespace, call.path("name"))
    call.backend.dags.remove(manifest)


async def dag_manifest(call: Call) -> Manifest:
    name = call.path("name")
    if not (manifest := await call.backend.cluster.get(kinds.DAGS, call.namespace, name)):
        hint = (
            suggest(name, (dag.name for dag in _all(call)))
            if await call.allows(Permission.LIST_DAGS)
            else ""
        )
        raise HttpError(404, f'The namespace "{call.namespace}" has no DAG "{name}".{hint}')
    return manifest


def _all(call: Call) -> list[DAG]:
    return sorted(call.backend.dags.list_in(call.namespace), key=lambda dag: dag.name)


def _labels(dag: DAG) -> list[str]:
    written: Any = dag.spec.get("labels") or dag.spec.get("tags") or []
    items = written.replace(",", " ").split() if isinstance(written, str) else written
    labels = []
    for item in items if isinstance(items, list) else [items]:
        labels += (
            [f"{k}={as_text(v)}" for k, v in item.items()]
            if isinstance(item, dict)
            else [as_text(item)]
        )
    return labels


def _tags(dag: DAG) -> set[str]:
    """`team=a` is found as that, and as `team`."""
    return {each.lower() for label in _labels(dag) for each in (label, label.partition("=")[0])}


async def _file(call: Call, dag: DAG) -> DAGFile:
    schedule, ready, latest = dag.status.schedule, dag.status.condition("Ready"), None
    recent: list[Phase] = []
    # DAGs can be seen and repaired while the store is down.
    with suppress(StoreError):
        latest, recent = await call.backend.archive.history(dag.namespace).recent(dag.name, _RECENT)
    texts = {name: as_text(dag.spec.get(name)) for name in ("description", "group", "queue")}
    about = About(
        name=as_text(dag.spec.get("name")) or dag.name,
        labels=_labels(dag),
        schedule=[
            Schedule(expression=each)
            for each in schedule.summary.removesuffix(" (suspended)").split(", ")
        ]
        if schedule
        else [],
        **texts,
    )
    return DAGFile(
        namespace=dag.namespace,
        file_name=dag.name,
        dag=about,
        suspended=dag.is_suspended,
        next_run=rfc3339(schedule.next_run) if schedule and schedule.next_run else "",
        latest_dag_run=RunSummary.of(latest) if latest else None,
        recent=recent,
        errors=ready.message.splitlines() if ready and ready.status != "True" else [],
        version=dag.version,
        managed_by=dag.managed_by,
        synced_file=dag.synced.file if dag.synced else "",
    )


async def checked(call: Call, name: str, text: str, before: DAG | None = None) -> Draft:
    """Raises Invalid."""
    tenant: Tenant | None = None
    with suppress(Invalid):
        tenant = call.backend.tenant(call.namespace)
    synced = before.synced if before else None
    file = synced.file if synced else f"{name}.yaml"
    return await asyncio.to_thread(check_draft, text, file, tenant, is_synced=synced is not None)


def _saved(before: DAG | None, dag: DAG, remarks: list[str]) -> Saved:
    is_changed = not before or before.version != dag.version
    return Saved(name=dag.name, version=dag.version, is_changed=is_changed, warnings=remarks)
