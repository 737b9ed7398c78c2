"""The commands that start runs and look at them."""

import asyncio
import sys
import time
from argparse import Namespace
from collections.abc import Awaitable, Callable, Iterator
from datetime import UTC, datetime
from itertools import islice

from kubedag.cli import views
from kubedag.cli.planning import file_of, local_plan
from kubedag.cli.terminal import console_for_this_terminal
from kubedag_runner.engine.session import Target
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.files import load_file
from kubedag_runner.local import control
from kubedag_runner.local.history import History
from kubedag_runner.local.launch import Launcher
from kubedag_runner.records.console import Console
from kubedag_runner.records.folder import RunFolder
from kubedag_runner.records.record import Phase, RunRecord, StepRecord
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
    async def run() -> RunRecord:
        return await begin(Launcher(arguments.namespace, console_for_this_terminal()))

    return views.exit_code(asyncio.run(run()))


def _dag_name(target: str) -> str:
    """History can still be read when the file has been broken or deleted."""
    path = file_of(target)
    try:
        return Target(load_file(path)[0]).name
    except KubedagError:
        return path.stem


def _find(arguments: Namespace) -> tuple[RunFolder, RunRecord]:
    return History(arguments.namespace).find(_dag_name(arguments.target), arguments.run_id)


def status(arguments: Namespace) -> None:
    views.show_run(_find(arguments)[1], arguments.output)


def history(arguments: Namespace) -> None:
    runs = History(arguments.namespace)
    dag = _dag_name(arguments.target) if arguments.target else None

    def readable() -> Iterator[RunRecord]:
        for folder in runs.folders(dag, arguments.run_id):
            try:
                yield from filter(None, [runs.read(folder)])
            except KubedagError as error:
                print(error, file=sys.stderr)

    views.show_history(list(islice(readable(), max(0, arguments.limit))), arguments.output)


def logs(arguments: Namespace) -> None:
    folder, record = _find(arguments)
    steps = list(_logged_steps(folder, record, ""))
    if wanted := arguments.step:
        labels = [label for label, _ in steps] + [step.name for step in record.steps]
        steps = [
            (label, log)
            for label, log in steps
            if f"{label}/".startswith((f"{wanted}/", f"{wanted}["))
        ]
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
