"""The local runs of one namespace."""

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
from kubedag_runner.records.folder import RunFolder, is_run_of, run_path, runs_root
from kubedag_runner.records.record import Phase, RunRecord
from kubedag_runner.workflow.dag import Workflow


class History:
    def __init__(self, namespace: str) -> None:
        self.namespace = check_namespace(namespace)
        self._root = data_directory() / runs_root(namespace)
        self._claim = self._root.parent / "namespace"
        if self._claim.exists() and (owner := self._claim.read_text()) != namespace:
            raise KubedagError(
                f'The namespaces "{namespace}" and "{owner}" would share a storage folder. '
                "Choose another name."
            )

    def create(self, dag: str, run_id: str) -> RunFolder:
        data_directory().mkdir(mode=0o700, parents=True, exist_ok=True)
        path = data_directory() / run_path(self.namespace, datetime.now(UTC), dag, run_id)
        path.mkdir(parents=True)
        if not self._claim.exists():
            self._claim.write_text(self.namespace)
        return RunFolder(path)

    def folders(self, dag: str | None = None, run_id: str | None = None) -> Iterator[RunFolder]:
        """Newest first. Only as many days are listed as the caller reads."""
        for day in _days(self._root):
            for name in _listed(day):
                if is_run_of(name, dag, run_id):
                    yield RunFolder(day / name)

    def find(self, dag: str, run_id: str | None) -> tuple[RunFolder, RunRecord]:
        """The named run, or else the latest."""
        for folder in self.folders(dag, run_id):
            if record := self.read(folder):
                return folder, record
        which = f'no run "{run_id}"' if run_id else "no runs"
        raise KubedagError(f'"{dag}" has {which} in the local namespace "{self.namespace}".')

    def read(self, folder: RunFolder, attempt: int | None = None) -> RunRecord | None:
        """A run whose process is gone is shown as failed."""
        record = folder.read(attempt)
        if not record or record.phase.is_final or control.is_alive(self.socket(record)):
            return record
        record = folder.read(attempt) or record
        if not record.phase.is_final:
            record.phase, record.reason = Phase.FAILED, "RunnerLost"
            record.message = "its process ended without a result"
            record.finished_at = max(s.finished_at or s.started_at for s in record.steps)
            record.finished_at = record.finished_at or record.started_at
            for step in record.steps:
                if step.phase is Phase.RUNNING:
                    step.phase, step.finished_at = Phase.ABORTED, record.finished_at
        return record

    def socket(self, record: RunRecord) -> Path:
        return control.address(self.namespace, record.dag, record.run_id)

    def prune(self, dag: str, workflow: Workflow) -> None:
        if workflow.hist_retention_runs:
            expired = list(islice(self.folders(dag), workflow.hist_retention_runs, None))
        elif workflow.hist_retention_days >= 0:
            cutoff = datetime.now(UTC) - timedelta(days=workflow.hist_retention_days or 30)
            days = [day for day in _days(self._root) if day < self._root / f"{cutoff:%Y/%m/%d}"]
            names = [day / name for day in days for name in _listed(day)]
            expired = [RunFolder(path) for path in names if is_run_of(path.name, dag, None)]
        else:
            return
        for folder in expired:
            run_id = folder.path.name.split("_", 3)[3]
            if not control.is_alive(control.address(self.namespace, dag, run_id)):
                shutil.rmtree(folder.path, ignore_errors=True)


def _listed(directory: Path) -> list[str]:
    return sorted(os.listdir(directory), reverse=True) if directory.is_dir() else []


def _days(root: Path, depth: int = 3) -> Iterator[Path]:
    for name in _listed(root):
        yield from _days(root / name, depth - 1) if depth > 1 else [root / name]
