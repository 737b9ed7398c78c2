"""Routes that start, list, read, stop, retry and delete runs."""

import secrets
from datetime import UTC, datetime
from typing import Annotated, Any

from fastapi import Depends, Query
from pydantic import Field

from kubedag.cluster import kinds
from kubedag.resources.base import ApiModel
from kubedag.resources.dagrun import RETRY_ANNOTATION, STARTED_BY_ANNOTATION, STOP_ANNOTATION
from kubedag.server.http.errors import HttpError
from kubedag.server.http.pagination import Page, Pagination, PerPage, paginate
from kubedag.server.http.path_params import NAME_PATTERN
from kubedag.server.routing.lookup import (
    RUN_PATH,
    SUB_RUN_PATH,
    Attempt,
    find_dag_manifest,
    find_run_summary,
)
from kubedag.server.routing.registry import ALL_NAMESPACES_PREFIX, Access, Call, RequestBody, Routes
from kubedag.server.runs.creation import run_manifest
from kubedag.server.runs.views import RUN_STATUS_NUMBERS, RunDetails, RunSummary
from kubedag.store.history import list_merged_page
from kubedag.store.index import CURSOR_PATTERN, RunFilter
from kubedag.store.objects import map_concurrently
from kubedag.store.runs import StoredRun
from kubedag.store.summary import Summary
from kubedag.tenancy.permissions import Permission
from kubedag_runner.records.record import Phase
from kubedag_runner.values.arguments import parse_arguments
from kubedag_runner.workflow.problems import did_you_mean

route = Routes("runs")
all_namespaces_route = Routes("all namespaces", ALL_NAMESPACES_PREFIX)

_MAX_DELETIONS_PER_REQUEST = 100

UnixTime = Annotated[int, Query(ge=0, le=9_999_999_999, description="Unix time. 0 is no limit.")]
Statuses = Annotated[list[str], Query(description="Dagu's numbers or words, such as `failed`.")]
Cursor = Annotated[str, Query(pattern=f"{CURSOR_PATTERN}|^$", description="From the page before.")]


class NewRun(RequestBody):
    """A run to start."""

    params: str | dict[str, Any] | list[Any] = Field("", description='As "A=1 B=2", or as JSON.')
    dag_run_id: str | None = Field(
        None, pattern=NAME_PATTERN, description="By default one is made up."
    )
    queue: str = Field("", max_length=253, description="A queue to wait in, in place of the DAG's.")


class RunReference(ApiModel):
    """The run that a request started or stopped."""

    dag_run_id: str


class RetryRequest(RequestBody):
    """The body that Dagu's clients send with a retry."""

    dag_run_id: str = Field("", description="Ignored: the path names the run.")


class RetriedRun(RunReference):
    """The attempt that a retry started."""

    attempt: int
    note: str = Field(description="Says so where finished steps will run again.")


class Runs(ApiModel):
    """A page of runs."""

    dag_runs: list[RunSummary]
    next_cursor: str = Field(description="Empty after the last page.")


class Run(ApiModel):
    """One run, wrapped as Dagu wraps it."""

    dag_run_details: RunDetails


class SubRuns(ApiModel):
    """A page of the sub-DAG runs that a run started."""

    sub_runs: list[RunSummary]
    pagination: Pagination


class Outputs(ApiModel):
    """All that a run's steps gave as output."""

    metadata: RunSummary
    outputs: dict[str, Any]


class DeletedRuns(ApiModel):
    """How many runs a request deleted."""

    deleted: int
    active: int = Field(description="Those that stay, because they have not ended.")
    has_more: bool = Field(description="Call again for the rest.")


async def _parse_filter(
    call: Call,
    status: Statuses = [],  # noqa: B006 (FastAPI copies the default for each request.)
    since: Annotated[UnixTime, Query(alias="fromDate")] = 0,
    until: Annotated[UnixTime, Query(alias="toDate")] = 0,
    run_id: Annotated[str, Query(alias="dagRunId", description="A part of the ID.")] = "",
) -> RunFilter:
    words = ",".join(status).split(",") if status else []
    return RunFilter(
        dag=call.path_param("name") or None,
        phases={_parse_phase(word) for word in words},
        since=datetime.fromtimestamp(since, UTC) if since else None,
        until=datetime.fromtimestamp(until, UTC) if until else None,
        run_id=run_id,
    )


