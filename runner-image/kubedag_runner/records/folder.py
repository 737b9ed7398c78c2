"""The layout of one run's folder. A sub-DAG's run has the same layout inside its parent's."""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from kubedag_runner.errors import KubedagError
from kubedag_runner.names import check_run_id, digest, short_id
from kubedag_runner.records.record import RunRecord
from kubedag_runner.system.files import write_atomically

RECORD = "status.json"
RUN_LOG = "run.log"


def runs_root(namespace: str) -> str:
    return f"{short_id(namespace)}/dag-runs"


def run_path(namespace: str, created: datetime, dag: str, run_id: str) -> str:
    """Sorted by name, runs are sorted by time. A DAG's runs are found without opening any."""
    stamp = f"{created:%Y%m%dT%H%M%S}{created.microsecond // 1000:03}Z"
    name = f"dag-run_{stamp}_{dag_key(dag)}_{check_run_id(run_id)}"
    return f"{runs_root(namespace)}/{created:%Y/%m/%d}/{name}"


def dag_key(dag: str) -> str:
    return digest(dag)[:12]


def is_run_of(folder_name: str, dag: str | None, run_id: str | None) -> bool:
    parts = folder_name.split("_", 3)
    return (
        len(parts) == 4 and (dag is None or parts[2] == dag_key(dag)) and run_id in (None, parts[3])
    )


@dataclass(frozen=True, slots=True)
class RunFolder:
    path: Path

    @property
    def plan(self) -> Path:
        return self.path / "plan.json"

    @property
    def work(self) -> Path:
        return self.path / "work"

    @property
    def artifacts(self) -> Path:
        return self.path / "artifacts"

    def attempt(self, number: int) -> Path:
        return self.path / f"attempt_{number}"

    def child(self, run_id: str) -> "RunFolder":
        return RunFolder(self.path / "children" / check_run_id(run_id))

    def attempts(self) -> list[int]:
        return sorted(int(p.parent.name[8:]) for p in self.path.glob(f"attempt_[0-9]*/{RECORD}"))

    def read(self, attempt: int | None = None) -> RunRecord | None:
        """One attempt's record, by default the last."""
        numbers = self.attempts()
        if not numbers or (attempt and attempt not in numbers):
            return None
        path = self.attempt(attempt or numbers[-1]) / RECORD
        try:
            return RunRecord.from_json(path.read_bytes())
        except (KubedagError, OSError) as error:
            raise KubedagError(f"{path}: {error}") from None

    def write(self, record: RunRecord) -> None:
        self.attempt(record.attempt).mkdir(parents=True, exist_ok=True)
        write_atomically(self.attempt(record.attempt) / RECORD, record.to_json())


@dataclass(slots=True, eq=False)
class AttemptPaths:
    """Where one attempt leaves its files. A workflow can move its logs and its artifacts."""

    folder: RunFolder
    record: RunRecord
    logs: Path
    artifacts: Path
