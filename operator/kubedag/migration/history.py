"""Converts Dagu's runs and its agent's conversations to the formats of the run store."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from kubedag.migration.home import DaguHome, MigrationReport, read_json, to_snake_case_keys
from kubedag.resources.base import Manifest
from kubedag_runner.errors import KubedagError
from kubedag_runner.names import digest, migrated_run_name, to_path_segment, to_resource_name
from kubedag_runner.protocol.uploads import PART_BYTES, Piece
from kubedag_runner.records.folder import RECORD_FILE, RUN_LOG_FILE
from kubedag_runner.records.record import Phase, RunRecord, StepRecord, format_timestamp
from kubedag_runner.system.files import read_bytes

# Dagu's records hold a status and a trigger as numbers.
_STATUS_RUNNING = 1
_STATUS_QUEUED = 5
_PHASE_BY_FINAL_STATUS = {
    2: Phase.FAILED,
    3: Phase.ABORTED,
    4: Phase.SUCCEEDED,
    6: Phase.PARTIALLY_SUCCEEDED,
}
_TRIGGER_BY_TYPE = {1: "scheduler", 3: "webhook", 4: "subdag", 5: "retry", 6: "catchup"}
_HANDLER_KEYS = ("onInit", "onSuccess", "onFailure", "onAbort", "onCancel", "onExit")
_REQUIRED_STATUS_KEYS = {"name", "dagRunId", "status"}
_MAX_STATUS_FILE_BYTES = 256 * 1024 * 1024
_UNFINISHED_MESSAGE = "It had not ended when it was moved from Dagu."


@dataclass
class MigratedRun:
    """Holds one of Dagu's runs, with its attempts and its sub-DAGs, ready for the run store."""

    dag: str
    old_id: str
    created_at: datetime
    queue: str = ""
    is_queued: bool = False
    last_record: RunRecord | None = None
    """The record of its last attempt."""
    records: dict[str, RunRecord] = field(default_factory=dict)
    """Each attempt's record, by its key in the run's folder of the store."""
    logs: dict[str, Path] = field(default_factory=dict)
    """Each log file, by its key in the run's folder of the store."""

    @property
    def name(self) -> str:
        return migrated_run_name(self.dag, self.old_id)

    def pieces(self) -> Iterator[Piece]:
        """Yield the logs in chunks, and then the records, as they are uploaded."""
        for key, path in self.logs.items():
            with path.open("rb") as file:
                number = 0
                while chunk := file.read(PART_BYTES):
                    yield Piece(key, number * PART_BYTES, chunk)
                    number += 1
        for key, record in self.records.items():
            yield Piece(key, 0, record.to_json())


class _Attempt(NamedTuple):
    """Holds one attempt's folder, and the last status that Dagu wrote in it."""

    folder: Path
    status: Manifest


def list_run_folders(home: DaguHome) -> list[Path]:
    """Return the folder of each of Dagu's runs, the oldest first."""
    folders = home.data_folder("dag-runs").glob("*/dag-runs/*/*/*/dag-run_*")
    return sorted(folders, key=lambda path: path.name)


def _read_queues(home: DaguHome, report: MigrationReport) -> dict[tuple[str, str], str]:
    """Return the queue of each waiting run, by its DAG's name and its run ID."""
    queues = {}
    for path in home.data_folder("queue").glob("*/item_*.json"):
        with report.record_errors(path):
            run = read_json(path)["dagRun"]
            queues[run["name"], run["id"]] = path.parent.name
    return queues


