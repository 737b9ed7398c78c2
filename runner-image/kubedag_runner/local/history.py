"""Creates, finds and prunes the folders of the runs on this machine."""

import os
import shutil
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from itertools import islice
from pathlib import Path

from kubedag_runner.errors import KubedagError
from kubedag_runner.local import control
from kubedag_runner.local.home import data_directory
from kubedag_runner.names import check_namespace
from kubedag_runner.records.folder import RunFolder, is_run_of, run_id_in, run_path, runs_root
from kubedag_runner.records.record import Phase, RunRecord
from kubedag_runner.workflow.dag import Workflow

_DEFAULT_RETENTION_DAYS = 30


class LocalHistory:
    """The local runs of one namespace, in a folder for each day."""

    def __init__(self, namespace: str) -> None:
        self.namespace = check_namespace(namespace)
        self._root = data_directory() / runs_root(namespace)
        # The folder is named by a short hash, so this file says which namespace has claimed it.
        self._owner_file = self._root.parent / "namespace"
        owner = self._owner_file.read_text() if self._owner_file.exists() else namespace
        if owner != namespace:
            raise KubedagError(
                f'The namespaces "{namespace}" and "{owner}" would share a storage folder. '
                "Choose another name."
            )

    def create_folder(self, dag: str, run_id: str) -> RunFolder:
        """Create the folder of a new run."""
        data_directory().mkdir(mode=0o700, parents=True, exist_ok=True)
        path = data_directory() / run_path(self.namespace, datetime.now(UTC), dag, run_id)
        path.mkdir(parents=True)
        if not self._owner_file.exists():
            self._owner_file.write_text(self.namespace)
        return RunFolder(path)

    def folders(self, dag: str | None = None, run_id: str | None = None) -> Iterator[RunFolder]:
        """Yield the matching runs, newest first. Days are listed only as they are needed."""
        for day in _day_directories(self._root):
            yield from _runs_of_day(day, dag, run_id)

    def has_run(self, dag: str, run_id: str) -> bool:
        return any(self.folders(dag, run_id))

    def find(self, dag: str, run_id: str | None) -> tuple[RunFolder, RunRecord]:
        """Return the run with this ID, or without an ID the DAG's latest run."""
        for folder in self.folders(dag, run_id):
            record = self.read(folder)
            if record:
                return folder, record
        missing = f'no run "{run_id}"' if run_id else "no runs"
        raise KubedagError(f'"{dag}" has {missing} in the local namespace "{self.namespace}".')

    def read(self, folder: RunFolder, attempt: int | None = None) -> RunRecord | None:
        """Return an attempt's record. A run whose process is gone is returned as failed."""
        record = folder.read(attempt)
        if not record or record.phase.is_final or control.is_alive(self.socket_path(record)):
            return record
        # The run may have ended normally since the first read.
        record = folder.read(attempt) or record
        if not record.phase.is_final:
            _mark_runner_lost(record)
        return record

    def socket_path(self, record: RunRecord) -> Path:
        """Return the control socket of a run."""
        return control.socket_path(self.namespace, record.dag, record.run_id)

    def prune(self, dag: str, workflow: Workflow) -> None:
        """Delete the runs that the DAG's retention no longer keeps, unless they are running."""
        for folder in self._expired_folders(dag, workflow):
            run_id = run_id_in(folder.path.name)
            if not control.is_alive(control.socket_path(self.namespace, dag, run_id)):
                shutil.rmtree(folder.path, ignore_errors=True)

    def _expired_folders(self, dag: str, workflow: Workflow) -> list[RunFolder]:
        if workflow.hist_retention_runs:
            return list(islice(self.folders(dag), workflow.hist_retention_runs, None))
        if workflow.hist_retention_days < 0:
            return []
        retention = timedelta(days=workflow.hist_retention_days or _DEFAULT_RETENTION_DAYS)
        oldest_kept_day = self._root / f"{datetime.now(UTC) - retention:%Y/%m/%d}"
        expired: list[RunFolder] = []
        for day in _day_directories(self._root):
            if day < oldest_kept_day:
                expired += _runs_of_day(day, dag, None)
        return expired


def _mark_runner_lost(record: RunRecord) -> None:
    """Fail a record whose process died. It is taken to have ended at its last sign of life."""
    last_activity = max(step.finished_at or step.started_at for step in record.steps)
    record.phase = Phase.FAILED
    record.reason = "RunnerLost"
    record.message = "its process ended without a result"
    record.finished_at = last_activity or record.started_at
    for step in record.steps:
        if step.phase is Phase.RUNNING:
            step.phase = Phase.ABORTED
            step.finished_at = record.finished_at


def _day_directories(root: Path) -> Iterator[Path]:
    """Yield each `YYYY/MM/DD` directory, newest first."""
    for year in _names_newest_first(root):
        for month in _names_newest_first(root / year):
            for day in _names_newest_first(root / year / month):
                yield root / year / month / day


def _runs_of_day(day: Path, dag: str | None, run_id: str | None) -> Iterator[RunFolder]:
    for name in _names_newest_first(day):
        if is_run_of(name, dag, run_id):
            yield RunFolder(day / name)


def _names_newest_first(directory: Path) -> list[str]:
    return sorted(os.listdir(directory), reverse=True) if directory.is_dir() else []
