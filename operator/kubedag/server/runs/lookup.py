"""Finds the run that a request's path names."""

import re
from typing import Annotated

from fastapi import Depends, Query

from kubedag.server.http.errors import HttpError
from kubedag.server.http.routing import NAME, Call
from kubedag.store.history import RunFilter
from kubedag.store.runs import StoredRun
from kubedag.store.summary import Summary
from kubedag_runner.names import migrated_name
from kubedag_runner.records.record import RunRecord

RUN = "/dag-runs/{name}/{dagRunId}"
SUB_RUN = RUN + "/sub-dag-runs/{subDAGRunId}"

AttemptNumber = Annotated[int, Query(ge=0, le=10**6, description="0 is the last.")]


async def summary_of(call: Call) -> Summary:
    archive, dag, run_id = call.backend.archive, call.path("name"), call.path("dagRunId")
    history, found = archive.history(call.namespace), None
    if run_id == "latest":
        if not (newest := (await history.page(RunFilter(dag), 1))[0]):
            raise HttpError(404, f'"{call.namespace}/{dag}" has no runs.')
        run_id = newest[0].run_id
    if re.fullmatch(NAME, run_id):
        found = await archive.refresh(call.namespace, run_id)
    found = found or await history.find(run_id)
    if not found or found.dag != dag:
        await archive.refresh(call.namespace, migrated := migrated_name(dag, run_id))
        found = await history.find(migrated)
    if not found or found.dag != dag:
        raise HttpError(404, f'"{call.namespace}/{dag}" has no run "{run_id}".')
    return found


async def stored_run(call: Call) -> StoredRun:
    run = StoredRun(call.backend.archive.history(call.namespace), await summary_of(call))
    if not (sub_run_id := call.path("subDAGRunId")):
        return run
    if not (below := await run.sub_run(sub_run_id)) or not await below.attempts():
        raise HttpError(404, f'The run has no sub-DAG run "{sub_run_id}".')
    return below


async def attempt_of(call: Call, attempt: AttemptNumber = 0) -> tuple[StoredRun, RunRecord]:
    run = await stored_run(call)
    if not (record := await run.record(attempt)):
        raise HttpError(404, f"The run has no attempt {attempt}.")
    return run, record


Attempt = Annotated[tuple[StoredRun, RunRecord], Depends(attempt_of)]
