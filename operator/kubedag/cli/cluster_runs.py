"""Implements the commands that start, stop and show runs on the cluster."""

import argparse
import asyncio
import sys
from typing import Any

from kubedag.cli import views
from kubedag.cli.inputs import parse_older_than, parse_params, parse_since, parse_tail
from kubedag.cli.run_follower import RunFollower, to_run_record
from kubedag.cli.server_client import MAX_PAGE_SIZE, ServerClient
from kubedag.cli.targets import target_dag, target_namespace
from kubedag.cli.terminal import create_console
from kubedag.resources.base import Manifest
from kubedag_runner.errors import KubedagError
from kubedag_runner.names import check_run_id
from kubedag_runner.records.console import Console
from kubedag_runner.records.record import RunRecord
from kubedag_runner.values.text import format_size, to_bytes

_STOP_POLL_SECONDS = 0.3
_MIN_HISTORY_PAGE_SIZE = 20
_ACTIVE_RUNS_PAGE_SIZE = 100


async def start(arguments: argparse.Namespace, client: ServerClient) -> int:
    """Create a run, follow it unless `--detach` is given, and return its exit code."""
    has_local_option = (
        arguments.base
        or arguments.default_working_dir
        or arguments.schedule_time
        or arguments.trigger_type != "manual"
    )
    if has_local_option:
        raise KubedagError(
            "On the cluster the Namespace and the schedule set that. The option is for a file."
        )
    run_id = await _create_run(arguments, client)
    return await _follow_or_detach(arguments, client, run_id)


async def enqueue(arguments: argparse.Namespace, client: ServerClient) -> None:
    """Create a run, and print its ID."""
    run_id = await _create_run(arguments, client)
    _print_run_id(run_id, arguments.output)


async def retry(arguments: argparse.Namespace, client: ServerClient) -> int:
    """Start a run's next attempt, and then go on as `start` does."""
    response = await client.request("POST", f"{_run_path(arguments)}/retry", {})
    # A run that is followed shows its notes itself.
    if response["note"] and arguments.detach:
        print(f"note: {response['note']}", file=sys.stderr)
    return await _follow_or_detach(arguments, client, response["dagRunId"])


async def _create_run(arguments: argparse.Namespace, client: ServerClient) -> str:
    dag = target_dag(arguments)
    params = parse_params(arguments)
    for name, value in params.values.items():
        if to_bytes(value).decode(errors="replace") != value:
            raise KubedagError(f"params.{name}: is not UTF-8, and a DAGRun can hold nothing else.")
    body = {
        "params": params.json or params.values,
        "dagRunId": arguments.run_id,
        "queue": arguments.queue or "",
    }
    response = await client.request("POST", f"{dag.path}/runs", body)
    return str(response["dagRunId"])


async def _follow_or_detach(
    arguments: argparse.Namespace, client: ServerClient, run_id: str
) -> int:
    if arguments.detach:
        _print_run_id(run_id, arguments.output)
        return 0
    console = create_console(arguments.output)
    follower = RunFollower(client, console, shows_progress=True)
    try:
        record = await follower.follow(_run_path(arguments, run_id), follow="true", reused="false")
    except asyncio.CancelledError:
        dag = target_dag(arguments)
        console.print_message(f"\nThe run goes on. To stop it: kubedag stop {dag} -r {run_id}")
        raise
    return views.report_result(record, arguments.output)


def _print_run_id(run_id: str, output_format: str) -> None:
    if output_format == "table":
        print(run_id)
    else:
        views.print_data({"run_id": run_id}, output_format)


async def stop(arguments: argparse.Namespace, client: ServerClient) -> None:
    """Stop a run, and wait for its end unless `--detach` is given."""
    run_id = arguments.run_id or await _find_active_run(arguments, client)
    path = _run_path(arguments, run_id)
    await client.request("POST", f"{path}/stop")
    if arguments.detach:
        print(f"Stopping {run_id}.")
        return
    while not (await _get_run(client, path)).phase.is_final:
        await asyncio.sleep(_STOP_POLL_SECONDS)
    print(f"Stopped {run_id}.")


async def _find_active_run(arguments: argparse.Namespace, client: ServerClient) -> str:
    """Return the ID of the DAG's newest running run, or else of its newest queued one."""
    dag = target_dag(arguments)
    page = await client.request(
        "GET", dag.runs_path, status="running,queued", limit=_ACTIVE_RUNS_PAGE_SIZE
    )
    active = page["dagRuns"]
    if not active:
        raise KubedagError(f'"{dag}" has no run to stop.')
    running = [run for run in active if run["phase"] == "Running"]
    candidates = running or active
    return str(candidates[0]["dagRunId"])


async def status(arguments: argparse.Namespace, client: ServerClient) -> None:
    """Print one attempt of a run."""
    record = await _get_run(client, _run_path(arguments), arguments.attempt)
    views.print_run(record, arguments.output)


