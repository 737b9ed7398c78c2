"""Starts, awaits and stops the DAGRuns of sub-DAGs that run in pods of their own."""

from kubedag.cluster import kinds
from kubedag.resources import dagrun
from kubedag.resources.base import Manifest, owner_references
from kubedag.resources.dagrun import DAGRun, SubDAGCall
from kubedag.server.http.errors import HttpError
from kubedag.server.routing.registry import Call
from kubedag.server.runner_api.caller import CallingPod, find_stored_run
from kubedag.server.runs.creation import run_manifest
from kubedag.store.runs import StoredRun
from kubedag.store.summary import run_folder
from kubedag_runner.names import derive_run_name
from kubedag_runner.protocol.message import Empty
from kubedag_runner.protocol.sub_dags import SubDAGRequest, SubDAGResult, SubDAGStarted
from kubedag_runner.protocol.uploads import PLAN_FILE
from kubedag_runner.records.record import Phase

MAX_NESTED_PODS = 8
_LONG_POLL_SECONDS = 20
_CACHE_POLL_SECONDS = 0.1


async def start_sub_dag(call: Call, pod: CallingPod, body: SubDAGRequest) -> SubDAGStarted:
    """Create the child DAGRun, unless it exists.

    The same call from a later attempt retries the child, or takes its success as it stands. That
    also holds if the child's DAGRun was deleted, and only the store has it.
    """
    parent = pod.run
    stored_parent = await find_stored_run(call, parent)
    manifest = _build_child(parent, _child_name(call, stored_parent, body), body)
    started = SubDAGStarted(name=manifest["metadata"]["name"])
    current = await call.backend.cluster.get(kinds.RUNS, parent.namespace, started.name)
    stored_child = await stored_parent.find_sub_run(started.name)
    if current:
        current = await _retry_if_from_earlier_attempt(call, parent, current, manifest, body)
    elif stored_child and body.may_reuse and stored_child.summary.phase is Phase.SUCCEEDED:
        return started
    else:
        current = await _create_child(call, manifest, stored_child)
    # The runner's next call must find it, and the watch may be slower than that.
    call.backend.archiver.runs.update(current)
    child = DAGRun.for_cache(current)
    if stored_child and child.earlier_attempts and not child.status.attempt:
        plan_json = await stored_child.file(PLAN_FILE).read_all()
        await call.backend.run_creator.restore_config_map(child, plan_json)
    return started


async def _create_child(call: Call, manifest: Manifest, stored: StoredRun | None) -> Manifest:
    """Create the DAGRun. It goes on from what is stored, unless no pod of it ever started."""
    if stored and await stored.file(PLAN_FILE).size():
        manifest["metadata"]["annotations"][dagrun.RESUMES_ANNOTATION] = str(stored.summary.attempt)
    return await call.backend.cluster.create_or_get(kinds.RUNS, manifest)


async def _retry_if_from_earlier_attempt(
    call: Call, parent: DAGRun, current: Manifest, wanted: Manifest, request: SubDAGRequest
) -> Manifest:
    child = DAGRun.for_cache(current)
    recorded_call = child.sub_dag_call
    if not recorded_call or recorded_call.files != run_folder(parent):
        raise HttpError(409, f'The name "{child.name}" is taken by another run.')
    if recorded_call.parent_uid != parent.metadata.uid:
        raise HttpError(503, "Its DAGRun from the attempt before is still being deleted.")
    is_reusable = request.may_reuse and child.status.phase == Phase.SUCCEEDED.value
    if recorded_call.parent_attempt == parent.status.attempt or is_reusable:
        return current
    if not child.is_finished:
        raise HttpError(503, "Its run from the attempt before is still ending.")
    retry = {dagrun.RETRY_ANNOTATION: str(parent.status.attempt)}
    annotations = wanted["metadata"]["annotations"] | retry
    return await _annotate(call, child.namespace, child.name, annotations)


