"""Implements the commands that start, stop and show runs on this machine."""

import argparse
import asyncio
import shutil
import sys
import time
from collections.abc import Awaitable, Callable, Iterator
from datetime import UTC, datetime
from itertools import islice

from kubedag.cli import views
from kubedag.cli.inputs import build_local_plan, parse_older_than, workflow_path
from kubedag.cli.terminal import create_console
from kubedag_runner.engine.session import RunTarget
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.files import load_file
from kubedag_runner.local import control
from kubedag_runner.local.history import LocalHistory
from kubedag_runner.local.launcher import LocalLauncher
from kubedag_runner.records.folder import RunFolder
from kubedag_runner.records.record import Phase, RunRecord, format_timestamp

_STOP_POLL_SECONDS = 0.05


def start(arguments: argparse.Namespace) -> int:
    """Run a workflow file, and return the run's exit code."""
    plan = build_local_plan(arguments)
    plan.trigger = arguments.trigger_type
    if arguments.schedule_time:
        plan.scheduled_at = _parse_schedule_time(arguments.schedule_time)
    return _run_to_end(arguments, lambda launcher: launcher.start(plan, arguments.run_id))


def _parse_schedule_time(text: str) -> str:
    try:
        scheduled_at = datetime.fromisoformat(text).astimezone(UTC)
    except ValueError:
        raise KubedagError("--schedule-time takes a time such as 2030-01-31T09:30:00Z.") from None
    return f"{scheduled_at:%Y-%m-%dT%H:%M:%SZ}"


def retry(arguments: argparse.Namespace) -> int:
    """Run the next attempt of a run, and return its exit code."""
    dag = _dag_name(arguments.target)
    return _run_to_end(arguments, lambda launcher: launcher.retry(dag, arguments.run_id))


def _run_to_end(
    arguments: argparse.Namespace, launch: Callable[[LocalLauncher], Awaitable[RunRecord]]
) -> int:
    _refuse_cluster_options(arguments, "detach", "queue")

    # The launcher installs signal handlers, so it is created inside the event loop.
    async def run() -> RunRecord:
        launcher = LocalLauncher(arguments.namespace, create_console(arguments.output))
        return await launch(launcher)

    record = asyncio.run(run())
    return views.report_result(record, arguments.output)


def stop(arguments: argparse.Namespace) -> None:
    """Stop a run, by default the latest that is running, and wait until its process is done."""
    local_history = LocalHistory(arguments.namespace)
    dag = _dag_name(arguments.target)
    record = _find_running(local_history, dag, arguments.run_id)
    if not record or not control.request_stop(local_history.socket_path(record)):
        raise KubedagError(
            f'"{dag}" has no run to stop in the local namespace "{local_history.namespace}".'
        )
    while control.is_alive(local_history.socket_path(record)):
        time.sleep(_STOP_POLL_SECONDS)
    print(f"Stopped {record.run_id}.")


def _find_running(local_history: LocalHistory, dag: str, run_id: str | None) -> RunRecord | None:
    for folder in local_history.folders(dag, run_id):
        record = local_history.read(folder)
        if record and record.phase is Phase.RUNNING:
            return record
    return None


def status(arguments: argparse.Namespace) -> None:
    """Print one attempt of a run."""
    _, record = _find_attempt(arguments)
    views.print_run(record, arguments.output)


def history(arguments: argparse.Namespace) -> None:
    """Print the runs that the options select, newest first."""
    runs = islice(_select_runs(arguments), max(0, arguments.limit))
    views.print_history([record for _, record in runs], arguments.output)


def delete_history(arguments: argparse.Namespace) -> None:
    """Delete the finished runs that the options select."""
    # Someone whose kubeconfig is missing probably meant the cluster's runs, and not these.
    if not arguments.target and not arguments.local:
        raise KubedagError(
            "There is no kubeconfig. To delete the runs on this machine, add --local."
        )
    runs = list(_select_runs(arguments))
    finished = [folder for folder, record in runs if record.phase.is_final]
    for folder in finished:
        shutil.rmtree(folder.path)
    views.print_deletion(deleted=len(finished), active=len(runs) - len(finished))


def _select_runs(arguments: argparse.Namespace) -> Iterator[tuple[RunFolder, RunRecord]]:
    """Yield the runs that the options of `history` select. A damaged record is only reported."""
    local_history = LocalHistory(arguments.namespace)
    cutoff = parse_older_than(arguments)
    dag = arguments.target and _dag_name(arguments.target)
    for folder in local_history.folders(dag, arguments.run_id):
        try:
            record = local_history.read(folder)
        except KubedagError as error:
            print(error, file=sys.stderr)
            continue
        if not record:
            continue
        is_old_enough = not cutoff or record.started_at < format_timestamp(cutoff)
        has_status = not arguments.status or record.phase.word in arguments.status
        if is_old_enough and has_status:
            yield folder, record


def logs(arguments: argparse.Namespace) -> None:
    """Print the logs of a run's steps, or of one step with the steps inside it."""
    from kubedag.cli.local_logs import print_logs

    _refuse_cluster_options(arguments, "follow")
    print_logs(*_find_attempt(arguments), arguments)


def _find_attempt(arguments: argparse.Namespace) -> tuple[RunFolder, RunRecord]:
    """Return the run and the attempt that the options name, by default the latest of each."""
    local_history = LocalHistory(arguments.namespace)
    folder, last_attempt = local_history.find(_dag_name(arguments.target), arguments.run_id)
    if not arguments.attempt:
        return folder, last_attempt
    record = local_history.read(folder, arguments.attempt)
    if not record:
        raise KubedagError(f"The run has no attempt {arguments.attempt}.")
    return folder, record


def _dag_name(target: str) -> str:
    """Return the name of a file's DAG.

    If the file is broken or deleted, its own name is used, so that its history can still be read.
    """
    path = workflow_path(target)
    try:
        return RunTarget(load_file(path, None)[0]).name
    except KubedagError:
        return path.stem


def _refuse_cluster_options(arguments: argparse.Namespace, *options: str) -> None:
    for option in options:
        if getattr(arguments, option, None):
            raise KubedagError(f"--{option} is for a run on the cluster, and a file runs here.")
