"""Routes for logs and artifacts. These pass through in parts, so their size costs no memory."""

from collections.abc import AsyncGenerator
from functools import partial
from typing import Annotated, Literal
from urllib.parse import quote

from fastapi import Depends, Query
from fastapi.responses import StreamingResponse
from pydantic import AwareDatetime, Field

from kubedag.resources.base import ApiModel
from kubedag.server.http.errors import EXPECTED_ERRORS, HttpError, to_http_error
from kubedag.server.http.pagination import Page, Pagination, PerPage, paginate
from kubedag.server.http.streaming import DOWNLOAD, EVENT_STREAM, Event, stream_events
from kubedag.server.routing.lookup import RUN_PATH, SUB_RUN_PATH, Attempt
from kubedag.server.routing.registry import Call, Routes
from kubedag.server.runs.event_stream import RunEventStream, StreamOptions
from kubedag.store.readable import ReadableFile
from kubedag.store.step_logs import STREAMS
from kubedag.tenancy.permissions import Permission
from kubedag_runner.names import to_path_segment
from kubedag_runner.workflow.problems import did_you_mean

route = Routes("logs and artifacts")

_STEP_LOG_PATH = "/steps/{stepName:path}/log"
_MAX_PAGE_BYTES = 2 * 1024 * 1024
_DEFAULT_PAGE_LINES = 1000
_MAX_FILE_NAME_CHARS = 200

LineCount = Annotated[int, Query(ge=0, le=100_000)]


class Log(ApiModel):
    """A page of a log."""

    content: str
    line_count: int
    total_lines: int
    is_estimate: bool = Field(description="Whether `totalLines` is a guess, as for a large log.")
    has_more: bool = Field(description="Whether the log has more than this page.")
    start: int = Field(description="Where the page begins, in bytes.")
    next: int = Field(description="Where it ends. Give it as `position` to go on.")
    size: int


class ArtifactView(ApiModel):
    """A file that a run kept."""

    name: str
    path: str
    type: Literal["file"] = "file"
    size: int


class Artifacts(ApiModel):
    """A page of an attempt's artifacts."""

    items: list[ArtifactView]
    pagination: Pagination


async def find_log(
    call: Call, attempt: Attempt, stream: Literal["stdout", "stderr"] = "stdout"
) -> ReadableFile:
    """Return the log of the step in the path, or else the run's own, with each start and end."""
    run, record = attempt
    step_name = call.path_param("stepName")
    if not step_name:
        return run.run_log(record)
    for step in record.steps:
        if step.name == step_name:
            log = run.step_log(record, step)
            return log.stderr if stream == "stderr" else log.stdout
    hint = did_you_mean(step_name, (step.name for step in record.steps))
    raise HttpError(404, f'The run has no step "{step_name}".{hint}')


LogFile = Annotated[ReadableFile, Depends(find_log)]


@route("GET", f"{SUB_RUN_PATH}/log", Permission.READ_RUNS)
@route("GET", f"{RUN_PATH}/log", Permission.READ_RUNS)
@route("GET", f"{SUB_RUN_PATH}{_STEP_LOG_PATH}", Permission.READ_RUNS)
@route("GET", f"{RUN_PATH}{_STEP_LOG_PATH}", Permission.READ_RUNS)
async def get_log(
    log: LogFile,
    tail: LineCount = 0,
    head: LineCount = 0,
    limit: LineCount = 0,
    offset: Annotated[int, Query(ge=0, description="The first line, counting from 1.")] = 0,
    position: Annotated[int | None, Query(ge=0, le=2**50, description="The first byte.")] = None,
) -> Log:
    """Return a page of at most 2 MiB. With no option, it holds the last 1,000 lines."""
    size = await log.size()
    max_lines = tail or head or limit or _DEFAULT_PAGE_LINES
    if position is not None:
        start = position
    elif tail or not (head or offset or limit):
        start = await log.tail_offset(max_lines, _MAX_PAGE_BYTES)
    else:
        start = await log.line_offset(max(offset - 1, 0))
    content = await log.read_lines(start, max_lines, _MAX_PAGE_BYTES)
    end = start + len(content)

    # The lines of a large log are estimated from those at its beginning.
    sample = content
    if len(content) < size:
        sample = await log.read_lines(0, max_lines=_MAX_PAGE_BYTES, max_bytes=_MAX_PAGE_BYTES)
    # A client that pages forwards with `offset` or `limit` has seen what lies before the page.
    is_paging_forwards = bool(offset or limit) and not tail
    return Log(
        content=content.decode(errors="replace"),
        line_count=_count_lines(content),
        total_lines=_estimate_lines(sample, size),
        is_estimate=len(sample) < size,
        has_more=end < size or (start > 0 and not is_paging_forwards),
        start=start,
        next=end,
        size=size,
    )


