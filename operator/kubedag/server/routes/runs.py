"""Runs: starting, listing, reading, stopping, retrying and deleting them."""

import secrets
from datetime import UTC, datetime
from typing import Annotated, Any

from fastapi import Depends, Query
from pydantic import Field

from kubedag.cluster import kinds
from kubedag.resources.base import ApiModel
from kubedag.resources.dagrun import RETRY, STARTED_BY, STOP
from kubedag.server.http.errors import HttpError
from kubedag.server.http.routing import EVERYWHERE, NAME, Access, Call, Input, Routes
from kubedag.server.routes.dags import dag_manifest
from kubedag.server.runs import creation
from kubedag.server.runs.lookup import RUN, SUB_RUN, Attempt, summary_of
from kubedag.server.runs.views import (
    RUN_STATUS,
    Page,
    Pagination,
    PerPage,
    RunDetails,
    RunSummary,
    paged,
    sub_run_summary,
)
from kubedag.store.history import CURSOR, RunFilter, page_of
from kubedag.store.objects import each
from kubedag.store.runs import StoredRun
from kubedag.store.summary import Summary
from kubedag.tenancy.permissions import Permission
from kubedag_runner.records.record import Phase
from kubedag_runner.values.arguments import from_value
from kubedag_runner.workflow.problems import suggest

route, everywhere = Routes("runs"), Routes("all namespaces", EVERYWHERE)

_PHASES = {word: p for p, number in RUN_STATUS.items() for word in (str(number), p.word, p.lower())}
_DELETED_AT_ONCE = 100
UnixTime = Annotated[int, Query(ge=0, le=9_999_999_999, description="Unix time. 0 is no limit.")]


class NewRun(Input):
    params: str | dict[str, Any] | list[Any] = Field("", description='As "A=1 B=2", or as JSON.')
    dag_run_id: str | None = Field(None, pattern=NAME, description="By default one is made up.")
    queue: str = Field("", max_length=253, description="A queue to wait in, in place of the DAG's.")


class Started(ApiModel):
    dag_run_id: str


class Retry(Input):
    dag_run_id: str = Field("", description="Ignored: the path names the run.")


class Retried(Started):
    attempt: int
    note: str = Field(description="Says so where finished steps will run again.")


class Runs(ApiModel):
    dag_runs: list[RunSummary]
    next_cursor: str = Field(description="Empty after the last page.")


class Run(ApiModel):
    dag_run_details: RunDetails


class SubRuns(ApiModel):
    sub_runs: list[RunSummary]
    pagination: Pagination


class Outputs(ApiModel):
    metadata: RunSummary
    outputs: dict[str, Any]


class Deleted(ApiModel):
    deleted: int
    active: int = Field(description="Those that stay, because they have not ended.")
    has_more: bool = Field(description="Call again for the rest.")


@route("POST", "/dags/{name}/enqueue", Permission.START_RUNS)
@route("POST", "/dags/{name}/start", Permission.START_RUNS)
@route("POST", "/dags/{name}/runs", Permission.START_RUNS)
async def start_run(call: Call, body: NewRun | None = None) -> Started:
    """Every run waits its turn in its queue, so these three are one."""
    await dag_manifest(call)
    body = body or NewRun()
    manifest = creation.run_manifest(
        call.namespace,
        body.dag_run_id or "",
        {STARTED_BY: call.user.username},
        dag=call.path("name"),
        params=from_value(body.params).values,
        queue=body.queue,
    )
    run_id = await creation.start(call.backend, manifest)
    call.subject["object"] = f"{call.path('name')}/{run_id}"
    return Started(dag_run_id=run_id)


async def _filter(
    call: Call,
    status: Annotated[
        list[str], Query(description="Dagu's numbers or words, such as `failed`.")
    ] = [],  # noqa: B006
    since: Annotated[UnixTime, Query(alias="fromDate")] = 0,
    until: Annotated[UnixTime, Query(alias="toDate")] = 0,
    run_id: Annotated[str, Query(alias="dagRunId", description="A part of the ID.")] = "",
) -> RunFilter:
    phases: set[Phase] = set()
    for word in (word.strip().lower() for text in status for word in text.split(",")):
        if word not in _PHASES:
            raise HttpError(400, f'status: no run is "{word[:40]}".{suggest(word, _PHASES)}')
        phases.add(_PHASES[word])
    times = [datetime.fromtimestamp(each, UTC) if each else None for each in (since, until)]
    return RunFilter(call.path("name") or None, phases, times[0], times[1], run_id)


Wanted = Annotated[RunFilter, Depends(_filter)]


@route("GET", "/dags/{name}/dag-runs", Permission.LIST_RUNS)
@route("GET", "/dags/{name}/runs", Permission.LIST_RUNS)
@route("GET", "/dag-runs/{name}", Permission.LIST_RUNS)
@route("GET", "/dag-runs", Permission.LIST_RUNS)
@everywhere("GET", "/dag-runs", Access.ANY_USER)
async def list_runs(
    call: Call,
    wanted: Wanted,
    limit: Annotated[int, Query(ge=1, le=500)] = 50,
    cursor: Annotated[str, Query(pattern=f"{CURSOR}|^$", description="From the page before.")] = "",
) -> Runs:
    """Newest first. Sub-DAG runs are listed under the run that called them."""
    histories = map(call.backend.archive.history, await call.namespaces_with(Permission.LIST_RUNS))
    found, cursor = await page_of(list(histories), wanted, limit, cursor)
    return Runs(dag_runs=[RunSummary.of(summary) for summary in found], next_cursor=cursor)


