"""The commands that start runs on the cluster and look at them."""

import asyncio
import sys
from argparse import Namespace
from typing import Any

from kubedag.cli import views
from kubedag.cli.following import Following, record_of
from kubedag.cli.planning import created_before, given_params
from kubedag.cli.server_client import ServerClient, dag_of, namespace_of
from kubedag.cli.terminal import console_for_this_terminal
from kubedag_runner.errors import KubedagError
from kubedag_runner.names import check_run_id
from kubedag_runner.records.console import Console
from kubedag_runner.records.record import RunRecord
from kubedag_runner.values.text import as_size


def _run_path(arguments: Namespace, run_id: str | None = None) -> str:
    namespace, dag = dag_of(arguments)
    run_id = check_run_id(run_id or arguments.run_id or "latest")
    return f"/namespaces/{namespace}/dag-runs/{dag}/{run_id}"


async def _create(arguments: Namespace, remote: ServerClient) -> str:
    namespace, dag = dag_of(arguments)
    body = {
        "params": given_params(arguments).values,
        "dagRunId": arguments.run_id,
        "queue": arguments.queue or "",
    }
    return str(
        (await remote.call("POST", f"/namespaces/{namespace}/dags/{dag}/runs", body))["dagRunId"]
    )


async def enqueue(arguments: Namespace, remote: ServerClient) -> None:
    _print_id(arguments, await _create(arguments, remote))


async def start(arguments: Namespace, remote: ServerClient) -> int | None:
    if (
        arguments.base
        or arguments.default_working_dir
        or arguments.schedule_time
        or arguments.trigger_type != "manual"
    ):
        raise KubedagError(
            "On the cluster the Namespace and the schedule set that. The option is for a file."
        )
    return await _see_through(arguments, remote, await _create(arguments, remote))


async def retry(arguments: Namespace, remote: ServerClient) -> int | None:
    answer = await remote.call("POST", f"{_run_path(arguments)}/retry", {})
    if answer["note"] and arguments.detach:
        print(f"note: {answer['note']}", file=sys.stderr)
    return await _see_through(arguments, remote, answer["dagRunId"])


def _print_id(arguments: Namespace, run_id: str) -> None:
    if arguments.output == "table":
        print(run_id)
    else:
        views.dump({"run_id": run_id}, arguments.output)


async def _see_through(arguments: Namespace, remote: ServerClient, run_id: str) -> int | None:
    if arguments.detach:
        _print_id(arguments, run_id)
        return 0
    console = console_for_this_terminal(keeps_stdout_free=arguments.output != "table")
    try:
        following = Following(remote, console, shows_progress=True)
        record = await following.show(_run_path(arguments, run_id), follow="true", reused="false")
    except asyncio.CancelledError:
        console.say(
            f"\nThe run goes on. To stop it: kubedag stop {'/'.join(dag_of(arguments))} -r {run_id}"
        )
        raise
    if arguments.output != "table":
        views.show_run(record, arguments.output)
    return views.exit_code(record)


async def _read(remote: ServerClient, path: str, attempt: int = 0) -> RunRecord:
    return record_of((await remote.call("GET", path, attempt=attempt))["dagRunDetails"])


async def status(arguments: Namespace, remote: ServerClient) -> None:
    views.show_run(await _read(remote, _run_path(arguments), arguments.attempt), arguments.output)


async def logs(arguments: Namespace, remote: ServerClient) -> None:
    # By its ID from here on, so that a newer run does not take its place when the stream breaks.
    path = _run_path(arguments, (await _read(remote, _run_path(arguments))).run_id)
    query = {"follow": arguments.follow and "true", "attempt": arguments.attempt}
    query["tail"] = None if arguments.tail is None else str(arguments.tail)
    record = await Following(remote, Console(), shows_progress=False).show(
        path, arguments.step or "", **query
    )
    if record.phase.is_final and not any(step.started_at for step in record.steps):
        print(f"The run has no output. {record.reason}: {record.message}", file=sys.stderr)


