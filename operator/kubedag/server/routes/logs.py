"""Logs and artifacts. They pass through in parts, so their size costs the server no memory."""

import json
from collections.abc import AsyncIterator
from typing import Annotated, Literal
from urllib.parse import quote

from fastapi import Depends, Query
from fastapi.responses import StreamingResponse
from pydantic import Field

from kubedag.resources.base import ApiModel
from kubedag.server.http.errors import EXPECTED_ERRORS, HttpError, to_http_error
from kubedag.server.http.routing import Call, Routes, streams
from kubedag.server.runs.event_stream import Feed
from kubedag.server.runs.lookup import RUN, SUB_RUN, Attempt
from kubedag.server.runs.views import Page, Pagination, PerPage, paged
from kubedag.store.files import StoredFile
from kubedag.tenancy.permissions import Permission
from kubedag_runner.names import file_name
from kubedag_runner.workflow.problems import suggest

route = Routes("logs and artifacts")

_STEP = "/steps/{stepName:path}/log"
_MOST_BYTES = 2 * 1024 * 1024
_DEFAULT_LINES = 1000
_DOWNLOAD = streams("application/octet-stream")
Lines = Annotated[int, Query(ge=0, le=100_000)]


class Log(ApiModel):
    content: str
    line_count: int
    total_lines: int
    is_estimate: bool = Field(description="Whether `totalLines` is a guess, as for a large log.")
    has_more: bool = Field(description="Whether the log has more than this page.")
    start: int = Field(description="Where the page begins, in bytes.")
    next: int = Field(description="Where it ends. Give it as `position` to go on.")
    size: int


class ArtifactView(ApiModel):
    name: str
    path: str
    type: Literal["file"] = "file"
    size: int


class Artifacts(ApiModel):
    items: list[ArtifactView]
    pagination: Pagination


async def chosen_log(
    call: Call, attempt: Attempt, stream: Literal["stdout", "stderr"] = "stdout"
) -> StoredFile:
    """A step's, or else the run's own, which says when each step started and ended."""
    run, record = attempt
    if not (name := call.path("stepName")):
        return run.run_log(record)
    if not (step := next((step for step in record.steps if step.name == name), None)):
        hint = suggest(name, (step.name for step in record.steps))
        raise HttpError(404, f'The run has no step "{name}".{hint}')
    return run.step_log(record, step, stream)


ChosenLog = Annotated[StoredFile, Depends(chosen_log)]


@route("GET", f"{SUB_RUN}/log", Permission.READ_RUNS)
@route("GET", f"{RUN}/log", Permission.READ_RUNS)
@route("GET", f"{SUB_RUN}{_STEP}", Permission.READ_RUNS)
@route("GET", f"{RUN}{_STEP}", Permission.READ_RUNS)
async def get_log(
    log: ChosenLog,
    tail: Lines = 0,
    head: Lines = 0,
    limit: Lines = 0,
    offset: Annotated[int, Query(ge=0, description="The first line, counting from 1.")] = 0,
    position: Annotated[int | None, Query(ge=0, le=2**50, description="The first byte.")] = None,
) -> Log:
    """A page of at most 2 MiB. With no option, the last 1,000 lines."""
    size, lines = await log.size(), tail or head or limit or _DEFAULT_LINES
    if position is None and (tail or not (head or offset or limit)):
        position = await log.start_of_last(lines, _MOST_BYTES)
    elif position is None:
        position = await log.start_of_line(max(offset - 1, 0))
    data = await log.lines(position, lines, _MOST_BYTES)
    sample = data if len(data) >= size else await log.lines(0, _MOST_BYTES, _MOST_BYTES)
    return Log(
        content=data.decode(errors="replace"),
        line_count=_count(data),
        total_lines=round(_count(sample) * max(size / len(sample), 1)) if sample else 0,
        is_estimate=len(sample) < size,
        has_more=position + len(data) < size
        or (position > 0 and bool(tail or not (offset or limit))),
        start=position,
        next=position + len(data),
        size=size,
    )


def _count(data: bytes) -> int:
    return data.count(b"\n") + (data[-1:] not in (b"", b"\n"))


@route("GET", f"{SUB_RUN}/log/download", Permission.READ_RUNS, **_DOWNLOAD)
@route("GET", f"{RUN}/log/download", Permission.READ_RUNS, **_DOWNLOAD)
@route("GET", f"{SUB_RUN}{_STEP}/download", Permission.READ_RUNS, **_DOWNLOAD)
@route("GET", f"{RUN}{_STEP}/download", Permission.READ_RUNS, **_DOWNLOAD)
async def download_log(call: Call, log: ChosenLog) -> StreamingResponse:
    return _download(log, f"{file_name(call.path('stepName') or 'run')}.log")


@route("GET", f"{SUB_RUN}/logs", Permission.READ_RUNS, **streams("application/x-ndjson"))
@route("GET", f"{RUN}/logs", Permission.READ_RUNS, **streams("application/x-ndjson"))
async def stream_logs(
    call: Call,
    attempt: Attempt,
    step: Annotated[str, Query(description="Only this step, such as `load/fetch`.")] = "",
    follow: Annotated[bool, Query(description="Go on until the run has ended.")] = False,
    tail: Annotated[
        int | None, Query(ge=0, le=10**9, description="The last lines of each log.")
    ] = None,
    reused: Annotated[bool, Query(description="Also steps that a retry did not repeat.")] = True,
) -> StreamingResponse:
    """All steps and sub-DAGs, as one JSON event a line. See docs/api.md."""

    async def lines() -> AsyncIterator[str]:
        feed = Feed(step, tail, reused)
        try:
            async for event in feed.events(
                *attempt, follow, lambda: call.require(Permission.READ_RUNS)
            ):
                yield json.dumps(event) + "\n"
        except EXPECTED_ERRORS as error:
            refusal = to_http_error(error)
            yield (
                json.dumps({"type": "error", "code": refusal.code, "message": refusal.detail})
                + "\n"
            )

    return StreamingResponse(
        lines(), media_type="application/x-ndjson", headers={"X-Accel-Buffering": "no"}
    )


@route("GET", f"{SUB_RUN}/artifacts", Permission.READ_RUNS)
@route("GET", f"{RUN}/artifacts", Permission.READ_RUNS)
async def list_artifacts(attempt: Attempt, page: Page = 1, per_page: PerPage = 1000) -> Artifacts:
    """They are there once the attempt has ended."""
    shown, pagination = paged(await attempt[0].artifacts(attempt[1]), page, per_page)
    items = [
        ArtifactView(name=a.path.rpartition("/")[2], path=a.path, size=a.size) for a, _ in shown
    ]
    return Artifacts(items=items, pagination=pagination)


@route("GET", f"{SUB_RUN}/artifacts/download", Permission.READ_RUNS, **_DOWNLOAD)
@route("GET", f"{RUN}/artifacts/download", Permission.READ_RUNS, **_DOWNLOAD)
async def download_artifact(attempt: Attempt, path: str) -> StreamingResponse:
    for artifact, file in await attempt[0].artifacts(attempt[1]):
        if artifact.path == path:
            return _download(file, path.rpartition("/")[2])
    raise HttpError(404, f'The run has no artifact "{path}".')


def _download(file: StoredFile, name: str) -> StreamingResponse:
    """Never as a page, whatever it holds."""
    headers = {
        "Content-Disposition": f"attachment; filename*=UTF-8''{quote(name[-200:], safe='')}",
        "Content-Security-Policy": "sandbox; default-src 'none'",
    }
    return StreamingResponse(file.read(), media_type="application/octet-stream", headers=headers)
