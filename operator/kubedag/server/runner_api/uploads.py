"""Writes what a pod uploads to its run's folder in the store."""

from kubedag.resources.dagrun import DAGRun
from kubedag.runs.freezing import plan_digest
from kubedag.server.http.errors import HttpError
from kubedag.server.routing.registry import Call, read_limited_body
from kubedag.server.runner_api.caller import CallingPod, find_stored_run
from kubedag.store.objects import map_concurrently
from kubedag.store.runs import StoredRun, WorkspaceNote
from kubedag_runner.protocol import uploads
from kubedag_runner.protocol.message import Empty
from kubedag_runner.protocol.uploads import Piece


async def receive_files(call: Call, pod: CallingPod) -> Empty:
    """Check every piece of an upload, then store the files and after them the documents."""
    async with pod.upload_lock:
        body = await read_limited_body(call.request, uploads.MAX_BODY_BYTES)
        pieces = list(uploads.decode(body))
        for piece in pieces:
            _check_pod_may_write(piece, pod.run)
            pod.quota.charge(piece)
        stored = await find_stored_run(call, pod.run)

        async def store(piece: Piece) -> None:
            await call.backend.objects.put(stored.file(piece.key).part_key(piece.part), piece.data)

        # A part that comes twice in one upload has grown, and the longer one must win.
        latest = {(piece.key, piece.part): piece for piece in pieces}.values()
        await map_concurrently(store, [piece for piece in latest if not piece.is_document])
        await map_concurrently(store, [piece for piece in latest if piece.is_document])
        attempt = pod.run.status.attempt
        for piece in latest:
            if piece.key == f"attempt_{attempt}/{uploads.WORKSPACE_NOTE_FILE}":
                await _delete_superseded_workspaces(stored, attempt, piece)
    return Empty()


def _check_pod_may_write(piece: Piece, run: DAGRun) -> None:
    key = uploads.KEY_PATTERN.fullmatch(piece.key)
    # A sub-DAG inside the pod counts its attempts by itself.
    attempt = key["attempt"] if key and not key["child"] else None
    if attempt and int(attempt) != run.status.attempt:
        raise HttpError(403, "A pod writes to its own attempt only.")
    if piece.key == uploads.PLAN_FILE and plan_digest(piece.data) != run.status.plan_digest:
        raise HttpError(403, "This is not the run's frozen definition.")


async def _delete_superseded_workspaces(stored: StoredRun, attempt: int, note: Piece) -> None:
    """Delete the earlier attempts' archives, unless this attempt has failed to save its own."""
    was_workspace_lost = bool(WorkspaceNote.model_validate_json(note.data).cause)
    if not was_workspace_lost:
        for earlier in range(1, attempt):
            await stored.file(f"attempt_{earlier}/{uploads.WORKSPACE_ARCHIVE}").delete()