class RunReader:
    """Reads Dagu's run folders, and reports what is damaged or missing in them."""

    def __init__(self, home: DaguHome, dag_names: dict[str, str], report: MigrationReport) -> None:
        """Use `dag_names` to map the names in Dagu's records to those of the DAG resources."""
        self._home = home
        self._dag_names = dag_names
        self._report = report
        self._queues = _read_queues(home, report)

    def read(self, folder: Path) -> MigratedRun | None:
        """Return the run in a folder, or report why it cannot be read and return None."""
        attempts = self._read_attempts(folder)
        if not attempts:
            return None
        status = attempts[-1].status
        with self._report.record_errors(folder):
            run = MigratedRun(
                dag=self._find_dag_name(status),
                old_id=status["dagRunId"],
                created_at=_find_creation_time(folder, attempts[0].status),
                queue=self._find_queue(status),
                is_queued=status["status"] == _STATUS_QUEUED,
            )
            run.last_record = self._add_attempts(run, "", folder, attempts)
            return run
        return None

    def _find_dag_name(self, status: Manifest) -> str:
        for old_name in (status.get("definitionId", ""), status["name"]):
            if old_name in self._dag_names:
                return self._dag_names[old_name]
        return to_resource_name(status["name"])

    def _find_queue(self, status: Manifest) -> str:
        queue = self._queues.get((status["name"], status["dagRunId"]), "")
        # Dagu puts a DAG that names no queue in a queue of the DAG's own name.
        return "" if queue == status["name"] else queue

    def _read_attempts(self, folder: Path) -> list[_Attempt]:
        attempt_folders = [*folder.glob("a_*"), *folder.glob("attempt_*")]
        if not attempt_folders:
            self._report.not_migrated.append(f"{folder}: holds no attempt.")
        attempts = []
        for attempt_folder in sorted(attempt_folders, key=lambda path: path.name.partition("_")[2]):
            status_file = attempt_folder / "status.jsonl"
            with self._report.record_errors(status_file):
                attempts.append(_Attempt(attempt_folder, self._read_status(status_file)))
        return attempts

    def _read_status(self, path: Path) -> Manifest:
        """Return the last complete line of a status file, each of which is a whole status."""
        lines = read_bytes(path, _MAX_STATUS_FILE_BYTES).splitlines()
        for lines_skipped, line in enumerate(reversed(lines)):
            try:
                status = json.loads(line)
            except ValueError:
                continue
            if isinstance(status, dict) and status.keys() >= _REQUIRED_STATUS_KEYS:
                if lines_skipped:
                    self._report.not_migrated.append(
                        f"{path}: its end is cut short. The last whole line was taken."
                    )
                return status
        raise KubedagError("is damaged or cut short.")

    def _add_attempts(
        self, run: MigratedRun, key_prefix: str, folder: Path, attempts: list[_Attempt]
    ) -> RunRecord:
        """Add a folder's attempts and those of its sub-DAGs, and return the last one's record."""
        for number, attempt in enumerate(attempts, 1):
            attempt_key = f"{key_prefix}attempt_{number}"
            record = _to_run_record(attempt.status, number)
            self._add_published_outputs(record, attempt.folder / "outputs.json")
            run_log = self._home.find_log(attempt.status.get("log", ""))
            if run_log:
                run.logs[f"{attempt_key}/{RUN_LOG_FILE}"] = run_log
            for node, step in zip(_list_nodes(attempt.status), record.steps, strict=True):
                self._add_step_logs(run, f"{attempt_key}/{step.log}", node)
            run.records[f"{attempt_key}/{RECORD_FILE}"] = record
        for child_folder in (*folder.glob("sub/*"), *folder.glob("children/*")):
            child_attempts = self._read_attempts(child_folder)
            if child_attempts:
                child_id = _sub_run_id(child_attempts[-1].status["dagRunId"])
                self._add_attempts(run, f"children/{child_id}/", child_folder, child_attempts)
        return record

    def _add_published_outputs(self, record: RunRecord, path: Path) -> None:
        if not path.is_file():
            return
        with self._report.record_errors(path):
            # Dagu's file also repeats each `output` variable, in camelCase.
            variables = {name.lower().replace("_", "") for name in record.outputs}
            outputs = read_json(path)["outputs"]
            record.published = {
                name: value for name, value in outputs.items() if name.lower() not in variables
            }

    def _add_step_logs(self, run: MigratedRun, key: str, node: Manifest) -> None:
        stdout_path = node.get("stdout") or node.get("log")
        if stdout_path:
            stdout_log = self._home.find_log(stdout_path)
            if stdout_log:
                run.logs[f"{key}.out"] = stdout_log
            else:
                self._report.not_migrated.append(f"{stdout_path}: the log is not there.")
        stderr_path = node.get("stderr")
        if stderr_path and stderr_path != node.get("stdout"):
            stderr_log = self._home.find_log(stderr_path)
            if stderr_log:
                run.logs[f"{key}.err"] = stderr_log


def _find_creation_time(folder: Path, first_status: Manifest) -> datetime:
    """Return the second in the folder's name, refined by the first attempt's milliseconds."""
    folder_time = folder.name.removeprefix("dag-run_")[: len("YYYYMMDD_HHMMSS")]
    second = datetime.strptime(folder_time, "%Y%m%d_%H%M%S").replace(tzinfo=UTC)
    epoch_milliseconds = first_status.get("createdAt")
    if not epoch_milliseconds:
        return second
    end_of_second = second.replace(microsecond=999_000)
    return min(datetime.fromtimestamp(epoch_milliseconds / 1000, UTC), end_of_second)


def _sub_run_id(old_id: str) -> str:
    return digest(old_id)[:16]


def _list_nodes(status: Manifest) -> list[Manifest]:
    """Return Dagu's record of each step, which it calls a node, and of each handler that ran."""
    handlers = [status[key] for key in _HANDLER_KEYS if status.get(key)]
    started_handlers = [handler for handler in handlers if handler.get("status")]
    return [*(status.get("nodes") or []), *started_handlers]