async def logs(arguments: argparse.Namespace, client: ServerClient) -> None:
    """Print the logs of a run's steps, or of one step."""
    since = parse_since(arguments)
    tail = parse_tail(arguments)
    # "latest" is resolved once, so that a newer run cannot take its place if the stream breaks.
    run = await _get_run(client, _run_path(arguments))
    follower = RunFollower(client, Console(), shows_progress=False)
    record = await follower.follow(
        _run_path(arguments, run.run_id),
        step=arguments.step or "",
        follow="true" if arguments.follow else None,
        attempt=arguments.attempt,
        # As text, because a query leaves out the number 0.
        tail=None if tail is None else str(tail),
        stream=arguments.stream,
        since=since.isoformat() if since else None,
        timestamps="true" if arguments.timestamps else None,
    )
    has_started_steps = any(step.started_at for step in record.steps)
    if record.phase.is_success and not record.steps:
        print("The run's output was not stored.", file=sys.stderr)
    elif record.phase.is_final and not has_started_steps:
        print(f"The run has no output. {record.reason}: {record.message}", file=sys.stderr)
        if record.attempt > 1:
            print(f"See the attempt before with --attempt {record.attempt - 1}.", file=sys.stderr)


async def history(arguments: argparse.Namespace, client: ServerClient) -> None:
    """Print the runs that the options select, newest first."""
    records = await _list_runs(arguments, client, arguments.limit)
    views.print_history(records, arguments.output)


async def delete_history(arguments: argparse.Namespace, client: ServerClient) -> None:
    """Delete the finished runs that the options select."""
    if arguments.run_id:
        await _delete_one_run(arguments, client)
        return
    path = _history_path(arguments)
    filters = _history_filters(arguments)
    deleted = 0
    while True:
        response = await client.request("DELETE", path, **filters)
        deleted += response["deleted"]
        if not response["hasMore"]:
            break
    views.print_deletion(deleted, response["active"])


async def _delete_one_run(arguments: argparse.Namespace, client: ServerClient) -> None:
    # The run is looked up first, because the command may not name its DAG.
    records = await _list_runs(arguments, client, limit=1)
    if not records:
        raise KubedagError(f'There is no such run as "{arguments.run_id}".')
    [run] = records
    await client.request("DELETE", f"/namespaces/{run.namespace}/dag-runs/{run.dag}/{run.run_id}")
    views.print_deletion(deleted=1, active=0)


async def _list_runs(
    arguments: argparse.Namespace, client: ServerClient, limit: int
) -> list[RunRecord]:
    path = _history_path(arguments)
    filters = _history_filters(arguments) | {"dagRunId": arguments.run_id}
    page_size = min(max(limit, _MIN_HISTORY_PAGE_SIZE), MAX_PAGE_SIZE)
    records: list[RunRecord] = []
    cursor = ""
    while len(records) < limit:
        page = await client.request("GET", path, limit=page_size, **filters, cursor=cursor)
        for run in page["dagRuns"]:
            # The server also returns the runs whose ID only contains the one that was given.
            if arguments.run_id is None or run["dagRunId"] == arguments.run_id:
                records.append(to_run_record(run))
        cursor = page["nextCursor"]
        if not cursor:
            break
    return records[: max(limit, 0)]


def _history_path(arguments: argparse.Namespace) -> str:
    if arguments.target:
        return target_dag(arguments).runs_path
    return f"/namespaces/{target_namespace(arguments)}/dag-runs"


def _history_filters(arguments: argparse.Namespace) -> dict[str, Any]:
    cutoff = parse_older_than(arguments)
    return {"status": arguments.status, "toDate": int(cutoff.timestamp()) if cutoff else None}


async def artifacts(arguments: argparse.Namespace, client: ServerClient) -> None:
    """List a run's artifacts, or copy one to stdout."""
    sub_run = f"/sub-dag-runs/{check_run_id(arguments.sub_run)}" if arguments.sub_run else ""
    path = f"{_run_path(arguments)}{sub_run}/artifacts"
    if arguments.path:
        query = {"attempt": arguments.attempt, "path": arguments.path}
        async for chunk in client.download(f"{path}/download", query):
            sys.stdout.buffer.write(chunk)
        return
    items = await client.list_all(path, "items", attempt=arguments.attempt)
    rows = [(item["path"], format_size(item["size"])) for item in items]
    views.print_list(
        items, arguments.output, ("PATH", "SIZE"), rows, if_empty="The run has no artifacts."
    )


async def queues(arguments: argparse.Namespace, client: ServerClient) -> None:
    """List a namespace's queues, each with the run that is next in it."""
    items = await client.list_all(f"/namespaces/{target_namespace(arguments)}/queues", "queues")
    headings = ("QUEUE", "LIMIT", "RUNNING", "WAITING", "NEXT")
    rows = [_queue_row(queue) for queue in items]
    if_empty = "No queue is defined, and no run is active."
    views.print_list(items, arguments.output, headings, rows, if_empty)


def _queue_row(queue: Manifest) -> views.Row:
    next_run = ""
    if queue["queued"]:
        run = queue["queued"][0]
        next_run = f"{run['dagRunId']}: {run['message']}"
    return (
        queue["name"] or "-",
        queue["maxConcurrency"] or "-",
        queue["runningCount"],
        queue["queuedCount"],
        next_run,
    )


def _run_path(arguments: argparse.Namespace, run_id: str | None = None) -> str:
    """Return the API path of a run: this one, or the one in `--run-id`, or the DAG's latest."""
    dag = target_dag(arguments)
    run_id = check_run_id(run_id or arguments.run_id or "latest")
    return f"{dag.runs_path}/{run_id}"


async def _get_run(client: ServerClient, path: str, attempt: int = 0) -> RunRecord:
    response = await client.request("GET", path, attempt=attempt)
    return to_run_record(response["dagRunDetails"])
