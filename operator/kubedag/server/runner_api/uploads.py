"""Writes what a pod uploads to its run's folder in the store."""

import time
from typing import Annotated

from fastapi import Query

from kubedag.resources.dagrun import DAGRun
from kubedag.runs.freezing import plan_digest
from kubedag.server.auth.pods import PodCredential
from kubedag.server.http.errors import HttpError
from kubedag.server.routing.registry import Call, read_limited_body
from kubedag.server.runner_api.caller import CallingPod, find_stored_run
from kubedag.server.runs.uploads import Upload
from kubedag.store.compaction import SEGMENTS_PER_MERGE
from kubedag.store.files import StoredFile
from kubedag.store.packs import Revision
from kubedag.store.run_files import segments_folder
from kubedag.store.runs import StoredRun, WorkspaceNote
from kubedag_runner.protocol import uploads
from kubedag_runner.protocol.message import Empty
from kubedag_runner.protocol.uploads import Piece

_MAX_SEQUENCE = 2**62
_PODS_PER_ATTEMPT = 2


async def receive_pieces(
    call: Call,
    pod: CallingPod,
    sequence: Annotated[int, Query(ge=1, le=_MAX_SEQUENCE)],
    follows: Annotated[int | None, Query(ge=0, le=_MAX_SEQUENCE)] = None,
) -> dict[str, bool]:
    """Store an upload, or hold it in memory if it is a preview."""
    async with pod.upload_lock:
        pieces = await _read_pieces(call, pod, offset_unit=1)
        stored = await _find_run_for_upload(call, pod)
        upload = Upload(stored.summary, pieces, Revision(_writer_number(pod.run), sequence))
        if follows is not None and _can_hold(call, pod, upload):
            await call.backend.uploads.preview(upload, follows)
            return {"stored": False}
        await _store(call, pod, stored, upload)
    return {"stored": True}


async def receive_files(call: Call, pod: CallingPod) -> Empty:
    """Store an upload from a runner of release 0.1.0, which does not number them."""
    async with pod.upload_lock:
        pieces = await _read_pieces(call, pod, offset_unit=uploads.PART_BYTES)
        stored = await find_stored_run(call, pod.run)
        revision = Revision(_writer_number(pod.run), time.time_ns())
        await _store(call, pod, stored, Upload(stored.summary, pieces, revision))
    return Empty()


async def _read_pieces(call: Call, pod: PodCredential, offset_unit: int) -> list[Piece]:
    body = await read_limited_body(call.request, uploads.MAX_BODY_BYTES)
    pieces = list(uploads.decode(body, offset_unit))
    for piece in pieces:
        _check_pod_may_write(piece, pod.run)
    return pieces


async def _find_run_for_upload(call: Call, pod: PodCredential) -> StoredRun:
    try:
        return await find_stored_run(call, pod.run)
    except HttpError as error:
        # The runner would take a 404 for a server that does not have this route yet.
        raise HttpError(409, error.detail) from None


def _writer_number(run: DAGRun) -> int:
    """Number a run's pods in their order. An attempt can have a second one for its handlers."""
    first_of_attempt = run.status.attempt * _PODS_PER_ATTEMPT
    is_for_handlers = run.status.pending_result is not None
    return first_of_attempt + 1 if is_for_handlers else first_of_attempt


def _can_hold(call: Call, pod: PodCredential, upload: Upload) -> bool:
    # Other replicas find a preview only through an upload that this one has stored.
    is_findable = pod.stored_uploads > 0
    is_small = sum(len(piece.data) for piece in upload.pieces) <= uploads.MAX_PREVIEW_BYTES
    has_room = call.backend.previews.has_room
    return is_findable and is_small and has_room and not upload.summary.is_settled


async def _store(call: Call, pod: PodCredential, stored: StoredRun, upload: Upload) -> None:
    backend = call.backend
    superseded = _find_superseded_workspaces(upload.pieces, pod.run.status.attempt)
    deletions = [Piece(key, 0, b"") for key in superseded]
    if not pod.stored_uploads:
        # A preview that is there by now is from the run's pod before this one.
        await backend.previews.store(stored.summary.folder)
    if pod.quota.is_measurement_due:
        backend.compactor.compact_soon(stored.summary)
        segments = await backend.objects.list_sizes(segments_folder(stored.summary.folder))
        pod.quota.check_measurement(sum(segments.values()), pod.run.status.attempt)
    with pod.quota.charged(upload.pieces):
        await backend.uploads.store(upload._replace(pieces=[*upload.pieces, *deletions]))
    backend.previews.drop(stored.summary.folder)
    for key in superseded:
        await StoredFile(backend.objects, f"{stored.summary.folder}/{key}").delete()
    pod.stored_uploads += 1
    if pod.stored_uploads % SEGMENTS_PER_MERGE == 0:
        backend.compactor.compact_soon(stored.summary)


def _check_pod_may_write(piece: Piece, run: DAGRun) -> None:
    key = uploads.KEY_PATTERN.fullmatch(piece.key)
    # A sub-DAG inside the pod counts its attempts by itself.
    attempt = key["attempt"] if key and not key["child"] else None
    if attempt and int(attempt) != run.status.attempt:
        raise HttpError(403, "A pod writes to its own attempt only.")
    if piece.key == uploads.PLAN_FILE and plan_digest(piece.data) != run.status.plan_digest:
        raise HttpError(403, "This is not the run's frozen definition.")


def _find_superseded_workspaces(pieces: list[Piece], attempt: int) -> list[str]:
    """Return the earlier attempts' archives, once this one has succeeded or saved its own."""
    for piece in pieces:
        is_note = piece.key == f"attempt_{attempt}/{uploads.WORKSPACE_NOTE_FILE}"
        if is_note and not WorkspaceNote.model_validate_json(piece.data).cause:
            return [f"attempt_{number}/{uploads.WORKSPACE_ARCHIVE}" for number in range(1, attempt)]
    return []
