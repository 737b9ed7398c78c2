"""The commands that start runs on this machine and look at them."""

import asyncio
import shutil
import sys
import time
from argparse import Namespace
from collections.abc import Awaitable, Callable, Iterator
from datetime import UTC, datetime
from itertools import islice

from kubedag.cli import views
from kubedag.cli.planning import created_before, file_of, local_plan
from kubedag.cli.terminal import console_for_this_terminal
from kubedag_runner.engine.session import Target
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.files import load_file
from kubedag_runner.local import control
from kubedag_runner.local.history import History
from kubedag_runner.local.launch import Launcher
from kubedag_runner.records.console import Console, is_within
from kubedag_runner.records.folder import RunFolder
from kubedag_runner.records.record import Phase, RunRecord, StepRecord, timestamp
from kubedag_runner.workflow.problems import suggest


def start(arguments: Namespace) -> int:
    plan = local_plan(arguments)
    plan.trigger = arguments.trigger_type
    if arguments.schedule_time:
        try:
            moment = datetime.fromisoformat(arguments.schedule_time).astimezone(UTC)
        except ValueError:
            raise KubedagError(
                "--schedule-time takes a time such as 2030-01-31T09:30:00Z."
            ) from None
        plan.scheduled_at = f"{moment:%Y-%m-%dT%H:%M:%SZ}"
    return _launch(arguments, lambda launcher: launcher.start(plan, arguments.run_id))


def retry(arguments: Namespace) -> int:
    dag = _dag_name(arguments.target)
    return _launch(arguments, lambda launcher: launcher.retry(dag, arguments.run_id))


def _launch(arguments: Namespace, begin: Callable[[Launcher], Awaitable[RunRecord]]) -> int:
    _refuse(arguments, "detach", "queue")

    async def run() -> RunRecord:
        console = console_for_this_terminal(keeps_stdout_free=arguments.output != "table")
        return await begin(Launcher(arguments.namespace, console))

    record = asyncio.run(run())
    if arguments.output != "table":
        views.show_run(record, arguments.output)
    return views.exit_code(record)


def _refuse(arguments: Namespace, *options: str) -> None:
    for option in options:
        if getattr(arguments, option, None):
            raise KubedagError(f"--{option} is for a run on the cluster, and a file runs here.")


def _dag_name(target: str) -> str:
    """History can still be read when the file has been broken or deleted."""
    path = file_of(target)
    try:
        return Target(load_file(path, None)[0]).name
    except KubedagError:
        return path.stem


def _find(arguments: Namespace) -> tuple[RunFolder, RunRecord]:
    runs = History(arguments.namespace)
    folder, record = runs.find(_dag_name(arguments.target), arguments.run_id)
    if not (chosen := runs.read(folder, arguments.attempt) if arguments.attempt else record):
        raise KubedagError(f"The run has no attempt {arguments.attempt}.")
    return folder, chosen


def status(arguments: Namespace) -> None:
    views.show_run(_find(arguments)[1], arguments.output)


def _listed(arguments: Namespace) -> Iterator[tuple[RunFolder, RunRecord]]:
    runs, before = History(arguments.namespace), created_before(arguments)
    for folder in runs.folders(arguments.target and _dag_name(arguments.target), arguments.run_id):
        try:
            record = runs.read(folder)
        except KubedagError as error:
            print(error, file=sys.stderr)
            continue
        is_old = record and (not before or record.started_at < timestamp(before))
        if record and is_old and record.phase.word in (arguments.status or [record.phase.word]):
            yield folder, record


def history(arguments: Namespace) -> None:
    found = islice(_listed(arguments), max(0, arguments.limit))
    views.show_history([record for _, record in found], arguments.output)


def delete_history(arguments: Namespace) -> None:
    if not (arguments.target or arguments.local):
        raise KubedagError(
            "There is no kubeconfig. To delete the runs on this machine, add --local."
        )
    found = list(_listed(arguments))
    finished = [folder for folder, record in found if record.phase.is_final]
    for folder in finished:
        shutil.rmtree(folder.path)
    views.show_deletion(len(finished), len(found) - len(finished))


def logs(arguments: Namespace) -> None:
    _refuse(arguments, "follow", "tail")
    folder, record = _find(arguments)
    steps = list(_logged_steps(folder, record, ""))
    if wanted := arguments.step:
        labels = [label for label, _ in steps] + [step.name for step in record.steps]
        steps = [(label, log) for label, log in steps if is_within(label, wanted)]
        if wanted not in labels:
            raise KubedagError(f'The run has no step "{wanted}".{suggest(wanted, labels)}')
    console = Console()
    for label, log in steps:
        for suffix in (".out", ".err"):
            _print_log(console, "" if label == wanted else label, log + suffix)


def _logged_steps(folder: RunFolder, record: RunRecord, prefix: str) -> Iterator[tuple[str, str]]:
    """Each step that ran, in order of start, with its sub-DAGs' steps after it."""
    started: list[StepRecord] = sorted(
        (s for s in record.steps if s.log), key=lambda s: s.started_at
    )
    for step in started:
        yield prefix + step.name, str(folder.attempt(record.attempt) / step.log)
        for index, run_id in enumerate(step.sub_runs):
            if child := folder.child(run_id).read():
                number = f"[{index}]" if len(step.sub_runs) > 1 else ""
                yield from _logged_steps(
                    folder.child(run_id), child, f"{prefix}{step.name}{number}/"
                )


def _print_log(console: Console, label: str, path: str) -> None:
    lines = console.lines(label, is_error=False)
    try:
        with open(path, "rb") as log:
            while data := log.read(256 * 1024):
                lines.feed(data) if label else console.write(data, is_error=False)
    except FileNotFoundError:
        return
    lines.close()


def stop(arguments: Namespace) -> None:
    runs, dag = History(arguments.namespace), _dag_name(arguments.target)
    records = filter(None, map(runs.read, runs.folders(dag, arguments.run_id)))
    record = next((record for record in records if record.phase is Phase.RUNNING), None)
    if not record or not control.request_stop(runs.socket(record)):
        raise KubedagError(f'"{dag}" has no run to stop in the local namespace "{runs.namespace}".')
    while control.is_alive(runs.socket(record)):
        time.sleep(0.05)
    print(f"Stopped {record.run_id}.")