@route("GET", f"{SUB_RUN_PATH}/log/download", Permission.READ_RUNS, **DOWNLOAD)
@route("GET", f"{RUN_PATH}/log/download", Permission.READ_RUNS, **DOWNLOAD)
@route("GET", f"{SUB_RUN_PATH}{_STEP_LOG_PATH}/download", Permission.READ_RUNS, **DOWNLOAD)
@route("GET", f"{RUN_PATH}{_STEP_LOG_PATH}/download", Permission.READ_RUNS, **DOWNLOAD)
async def download_log(call: Call, log: LogFile) -> StreamingResponse:
    name = to_path_segment(call.path_param("stepName") or "run")
    return _send_as_attachment(log, f"{name}.log")


@route("GET", f"{SUB_RUN_PATH}/logs", Permission.READ_RUNS, **EVENT_STREAM)
@route("GET", f"{RUN_PATH}/logs", Permission.READ_RUNS, **EVENT_STREAM)
async def stream_logs(
    call: Call,
    attempt: Attempt,
    step: Annotated[str, Query(description="Only this step, such as `load/fetch`.")] = "",
    follow: Annotated[bool, Query(description="Go on until the run has ended.")] = False,
    tail: Annotated[
        int | None, Query(ge=0, le=10**9, description="The last lines of each log.")
    ] = None,
    reused: Annotated[bool, Query(description="Also steps that a retry did not repeat.")] = True,
    stream: Annotated[
        Literal["stdout", "stderr"] | None, Query(description="Only this one of the two.")
    ] = None,
    since: Annotated[
        AwareDatetime | None, Query(description="Only what was printed from then on.")
    ] = None,
    timestamps: Annotated[bool, Query(description="Give each output event its `time`.")] = False,
) -> StreamingResponse:
    """Stream all steps and sub-DAGs, as one JSON event a line. See docs/api.md."""
    options = StreamOptions(
        step=step,
        follow=follow,
        tail=tail,
        include_reused=reused,
        streams=(stream,) if stream else STREAMS,
        since=since,
        with_times=timestamps,
    )
    check_access = partial(call.require, Permission.READ_RUNS)
    event_stream = RunEventStream(options, check_access, call.backend.clock)

    async def events() -> AsyncGenerator[Event]:
        try:
            async for event in event_stream.events(attempt.run, attempt.record):
                yield event
        except EXPECTED_ERRORS as error:
            # The status has been sent by now, so the error goes out as the last event.
            http_error = to_http_error(error)
            yield {"type": "error", "code": http_error.code, "message": http_error.detail}

    return stream_events(events())


@route("GET", f"{SUB_RUN_PATH}/artifacts", Permission.READ_RUNS)
@route("GET", f"{RUN_PATH}/artifacts", Permission.READ_RUNS)
async def list_artifacts(attempt: Attempt, page: Page = 1, per_page: PerPage = 1000) -> Artifacts:
    """List an attempt's artifacts. They are there once the attempt has ended."""
    artifacts = await attempt.run.list_artifacts(attempt.record)
    page_artifacts, pagination = paginate(artifacts, page, per_page)
    items = [
        ArtifactView(name=_base_name(artifact.path), path=artifact.path, size=artifact.size)
        for artifact in page_artifacts
    ]
    return Artifacts(items=items, pagination=pagination)


@route("GET", f"{SUB_RUN_PATH}/artifacts/download", Permission.READ_RUNS, **DOWNLOAD)
@route("GET", f"{RUN_PATH}/artifacts/download", Permission.READ_RUNS, **DOWNLOAD)
async def download_artifact(attempt: Attempt, path: str) -> StreamingResponse:
    for artifact in await attempt.run.list_artifacts(attempt.record):
        if artifact.path == path:
            return _send_as_attachment(artifact.file, _base_name(path))
    raise HttpError(404, f'The run has no artifact "{path}".')


def _count_lines(content: bytes) -> int:
    line_breaks = content.count(b"\n")
    has_unfinished_line = content and not content.endswith(b"\n")
    return line_breaks + 1 if has_unfinished_line else line_breaks


def _estimate_lines(sample: bytes, total_bytes: int) -> int:
    if not sample:
        return 0
    return round(_count_lines(sample) * max(total_bytes / len(sample), 1))


def _base_name(path: str) -> str:
    return path.rpartition("/")[2]


def _send_as_attachment(file: ReadableFile, name: str) -> StreamingResponse:
    """Send a file so that a browser never shows it as a page, whatever it holds."""
    encoded_name = quote(name[-_MAX_FILE_NAME_CHARS:], safe="")
    headers = {
        "Content-Disposition": f"attachment; filename*=UTF-8''{encoded_name}",
        "Content-Security-Policy": "sandbox; default-src 'none'",
    }
    return StreamingResponse(file.read(), media_type="application/octet-stream", headers=headers)
