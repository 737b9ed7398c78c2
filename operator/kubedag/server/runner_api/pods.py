"""What a run's pod calls. It is not part of the REST API, and opens only that run's folder."""

import asyncio
from typing import Annotated, Any

from fastapi import Depends
from fastapi.responses import StreamingResponse
from pydantic import ConfigDict, Field

from kubedag import logs
from kubedag.cluster import kinds
from kubedag.gitsync.pulling import bundle_file
from kubedag.resources import dagrun
from kubedag.resources.base import Manifest, owned_by
from kubedag.resources.dagrun import DAGRun
from kubedag.runs.freezing import plan_digest
from kubedag.server.auth.authorizer import bearer
from kubedag.server.auth.pods import PodCredential
from kubedag.server.http.errors import HttpError
from kubedag.server.http.routing import NAME, Access, Call, Input, Routes, body_within
from kubedag.server.runs import creation
from kubedag.store.files import StoredFile
from kubedag.store.objects import each
from kubedag.store.runs import KeptWorkspace, StoredRun
from kubedag.store.summary import folder_of
from kubedag_runner.names import derived_name
from kubedag_runner.records import shipment
from kubedag_runner.records.record import Phase
from kubedag_runner.records.shipment import Piece
from kubedag_runner.workflow.packages import is_commit

PREFIX = "/pod/v1/runs/{dagRunId}"
route = Routes("pods", PREFIX)

MAX_NESTED_PODS = 8
PRIVATE: dict[str, Any] = {"needs": Access.OWN_TOKEN, "include_in_schema": False}
_LONGEST_WAIT = 20


class ChildRequest(Input):
    # A runner of a newer release may say more.
    model_config = ConfigDict(extra="ignore")

    dag: str = Field(pattern=NAME)
    document: str
    params: dict[str, str]
    params_json: str | None
    item: str | None
    selector: dict[str, str]
    directory: str
    bundle: str = Field(pattern="^[0-9a-f]{64}$")
    may_reuse: bool
    is_package: bool = False
    commits: dict[str, str] = {}


async def _grant(call: Call) -> PodCredential:
    grant = await call.backend.grants.of(bearer(call.request.headers), call.path("dagRunId"))
    logs.set_log_context(namespace=grant.run.namespace, run=grant.run.name)
    return grant


Granted = Annotated[PodCredential, Depends(_grant)]


async def _stored(call: Call, grant: PodCredential) -> StoredRun:
    archive, run = call.backend.archive, grant.run
    history = archive.history(run.namespace)
    summary = await archive.record(run.namespace, run.name) or await history.read(folder_of(run))
    if not summary:
        raise HttpError(404, "The run was deleted from the history.")
    return StoredRun(history, summary)


@route("POST", "/files", **PRIVATE)
async def receive_files(call: Call, grant: Granted) -> dict[str, Any]:
    async with grant.turn:
        pieces = list(shipment.decode(await body_within(call.request, shipment.MAX_BATCH)))
        for piece in pieces:
            _check(piece, grant.run)
            grant.charge(piece)
        stored = await _stored(call, grant)

        async def put(piece: Piece) -> None:
            await call.backend.objects.put(stored.file(piece.key).part_key(piece.part), piece.data)

        # A part that comes twice in one shipment has grown, and the longer one must win.
        latest = {(piece.key, piece.part): piece for piece in pieces}.values()
        await each(put, (piece for piece in latest if not piece.is_document))
        await each(put, (piece for piece in latest if piece.is_document))
        for piece in latest:
            if piece.key == f"attempt_{grant.run.status.attempt}/{shipment.WORKSPACE_NOTE}":
                await _drop_older_workspaces(stored, grant.run.status.attempt, piece)
    return {}


def _check(piece: Piece, run: DAGRun) -> None:
    key = shipment.KEY.fullmatch(piece.key)
    if key and key["attempt"] and not key["child"] and int(key["attempt"]) != run.status.attempt:
        raise HttpError(403, "A pod writes to its own attempt only.")
    if piece.key == shipment.PLAN and plan_digest(piece.data) != run.status.plan_digest:
        raise HttpError(403, "This is not the run's frozen definition.")


async def _drop_older_workspaces(stored: StoredRun, attempt: int, note: Piece) -> None:
    if not KeptWorkspace.model_validate_json(note.data).cause:
        for earlier in range(1, attempt):
            await stored.file(f"attempt_{earlier}/{shipment.WORKSPACE}").delete()


@route("GET", "/workspace", **PRIVATE)
async def describe_workspace(call: Call, grant: Granted) -> dict[str, Any]:
    stored, attempt = await _stored(call, grant), grant.run.status.attempt
    _, sha256, note = await stored.workspace(attempt)
    records = filter(None, await each(stored.record, range(1, attempt)))
    commits = {version: commit for record in records for version, commit in record.commits.items()}
    return {
        "digest": sha256,
        "note": note,
        "commits": {k: v for k, v in commits.items() if is_commit(v)},
    }


@route("GET", "/workspace/content", **PRIVATE)
async def send_workspace(call: Call, grant: Granted) -> StreamingResponse:
    return await _sent((await (await _stored(call, grant)).workspace(grant.run.status.attempt))[0])


def _call_of(grant: PodCredential) -> dagrun.SubDAGCall:
    if not (made_by := grant.run.call):
        raise HttpError(404, "No run called this one.")
    return made_by