async def await_sub_dag(call: Call, pod: CallingPod) -> SubDAGResult:
    """Return the child's record, or none if it has not ended after a while."""
    parent = pod.run
    name = call.path_param("subDAGRunId")
    await _wait_until_child_ends(call, parent.namespace, name)
    await call.backend.archiver.sync_from_cluster(parent.namespace, name)
    stored_parent = await find_stored_run(call, parent)
    child = await stored_parent.find_sub_run(name)
    if not child or child.summary.parent != parent.name:
        raise HttpError(404, f'its DAGRun "{name}" was deleted.')
    record = await child.read_record() if child.summary.is_settled else None
    if not record:
        # The runner asks again at once, and the wait above may have ended at once too.
        await call.backend.clock.sleep(_CACHE_POLL_SECONDS)
        return SubDAGResult(record=None)
    if record.phase.is_success and not await child.has_own_result():
        record.phase = Phase.FAILED
        record.message = "it succeeded, but its outputs were not stored"
    record.steps = []
    return SubDAGResult(record=record)


async def stop_sub_dag(call: Call, pod: CallingPod, body: SubDAGRequest) -> Empty:
    parent = pod.run
    stop = {dagrun.STOP_ANNOTATION: str(parent.status.attempt)}
    name = _child_name(call, await find_stored_run(call, parent), body)
    await _annotate(call, parent.namespace, name, stop)
    return Empty()


def _child_name(call: Call, parent: StoredRun, request: SubDAGRequest) -> str:
    parent_uid = parent.summary.first_uid or parent.summary.uid
    return derive_run_name(request.dag, parent_uid, call.path_param("subDAGRunId"))


def _build_child(parent: DAGRun, name: str, request: SubDAGRequest) -> Manifest:
    callers = list(parent.sub_dag_call.callers) if parent.sub_dag_call else []
    callers.append(parent.spec.document or parent.spec.dag)
    if len(callers) > MAX_NESTED_PODS:
        chain = " -> ".join([*callers, request.document or request.dag])
        raise HttpError(400, f"pods nest deeper than the limit of {MAX_NESTED_PODS}: {chain}.")
    sub_dag_call = SubDAGCall(
        parent=parent.name,
        parent_uid=parent.metadata.uid,
        parent_attempt=parent.status.attempt,
        callers=callers,
        files=run_folder(parent),
        bundle=request.bundle,
        directory=request.directory,
        selector=request.selector,
        item=request.item,
        params_json=request.params_json,
        is_package=request.is_package,
        commits=request.commits,
    )
    # The folders of all descendants lie side by side in that of the outermost run.
    outermost_folder = run_folder(parent).partition("/pods/")[0]
    annotations = {
        dagrun.CALL_ANNOTATION: sub_dag_call.model_dump_json(by_alias=True),
        dagrun.TRIGGER_ANNOTATION: "subdag",
        dagrun.STARTED_BY_ANNOTATION: f"kubedag:run:{parent.name}",
        dagrun.STORED_AT_ANNOTATION: f"{outermost_folder}/pods/{name}",
    }
    manifest = run_manifest(
        parent.namespace,
        name,
        annotations,
        dag=request.dag,
        document=request.document,
        params=request.params,
    )
    manifest["metadata"]["ownerReferences"] = owner_references("DAGRun", parent)
    return manifest


async def _annotate(call: Call, namespace: str, name: str, annotations: dict[str, str]) -> Manifest:
    patch = {"metadata": {"annotations": annotations}}
    return await call.backend.cluster.patch(kinds.RUNS, namespace, name, patch)


async def _wait_until_child_ends(call: Call, namespace: str, name: str) -> None:
    """Wait until the cache shows the child as stored or deleted, for one long poll at most."""
    clock = call.backend.clock
    deadline = clock.monotonic() + _LONG_POLL_SECONDS
    while clock.monotonic() < deadline:
        child = call.backend.archiver.runs.get_whole(namespace, name)
        if not child or child.is_settled:
            return
        await clock.sleep(_CACHE_POLL_SECONDS)