def _convert_time(text: Any) -> str:
    """Return a time in the format of a record, or "" if it is absent or invalid."""
    try:
        return format_timestamp(datetime.fromisoformat(text))
    except (ValueError, TypeError):
        return ""


def _to_run_record(status: Manifest, attempt: int) -> RunRecord:
    nodes = _list_nodes(status)
    steps = [_to_step_record(number, node) for number, node in enumerate(nodes, 1)]
    phase = _PHASE_BY_FINAL_STATUS.get(status["status"], Phase.ABORTED)
    failed_step = next((step for step in steps if step.phase is Phase.FAILED), None)
    if failed_step:
        reason = "StepFailed"
        message = f'The step "{failed_step.name}" failed: {failed_step.message}'
    else:
        reason = "Completed" if phase.is_success else "Stopped"
        message = ""
    if status["status"] not in _PHASE_BY_FINAL_STATUS:
        message = _UNFINISHED_MESSAGE
    return RunRecord(
        "",
        status["name"],
        status["dagRunId"],
        attempt,
        phase,
        reason=reason,
        message=message,
        trigger=_TRIGGER_BY_TYPE.get(status.get("triggerType", 0), "manual"),
        started_at=_convert_time(status.get("startedAt")),
        finished_at=_convert_time(status.get("finishedAt")),
        working_dir=status.get("workingDir", ""),
        params=_convert_params(status.get("paramsList") or []),
        outputs=_collect_output_variables(nodes),
        steps=steps,
    )


def _convert_params(words: list[str]) -> dict[str, str]:
    params = {}
    for position, word in enumerate(words, 1):
        name, equals, value = word.partition("=")
        if equals:
            params[name] = value
        else:
            params[str(position)] = word
    return params


def _collect_output_variables(nodes: list[Manifest]) -> dict[str, str]:
    outputs = {}
    for node in nodes:
        for name, assignment in (node.get("outputVariables") or {}).items():
            if not name.startswith("DAGU_"):
                outputs[name] = str(assignment).removeprefix(f"{name}=")
    return outputs


def _to_step_record(number: int, node: Manifest) -> StepRecord:
    name = node["step"]["name"]
    error = node.get("error", "").partition("\n")[0]
    exit_status = re.search(r"exit status (\d{1,3})", error)
    unfinished_phase = Phase.ABORTED if node["status"] == _STATUS_RUNNING else Phase.SKIPPED
    children = [*(node.get("children") or []), *(node.get("childrenRepeated") or [])]
    return StepRecord(
        name,
        _PHASE_BY_FINAL_STATUS.get(node["status"], unfinished_phase),
        depends=node["step"].get("depends") or [],
        started_at=_convert_time(node.get("startedAt")),
        finished_at=_convert_time(node.get("finishedAt")),
        working_dir=node.get("workingDir", ""),
        exit_code=int(exit_status[1]) if exit_status else 0,
        tries=node.get("retryCount", 0) + 1,
        message=error,
        log=f"steps/{number}-{to_path_segment(name)}",
        sub_runs=list(dict.fromkeys(_sub_run_id(child["dagRunId"]) for child in children)),
    )


def read_conversations(home: DaguHome, report: MigrationReport) -> Iterator[Manifest]:
    """Yield each of the agent's conversations, with its messages but without its tool calls."""
    usernames = _read_usernames(home)
    paths: list[Path] = []
    for folder in ("sessions", "conversations"):
        paths += (home.data / "agent" / folder).rglob("*.json")
    for path in sorted(paths):
        with report.record_errors(path):
            yield _read_conversation(path, usernames)


def _read_usernames(home: DaguHome) -> dict[str, str]:
    """Return the usernames by user ID. A damaged file is reported when the roles are read."""
    usernames = {}
    for path in home.data_folder("users").glob("*.json"):
        with suppress(ValueError, TypeError, LookupError, KubedagError, OSError):
            user = read_json(path)
            usernames[user["id"]] = user["username"]
    return usernames


def _read_conversation(path: Path, usernames: dict[str, str]) -> Manifest:
    data = to_snake_case_keys(read_json(path))
    user_id = data.get("user_id") or path.parent.name
    created_at = _convert_time(data.get("created_at"))
    if not created_at:
        created_at = format_timestamp(datetime.fromtimestamp(path.stat().st_mtime, UTC))
    return {
        "id": digest("dagu", str(data.get("id", path.stem)))[:24],
        "user": usernames.get(user_id, user_id),
        "title": data.get("title", ""),
        "createdAt": created_at,
        "messages": [
            {"role": message["type"], "text": message["content"]}
            for message in data["messages"]
            if message.get("type") in ("user", "assistant") and message.get("content")
        ],
    }