def _parse_phase(word: str) -> Phase:
    """Read a phase from Dagu's number, Dagu's word or the phase's own name."""
    phases_by_word: dict[str, Phase] = {}
    for phase, number in RUN_STATUS_NUMBERS.items():
        phases_by_word |= {str(number): phase, phase.word: phase, phase.lower(): phase}
    word = word.strip().lower()
    if word not in phases_by_word:
        raise HttpError(
            400, f'status: no run is "{word[:40]}".{did_you_mean(word, phases_by_word)}'
        )
    return phases_by_word[word]


FilterFromQuery = Annotated[RunFilter, Depends(_parse_filter)]


@route("POST", "/dags/{name}/enqueue", Permission.START_RUNS)
@route("POST", "/dags/{name}/start", Permission.START_RUNS)
@route("POST", "/dags/{name}/runs", Permission.START_RUNS)
async def start_run(call: Call, body: NewRun | None = None) -> RunReference:
    """Start a run. Every run waits its turn in its queue, so these three routes do the same."""
    await find_dag_manifest(call)
    dag = call.path_param("name")
    body = body or NewRun()
    arguments = parse_arguments(body.params)
    manifest = run_manifest(
        call.namespace,
        body.dag_run_id or "",
        {STARTED_BY_ANNOTATION: call.user.username},
        dag=dag,
        params=arguments.values,
        paramsJson=arguments.json,
        queue=body.queue,
    )
    run_id = await call.backend.run_creator.create(manifest)
    call.audit_fields["object"] = f"{dag}/{run_id}"
    return RunReference(dag_run_id=run_id)


@route("GET", "/dags/{name}/dag-runs", Permission.LIST_RUNS)
@route("GET", "/dags/{name}/runs", Permission.LIST_RUNS)
@route("GET", "/dag-runs/{name}", Permission.LIST_RUNS)
@route("GET", "/dag-runs", Permission.LIST_RUNS)
@all_namespaces_route("GET", "/dag-runs", Access.ANY_USER)
async def list_runs(
    call: Call,
    run_filter: FilterFromQuery,
    limit: Annotated[int, Query(ge=1, le=500)] = 50,
    cursor: Cursor = "",
) -> Runs:
    """List runs, newest first. Sub-DAG runs are listed under the run that called them."""
    namespaces = await call.list_namespaces_with(Permission.LIST_RUNS)
    histories = [call.backend.archiver.history(namespace) for namespace in namespaces]
    page = await list_merged_page(histories, run_filter, limit, cursor)
    views = [RunSummary.from_summary(summary) for summary in page.summaries]
    return Runs(dag_runs=views, next_cursor=page.next_cursor)


@route("DELETE", "/dag-runs/{name}", Permission.DELETE_RUNS)
@route("DELETE", "/dag-runs", Permission.DELETE_RUNS)
async def delete_runs(call: Call, run_filter: FilterFromQuery) -> DeletedRuns:
    """Delete the finished runs that pass the filter, with their logs and their DAGRuns."""
    archiver = call.backend.archiver
    deleted = 0
    active = 0
    async for summary in archiver.history(call.namespace).list_all(run_filter):
        if deleted == _MAX_DELETIONS_PER_REQUEST:
            return DeletedRuns(deleted=deleted, active=active, has_more=True)
        if summary.phase.is_final:
            await archiver.delete_run(summary)
            deleted += 1
        else:
            active += 1
    return DeletedRuns(deleted=deleted, active=active, has_more=False)


@route("GET", SUB_RUN_PATH, Permission.READ_RUNS)
@route("GET", RUN_PATH, Permission.READ_RUNS)
async def get_run(attempt: Attempt) -> Run:
    """Return a run with its steps. The ID `latest` means the DAG's newest run."""
    return Run(dag_run_details=await RunDetails.load(attempt.run, attempt.record))


@route("GET", f"{SUB_RUN_PATH}/outputs", Permission.READ_RUNS)
@route("GET", f"{RUN_PATH}/outputs", Permission.READ_RUNS)
async def get_outputs(attempt: Attempt) -> Outputs:
    run, record = attempt
    outputs = record.published | record.outputs
    return Outputs(metadata=RunSummary.from_record(run, record), outputs=outputs)