async def stop(arguments: Namespace, remote: ServerClient) -> None:
    namespace, dag = dag_of(arguments)
    if not (run_id := arguments.run_id):
        path = f"/namespaces/{namespace}/dag-runs/{dag}"
        active = (await remote.call("GET", path, status="running,queued", limit=100))["dagRuns"]
        if not active:
            raise KubedagError(f'"{namespace}/{dag}" has no run to stop.')
        run_id = next((run for run in active if run["phase"] == "Running"), active[0])["dagRunId"]
    await remote.call("POST", f"{_run_path(arguments, run_id)}/stop")
    while (
        not arguments.detach
        and not (await _read(remote, _run_path(arguments, run_id))).phase.is_final
    ):
        await asyncio.sleep(0.3)
    print(f"{'Stopping' if arguments.detach else 'Stopped'} {run_id}.")


def _history_query(arguments: Namespace) -> tuple[str, dict[str, Any]]:
    namespace, dag = dag_of(arguments) if arguments.target else (namespace_of(arguments), "")
    before = created_before(arguments)
    query = {"status": arguments.status, "toDate": before and int(before.timestamp())}
    return f"/namespaces/{namespace}/dag-runs{dag and '/'}{dag}", query


async def _listed(arguments: Namespace, remote: ServerClient, limit: int) -> list[RunRecord]:
    path, query = _history_query(arguments)
    records: list[RunRecord] = []
    query |= {"dagRunId": arguments.run_id, "cursor": ""}
    while len(records) < limit:
        page = await remote.call("GET", path, limit=min(max(limit, 20), 500), **query)
        records += [
            record_of(run) for run in page["dagRuns"] if arguments.run_id in (None, run["dagRunId"])
        ]
        if not page["nextCursor"]:
            break
        query["cursor"] = page["nextCursor"]
    return records[: max(limit, 0)]


async def history(arguments: Namespace, remote: ServerClient) -> None:
    views.show_history(await _listed(arguments, remote, arguments.limit), arguments.output)


async def delete_history(arguments: Namespace, remote: ServerClient) -> None:
    if arguments.run_id:
        if not (found := await _listed(arguments, remote, 1)):
            raise KubedagError(f'There is no such run as "{arguments.run_id}".')
        await remote.call(
            "DELETE", f"/namespaces/{found[0].namespace}/dag-runs/{found[0].dag}/{found[0].run_id}"
        )
        return views.show_deletion(1, 0)
    (path, query), deleted = _history_query(arguments), 0
    while True:
        answer = await remote.call("DELETE", path, **query)
        deleted += answer["deleted"]
        if not answer["hasMore"]:
            return views.show_deletion(deleted, answer["active"])


async def artifacts(arguments: Namespace, remote: ServerClient) -> None:
    below = f"/sub-dag-runs/{check_run_id(arguments.sub_run)}" if arguments.sub_run else ""
    path = f"{_run_path(arguments)}{below}/artifacts"
    if arguments.path:
        query = {"attempt": arguments.attempt}
        async for chunk in remote.download(f"{path}/download", query | {"path": arguments.path}):
            sys.stdout.buffer.write(chunk)
        return
    items = await remote.pages(path, "items", attempt=arguments.attempt)
    rows = [(item["path"], as_size(item["size"])) for item in items]
    views.show_list(items, arguments.output, ("PATH", "SIZE"), rows, "The run has no artifacts.")


async def queues(arguments: Namespace, remote: ServerClient) -> None:
    found = await remote.pages(f"/namespaces/{namespace_of(arguments)}/queues", "queues")
    rows = [
        (
            queue["name"] or "-",
            queue["maxConcurrency"] or "-",
            queue["runningCount"],
            queue["queuedCount"],
            next((f"{run['dagRunId']}: {run['message']}" for run in queue["queued"]), ""),
        )
        for queue in found
    ]
    headings = ("QUEUE", "LIMIT", "RUNNING", "WAITING", "NEXT")
    views.show_list(
        found, arguments.output, headings, rows, "No queue is defined, and no run is active."
    )
