"""Sends a pod the files that it starts with: an earlier attempt's, its caller's, or git sync's."""

from fastapi.responses import Response, StreamingResponse

from kubedag.gitsync.pulling import bundle_file
from kubedag.resources.dagrun import DAGRun, SubDAGCall
from kubedag.server.http.errors import HttpError
from kubedag.server.routing.registry import Call
from kubedag.server.runner_api.caller import CallingPod, find_stored_run
from kubedag.store.objects import map_concurrently
from kubedag.store.readable import ReadableFile
from kubedag_runner.protocol.workspaces import CallerFilesInfo, SavedWorkspaceInfo
from kubedag_runner.records.folder import RECORD_FILE
from kubedag_runner.workflow.packages import is_commit


async def describe_saved_workspace(call: Call, pod: CallingPod) -> SavedWorkspaceInfo:
    stored = await find_stored_run(call, pod.run)
    attempt = _first_unstored_attempt(pod.run)
    _archive, digest, note = await stored.find_resumable_workspace(attempt)
    commits: dict[str, str] = {}
    evaluated: dict[str, str] = {}
    for record in await map_concurrently(stored.read_record, range(1, attempt)):
        if record:
            commits |= record.commits
            evaluated |= record.evaluated
    # A step can write its run's record, so only what has the form of a commit is passed on.
    commits = {version: commit for version, commit in commits.items() if is_commit(commit)}
    return SavedWorkspaceInfo(digest=digest, note=note, commits=commits, evaluated=evaluated)


async def send_saved_workspace(call: Call, pod: CallingPod) -> StreamingResponse:
    stored = await find_stored_run(call, pod.run)
    archive, _digest, _note = await stored.find_resumable_workspace(
        _first_unstored_attempt(pod.run)
    )
    return await _stream_archive(archive)


def _first_unstored_attempt(run: DAGRun) -> int:
    """A pod that runs only the handlers goes on from what its own attempt has stored."""
    return run.status.attempt + 1 if run.status.pending_result else run.status.attempt


async def send_record(call: Call, pod: CallingPod) -> Response:
    stored = await find_stored_run(call, pod.run)
    record_file = stored.file(f"attempt_{pod.run.status.attempt}/{RECORD_FILE}")
    return Response(await record_file.read_all())


async def describe_caller_files(pod: CallingPod) -> CallerFilesInfo:
    return CallerFilesInfo(digest=_require_sub_dag_call(pod.run).bundle)


async def send_caller_files(call: Call, pod: CallingPod) -> StreamingResponse:
    sub_dag_call = _require_sub_dag_call(pod.run)
    caller_files = call.backend.archiver.history(pod.run.namespace).files(sub_dag_call.files)
    return await _stream_archive(caller_files.file(f"bundles/{sub_dag_call.bundle}"))


async def send_synced_files(call: Call, pod: CallingPod) -> StreamingResponse:
    archive = bundle_file(call.backend.objects, pod.run.namespace, call.path_param("digest"))
    return await _stream_archive(archive)


def _require_sub_dag_call(run: DAGRun) -> SubDAGCall:
    sub_dag_call = run.sub_dag_call
    if not sub_dag_call:
        raise HttpError(404, "No run called this one.")
    return sub_dag_call


async def _stream_archive(archive: ReadableFile | None) -> StreamingResponse:
    size = await archive.size() if archive else 0
    if not archive or not size:
        raise HttpError(404, "the store no longer has it")
    # With the length, the runner can tell a download that broke off.
    return StreamingResponse(archive.read(), headers={"Content-Length": str(size)})
