"""Finds the DAG or the run that a request's path names, or refuses the request with 404."""

import re
from typing import Annotated, NamedTuple

from fastapi import Depends, Query

from kubedag.cluster import kinds
from kubedag.resources.base import Manifest
from kubedag.server.http.errors import HttpError
from kubedag.server.http.path_params import NAME_PATTERN
from kubedag.server.routing.registry import Call
from kubedag.store.index import RunFilter
from kubedag.store.runs import StoredRun
from kubedag.store.summary import Summary
from kubedag.tenancy.permissions import Permission
from kubedag_runner.names import migrated_run_name
from kubedag_runner.records.record import RunRecord
from kubedag_runner.workflow.problems import did_you_mean

RUN_PATH = "/dag-runs/{name}/{dagRunId}"
SUB_RUN_PATH = RUN_PATH + "/sub-dag-runs/{subDAGRunId}"

AttemptNumber = Annotated[int, Query(ge=0, le=10**6, description="0 is the last.")]


class RunAttempt(NamedTuple):
    """A run or sub-DAG run, with the record of one of its attempts."""

    run: StoredRun
    record: RunRecord


async def find_dag_manifest(call: Call) -> Manifest:
    """Return the DAG as the API server has it, with the annotations that the cache drops."""
    name = call.path_param("name")
    manifest = await call.backend.cluster.get(kinds.DAGS, call.namespace, name)
    if manifest:
        return manifest
    hint = ""
    if await call.allows(Permission.LIST_DAGS):
        hint = did_you_mean(
            name, sorted(dag.name for dag in call.backend.dags.list_in(call.namespace))
        )
    raise HttpError(404, f'The namespace "{call.namespace}" has no DAG "{name}".{hint}')


async def find_run_summary(call: Call) -> Summary:
    """Return the run's summary, brought up to date with its DAGRun if it has one."""
    archiver = call.backend.archiver
    history = archiver.history(call.namespace)
    dag = call.path_param("name")
    run_id = call.path_param("dagRunId")
    if run_id == "latest":
        newest = await history.list_page(RunFilter(dag), limit=1)
        if not newest.summaries:
            raise HttpError(404, f'"{call.namespace}/{dag}" has no runs.')
        run_id = newest.summaries[0].run_id

    summary = None
    if re.fullmatch(NAME_PATTERN, run_id):
        summary = await archiver.sync_from_cluster(call.namespace, run_id)
    summary = summary or await history.find_summary(run_id)
    if not summary or summary.dag != dag:
        # A run that was migrated from Dagu is also found by the ID that it had there.
        migrated_id = migrated_run_name(dag, run_id)
        await archiver.sync_from_cluster(call.namespace, migrated_id)
        summary = await history.find_summary(migrated_id)
    if not summary or summary.dag != dag:
        raise HttpError(404, f'"{call.namespace}/{dag}" has no run "{run_id}".')
    return summary


async def find_attempt(call: Call, attempt: AttemptNumber = 0) -> RunAttempt:
    run = await _find_stored_run(call)
    record = await run.read_record(attempt)
    if not record:
        raise HttpError(404, f"The run has no attempt {attempt}.")
    return RunAttempt(run, record)


Attempt = Annotated[RunAttempt, Depends(find_attempt)]
"""The type of a route's parameter that receives the attempt which the path and the query name."""


async def _find_stored_run(call: Call) -> StoredRun:
    run = StoredRun.open(
        call.backend.archiver.history(call.namespace), await find_run_summary(call)
    )
    sub_run_id = call.path_param("subDAGRunId")
    if not sub_run_id:
        return run
    sub_run = await run.find_sub_run(sub_run_id)
    if not sub_run or not await sub_run.list_attempts():
        raise HttpError(404, f'The run has no sub-DAG run "{sub_run_id}".')
    return sub_run