@route("GET", "/inheritance", **PRIVATE)
async def describe_inheritance(grant: Granted) -> dict[str, str]:
    return {"digest": _call_of(grant).bundle}


@route("GET", "/inheritance/content", **PRIVATE)
async def send_inheritance(call: Call, grant: Granted) -> StreamingResponse:
    made_by = _call_of(grant)
    return await _sent(
        StoredFile(call.backend.objects, f"{made_by.files}/bundles/{made_by.bundle}")
    )


@route("GET", "/synced/{digest}", **PRIVATE)
async def send_synced_files(call: Call, grant: Granted) -> StreamingResponse:
    return await _sent(bundle_file(call.backend.objects, grant.run.namespace, call.path("digest")))


async def _sent(file: StoredFile | None) -> StreamingResponse:
    if not file or not (size := await file.size()):
        raise HttpError(404, "the store no longer has it")
    return StreamingResponse(file.read(), headers={"Content-Length": str(size)})


def _child_name(call: Call, parent: DAGRun, dag: str) -> str:
    return derived_name(dag, parent.metadata.uid, call.path("subDAGRunId"))


@route("PUT", "/children/{subDAGRunId}", **PRIVATE)
async def ensure_child(call: Call, grant: Granted, body: ChildRequest) -> dict[str, str]:
    """The same call from a later attempt retries the child, or takes its result as it stands."""
    parent, cluster = grant.run, call.backend.cluster
    manifest = _child(parent, _child_name(call, parent, body.dag), body)
    found = await cluster.create_or_get(kinds.RUNS, manifest)
    child = DAGRun.for_cache(found)
    if not (made_by := child.call) or made_by.parent_uid != parent.metadata.uid:
        raise HttpError(409, f'The name "{child.name}" is taken by another run.')
    is_reused = body.may_reuse and child.status.phase == Phase.SUCCEEDED.value
    if made_by.parent_attempt != parent.status.attempt and not is_reused:
        if not child.is_finished:
            raise HttpError(503, "Its run from the attempt before is still ending.")
        annotations = manifest["metadata"]["annotations"] | {
            dagrun.RETRY: str(parent.status.attempt)
        }
        found = await cluster.patch(
            kinds.RUNS, child.namespace, child.name, {"metadata": {"annotations": annotations}}
        )
    call.backend.archive.runs.update(found)
    return {"name": child.name}


def _child(parent: DAGRun, name: str, request: ChildRequest) -> Manifest:
    callers = [
        *(parent.call.callers if parent.call else []),
        parent.spec.document or parent.spec.dag,
    ]
    if len(callers) > MAX_NESTED_PODS:
        chain = " -> ".join([*callers, request.document or request.dag])
        raise HttpError(400, f"pods nest deeper than the limit of {MAX_NESTED_PODS}: {chain}.")
    made_by = dagrun.SubDAGCall(
        parent=parent.name,
        parent_uid=parent.metadata.uid,
        parent_attempt=parent.status.attempt,
        callers=callers,
        files=folder_of(parent),
        **request.model_dump(
            include={
                "bundle",
                "directory",
                "selector",
                "item",
                "params_json",
                "is_package",
                "commits",
            }
        ),
    )
    annotations = {
        dagrun.CALL: made_by.model_dump_json(by_alias=True),
        dagrun.TRIGGER: "subdag",
        dagrun.STARTED_BY: f"kubedag:run:{parent.name}",
        dagrun.STORED_AT: f"{folder_of(parent).partition('/pods/')[0]}/pods/{name}",
    }
    spec = request.model_dump(include={"dag", "document", "params"})
    manifest = creation.run_manifest(parent.namespace, name, annotations, **spec)
    manifest["metadata"]["ownerReferences"] = owned_by("DAGRun", parent)
    return manifest


@route("GET", "/children/{subDAGRunId}", **PRIVATE)
async def await_child(call: Call, grant: Granted) -> dict[str, Any]:
    """Its record, or none if it has not ended after a while."""
    parent, name, archive = grant.run, call.path("subDAGRunId"), call.backend.archive
    for _ in range(_LONGEST_WAIT * 10):
        run = archive.runs.get(parent.namespace, name)
        if not run or (run.is_finished and not run.awaits_retry and not run.status.is_delivering):
            break
        await asyncio.sleep(0.1)
    await archive.refresh(parent.namespace, name)
    child = await (await _stored(call, grant)).sub_run(name)
    if not child or child.summary.parent != parent.name:
        raise HttpError(404, f'its DAGRun "{name}" was deleted.')
    if not child.summary.is_settled or not (record := await child.record()):
        await asyncio.sleep(0.1)
        return {"record": None}
    if record.phase.is_success and not await child.has_own_result():
        record.phase, record.message = Phase.FAILED, "it succeeded, but its outputs were not stored"
    record.steps = []
    return {"record": record.to_data()}


@route("PUT", "/children/{subDAGRunId}/stop", **PRIVATE)
async def stop_child(call: Call, grant: Granted, body: ChildRequest) -> dict[str, Any]:
    parent = grant.run
    patch = {"metadata": {"annotations": {dagrun.STOP: str(parent.status.attempt)}}}
    await call.backend.cluster.patch(
        kinds.RUNS, parent.namespace, _child_name(call, parent, body.dag), patch
    )
    return {}