@route("GET", f"{SUB_RUN_PATH}/sub-dag-runs", Permission.READ_RUNS)
@route("GET", f"{RUN_PATH}/sub-dag-runs", Permission.READ_RUNS)
async def list_sub_runs(attempt: Attempt, page: Page = 1, per_page: PerPage = 100) -> SubRuns:
    """List the sub-DAG runs that a run's steps called."""
    run, record = attempt

    async def load_view(listed_id: str) -> RunSummary | None:
        sub_run = await run.find_sub_run(run.qualify_sub_run_id(listed_id))
        if not sub_run:
            return None
        is_earlier_attempt = record.attempt < run.summary.attempt
        sub_record = await sub_run.read_record_as_of(
            record.finished_at if is_earlier_attempt else ""
        )
        return RunSummary.from_record(sub_run, sub_record) if sub_record else None

    listed_ids = []
    for step in record.steps:
        listed_ids += step.sub_runs
    page_ids, pagination = paginate(listed_ids, page, per_page)
    views = [view for view in await map_concurrently(load_view, page_ids) if view]
    return SubRuns(sub_runs=views, pagination=pagination)


@route("DELETE", RUN_PATH, Permission.DELETE_RUNS, status_code=204)
async def delete_run(call: Call) -> None:
    """Delete a finished run, with its logs and its DAGRun."""
    summary = await _find_top_level_run(call)
    if not summary.phase.is_final:
        raise HttpError(409, f'The run "{summary.run_id}" has not ended. Stop it first.')
    await call.backend.archiver.delete_run(summary)


@route("POST", f"{RUN_PATH}/stop", Permission.CONTROL_RUNS)
async def stop_run(call: Call) -> RunReference:
    """Ask a run to stop. Its abort and exit handlers run."""
    summary = await find_run_summary(call)
    if summary.phase.is_final:
        raise HttpError(409, f'The run "{summary.run_id}" has ended already.', "not_running")
    await _annotate_with_request(call, summary, STOP_ANNOTATION)
    return RunReference(dag_run_id=summary.run_id)


@route("POST", f"{RUN_PATH}/retry", Permission.CONTROL_RUNS)
async def retry_run(call: Call, body: RetryRequest | None = None) -> RetriedRun:
    """Start a further attempt, which skips the steps that have succeeded."""
    summary = await _find_top_level_run(call)
    if not summary.phase.is_final:
        raise HttpError(409, f'The run "{summary.run_id}" has not ended.')
    if summary.phase is Phase.SUCCEEDED:
        raise HttpError(409, f'The run "{summary.run_id}" succeeded, so nothing is left to retry.')
    next_attempt = summary.attempt + 1
    stored_run = StoredRun.open(call.backend.archiver.history(call.namespace), summary)
    workspace = await stored_run.find_resumable_workspace(next_attempt)

    manifest = await call.backend.cluster.get(kinds.RUNS, call.namespace, summary.run_id)
    if manifest and manifest["metadata"]["uid"] == summary.uid:
        await _annotate_with_request(call, summary, RETRY_ANNOTATION)
    else:
        await call.require(Permission.START_RUNS)
        await call.backend.run_creator.recreate_for_retry(summary)
    # While the pod is still uploading, its workspace may yet arrive.
    note = "" if summary.is_delivering else workspace.note
    return RetriedRun(dag_run_id=summary.run_id, attempt=next_attempt, note=note)


async def _find_top_level_run(call: Call) -> Summary:
    summary = await find_run_summary(call)
    if summary.parent:
        raise HttpError(409, f'It is a sub-DAG run, and goes with the run "{summary.parent}".')
    return summary


async def _annotate_with_request(call: Call, summary: Summary, annotation: str) -> None:
    """Ask the operator to stop or retry a run. It acts on each new value of the annotation."""
    # With the UID, the patch fails if the name has passed to another run.
    patch = {"metadata": {"uid": summary.uid, "annotations": {annotation: secrets.token_hex(4)}}}
    patched = await call.backend.cluster.patch(kinds.RUNS, call.namespace, summary.run_id, patch)
    call.backend.archiver.runs.update(patched)