@route("DELETE", "/dag-runs/{name}", Permission.DELETE_RUNS)
@route("DELETE", "/dag-runs", Permission.DELETE_RUNS)
async def delete_runs(call: Call, wanted: Wanted) -> Deleted:
    """The finished runs that pass the filter, with their logs and their DAGRuns."""
    deleted = active = 0
    async for summary in call.backend.archive.history(call.namespace).list_all(wanted):
        if deleted == _DELETED_AT_ONCE:
            return Deleted(deleted=deleted, active=active, has_more=True)
        if summary.phase.is_final:
            await call.backend.archive.delete_run(summary)
        deleted, active = deleted + summary.phase.is_final, active + (not summary.phase.is_final)
    return Deleted(deleted=deleted, active=active, has_more=False)


@route("GET", SUB_RUN, Permission.READ_RUNS)
@route("GET", RUN, Permission.READ_RUNS)
async def get_run(attempt: Attempt) -> Run:
    """The ID `latest` means the DAG's newest run."""
    return Run(dag_run_details=await RunDetails.read(*attempt))


@route("GET", f"{SUB_RUN}/outputs", Permission.READ_RUNS)
@route("GET", f"{RUN}/outputs", Permission.READ_RUNS)
async def get_outputs(attempt: Attempt) -> Outputs:
    record = attempt[1]
    return Outputs(metadata=sub_run_summary(*attempt), outputs=record.published | record.outputs)


@route("GET", f"{SUB_RUN}/sub-dag-runs", Permission.READ_RUNS)
@route("GET", f"{RUN}/sub-dag-runs", Permission.READ_RUNS)
async def list_sub_runs(attempt: Attempt, page: Page = 1, per_page: PerPage = 100) -> SubRuns:
    """Those that its steps called."""
    run, record = attempt

    async def summary(run_id: str) -> RunSummary | None:
        below = await run.sub_run(run.id_below(run_id))
        found = await below.record() if below else None
        return sub_run_summary(below, found) if below and found else None

    shown, pagination = paged(
        [each for step in record.steps for each in step.sub_runs], page, per_page
    )
    return SubRuns(sub_runs=list(filter(None, await each(summary, shown))), pagination=pagination)


@route("DELETE", RUN, Permission.DELETE_RUNS, status_code=204)
async def delete_run(call: Call) -> None:
    summary = await _top_level(call)
    if not summary.phase.is_final:
        raise HttpError(409, f'The run "{summary.run_id}" has not ended. Stop it first.')
    await call.backend.archive.delete_run(summary)


@route("POST", f"{RUN}/stop", Permission.CONTROL_RUNS)
async def stop_run(call: Call) -> Started:
    """Its abort and exit handlers run."""
    summary = await summary_of(call)
    if summary.phase.is_final:
        raise HttpError(409, f'The run "{summary.run_id}" has ended already.', "not_running")
    await _request(call, summary, STOP)
    return Started(dag_run_id=summary.run_id)


@route("POST", f"{RUN}/retry", Permission.CONTROL_RUNS)
async def retry_run(call: Call, body: Retry | None = None) -> Retried:
    """A further attempt, which skips the steps that have succeeded."""
    summary, archive = await _top_level(call), call.backend.archive
    if not summary.phase.is_final:
        raise HttpError(409, f'The run "{summary.run_id}" has not ended.')
    if summary.phase is Phase.SUCCEEDED:
        raise HttpError(409, f'The run "{summary.run_id}" succeeded, so nothing is left to retry.')
    note = (
        await StoredRun(archive.history(call.namespace), summary).workspace(summary.attempt + 1)
    )[2]
    manifest = await call.backend.cluster.get(kinds.RUNS, call.namespace, summary.run_id)
    if manifest and manifest["metadata"]["uid"] == summary.uid:
        await _request(call, summary, RETRY)
    else:
        await call.require(Permission.START_RUNS)
        await creation.revive(call.backend, summary)
    note = "" if summary.is_delivering else note
    return Retried(dag_run_id=summary.run_id, attempt=summary.attempt + 1, note=note)


async def _top_level(call: Call) -> Summary:
    summary = await summary_of(call)
    if summary.parent:
        raise HttpError(409, f'It is a sub-DAG run, and goes with the run "{summary.parent}".')
    return summary


async def _request(call: Call, summary: Summary, annotation: str) -> None:
    patch = {"metadata": {"uid": summary.uid, "annotations": {annotation: secrets.token_hex(4)}}}
    call.backend.archive.runs.update(
        await call.backend.cluster.patch(kinds.RUNS, call.namespace, summary.run_id, patch)
    )
