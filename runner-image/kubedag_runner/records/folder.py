"""Defines the layout of a run's folder. A sub-DAG's run has the same layout inside its parent's.

<namespace ID>/dag-runs/YYYY/MM/DD/dag-run_<time>_<DAG key>_<run ID>/
    plan.json
    work/
    artifacts/
    attempt_1/status.json, run.log, steps/
    children/<run ID>/
"""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from kubedag_runner.errors import KubedagError
from kubedag_runner.names import check_run_id, digest, namespace_short_id
from kubedag_runner.records.record import RunRecord
from kubedag_runner.system.files import write_atomically

RECORD_FILE = "status.json"
RUN_LOG_FILE = "run.log"
_ATTEMPT_PREFIX = "attempt_"


def runs_root(namespace: str) -> str:
    """Return the relative path under which all of a namespace's runs lie."""
    return f"{namespace_short_id(namespace)}/dag-runs"


def run_path(namespace: str, created: datetime, dag: str, run_id: str) -> str:
    """Return the relative path of a run's folder.

    The names sort by time, and a DAG's runs can be found by name without opening any.
    """
    milliseconds = created.microsecond // 1000
    time = f"{created:%Y%m%dT%H%M%S}{milliseconds:03}Z"
    name = f"dag-run_{time}_{dag_key(dag)}_{check_run_id(run_id)}"
    return f"{runs_root(namespace)}/{created:%Y/%m/%d}/{name}"


def dag_key(dag: str) -> str:
    """Return the hash that stands for a DAG in the names of its runs' folders."""
    return digest(dag)[:12]


def is_run_of(folder_name: str, dag: str | None, run_id: str | None) -> bool:
    """Return whether a folder is that of a run with this DAG and this ID. None matches any."""
    parts = folder_name.split("_", 3)
    if len(parts) != 4:
        return False
    _prefix, _time, folder_dag_key, folder_run_id = parts
    if dag is not None and folder_dag_key != dag_key(dag):
        return False
    return run_id is None or folder_run_id == run_id


def run_id_in(folder_name: str) -> str:
    """Return the run ID at the end of a run folder's name."""
    _prefix, _time, _dag_key, run_id = folder_name.split("_", 3)
    return run_id


@dataclass(frozen=True, slots=True)
class RunFolder:
    """The folder of one run, with all its attempts."""

    path: Path

    @property
    def plan(self) -> Path:
        """The file with the run's plan, from which a retry starts."""
        return self.path / "plan.json"

    @property
    def work(self) -> Path:
        """The directory that steps know as `$DAG_RUN_WORK_DIR`."""
        return self.path / "work"

    @property
    def artifacts(self) -> Path:
        """The default directory of the run's artifacts."""
        return self.path / "artifacts"

    def attempt(self, number: int) -> Path:
        """Return the directory with one attempt's record and logs."""
        return self.path / f"{_ATTEMPT_PREFIX}{number}"

    def child(self, run_id: str) -> "RunFolder":
        """Return the folder of a sub-DAG's run."""
        return RunFolder(self.path / "children" / check_run_id(run_id))

    def attempts(self) -> list[int]:
        """Return the numbers of the attempts that have a record, in order."""
        records = self.path.glob(f"{_ATTEMPT_PREFIX}[0-9]*/{RECORD_FILE}")
        return sorted(int(record.parent.name.removeprefix(_ATTEMPT_PREFIX)) for record in records)

    def read(self, attempt: int | None = None) -> RunRecord | None:
        """Return one attempt's record, by default the last one's, or None if there is none."""
        numbers = self.attempts()
        if not numbers:
            return None
        number = attempt or numbers[-1]
        if number not in numbers:
            return None
        path = self.attempt(number) / RECORD_FILE
        try:
            return RunRecord.from_json(path.read_bytes())
        except (KubedagError, OSError) as error:
            raise KubedagError(f"{path}: {error}") from None

    def write(self, record: RunRecord) -> None:
        """Replace the record of an attempt atomically."""
        directory = self.attempt(record.attempt)
        directory.mkdir(parents=True, exist_ok=True)
        write_atomically(directory / RECORD_FILE, record.to_json())


@dataclass(slots=True, eq=False)
class AttemptPaths:
    """Where one attempt leaves its files. A workflow can put its logs and artifacts elsewhere."""

    folder: RunFolder
    record: RunRecord
    logs: Path
    artifacts: Path
