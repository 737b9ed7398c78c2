"""Dagu's runs and its agent's conversations, in the forms of the run store."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from kubedag.migration.home import Home, Report, in_snake_case, read_json
from kubedag.resources.base import Manifest
from kubedag_runner.errors import KubedagError
from kubedag_runner.names import digest, file_name, migrated_name, resource_name
from kubedag_runner.records.folder import RECORD, RUN_LOG
from kubedag_runner.records.record import Phase, RunRecord, StepRecord, timestamp
from kubedag_runner.records.shipment import PART, Piece
from kubedag_runner.system.files import read_bytes

_ENDS = {2: Phase.FAILED, 3: Phase.ABORTED, 4: Phase.SUCCEEDED, 6: Phase.PARTIALLY_SUCCEEDED}
_QUEUED = 5
_TRIGGERS = {1: "scheduler", 3: "webhook", 4: "subdag", 5: "retry", 6: "catchup"}
_HANDLERS = ("onInit", "onSuccess", "onFailure", "onAbort", "onCancel", "onExit")
_MAX_RECORD = 256 * 1024 * 1024
_UNFINISHED = "It had not ended when it was moved from Dagu."


@dataclass
class MovedRun:
    dag: str
    old_id: str
    created_at: datetime
    queue: str = ""
    is_queued: bool = False
    last: RunRecord | None = None
    records: dict[str, RunRecord] = field(default_factory=dict)
    logs: dict[str, Path] = field(default_factory=dict)
    """Both by their keys in the run's folder."""

    @property
    def name(self) -> str:
        return migrated_name(self.dag, self.old_id)

    def pieces(self) -> Iterator[Piece]:
        for key, path in self.logs.items():
            with path.open("rb") as file:
                for number, data in enumerate(iter(lambda: file.read(PART), b"")):
                    yield Piece(key, number, data)
        for key, record in self.records.items():
            yield Piece(key, 0, record.to_json())


def run_folders(home: Home) -> list[Path]:
    """The oldest first."""
    return sorted(
        home.part("dag-runs").glob("*/dag-runs/*/*/*/dag-run_*"), key=lambda path: path.name
    )


def queues_of(home: Home, report: Report) -> dict[tuple[str, str], str]:
    """The queue of each waiting run, by its DAG and its ID."""
    found = {}
    for path in home.part("queue").glob("*/item_*.json"):
        with report.item(path):
            run = read_json(path)["dagRun"]
            found[run["name"], run["id"]] = path.parent.name
    return found


class RunReader:
    def __init__(self, home: Home, names: dict[str, str], report: Report) -> None:
        """`names` has the DAGs' new names, by their old ones."""
        self._home, self._names, self._report = home, names, report
        self._queues = queues_of(home, report)

    def read(self, folder: Path) -> MovedRun | None:
        if not (attempts := self._attempts(folder)):
            return None
        status = attempts[-1][1]
        with self._report.item(folder):
            old, old_id = status["name"], status["dagRunId"]
            dag = (
                self._names.get(status.get("definitionId", ""))
                or self._names.get(old)
                or resource_name(old)
            )
            created = datetime.strptime(folder.name[8:23], "%Y%m%d_%H%M%S").replace(tzinfo=UTC)
            if first := attempts[0][1].get("createdAt"):
                created = min(
                    datetime.fromtimestamp(first / 1000, UTC), created.replace(microsecond=999_000)
                )
            run = MovedRun(dag, old_id, created, is_queued=status["status"] == _QUEUED)
            # Dagu keeps a DAG that names no queue in one of the DAG's own name.
            queue = self._queues.get((old, old_id), "")
            run.queue = "" if queue == old else queue
            run.last = self._add(run, "", folder, attempts)
            return run
        return None

    def _attempts(self, folder: Path) -> list[tuple[Path, Manifest]]:
        found = []
        paths = [*folder.glob("a_*"), *folder.glob("attempt_*")]
        for attempt in sorted(paths, key=lambda path: path.name.partition("_")[2]):
            with self._report.item(attempt / "status.jsonl"):
                found.append((attempt, self._status(attempt / "status.jsonl")))
        if not paths:
            self._report.left.append(f"{folder}: holds no attempt.")
        return found

    def _status(self, path: Path) -> Manifest:
        """Each line is the whole status at some moment."""
        lines = read_bytes(path, _MAX_RECORD).splitlines()
        for line in reversed(lines):
            with suppress(ValueError):
                if (
                    isinstance(status := json.loads(line), dict)
                    and {"name", "dagRunId", "status"} <= status.keys()
                ):
                    if line is not lines[-1]:
                        self._report.left.append(
                            f"{path}: its end is cut short. The last whole line was taken."
                        )
                    return status
        raise KubedagError("is damaged or cut short.")

    def _add(
        self, run: MovedRun, prefix: str, folder: Path, attempts: list[tuple[Path, Manifest]]
    ) -> RunRecord:
        for number, (path, status) in enumerate(attempts, 1):
            record, place = _record(status, number), f"{prefix}attempt_{number}"
            if (path / "outputs.json").is_file():
                with self._report.item(path / "outputs.json"):
                    record.published = {
                        name: value
                        for name, value in read_json(path / "outputs.json")["outputs"].items()
                        if name.lower()
                        not in {each.lower().replace("_", "") for each in record.outputs}
                    }
            if log := self._home.log(status.get("log", "")):
                run.logs[f"{place}/{RUN_LOG}"] = log
            for node, step in zip(_nodes(status), record.steps, strict=True):
                self._add_logs(run, f"{place}/{step.log}", node)
            run.records[f"{place}/{RECORD}"] = record
        for child in (*folder.glob("sub/*"), *folder.glob("children/*")):
            if below := self._attempts(child):
                self._add(run, f"children/{_sub_run_id(below[-1][1]['dagRunId'])}/", child, below)
        return record

    def _add_logs(self, run: MovedRun, key: str, node: Manifest) -> None:
        for suffix, recorded in (
            ("out", node.get("stdout") or node.get("log")),
            ("err", node.get("stderr")),
        ):
            if not recorded or (suffix == "err" and recorded == node.get("stdout")):
                continue
            if log := self._home.log(recorded):
                run.logs[f"{key}.{suffix}"] = log
            elif suffix == "out":
                self._report.left.append(f"{recorded}: the log is not there.")


def _sub_run_id(old_id: str) -> str:
    return digest(old_id)[:16]


def _nodes(status: Manifest) -> list[Manifest]:
    handlers = [
        status[name] for name in _HANDLERS if status.get(name) and status[name].get("status")
    ]
    return [*(status.get("nodes") or []), *handlers]


def _time(text: Any) -> str:
    try:
        return timestamp(datetime.fromisoformat(text))
    except (ValueError, TypeError):
        return ""


def _record(status: Manifest, attempt: int) -> RunRecord:
    steps = [_step(number, node) for number, node in enumerate(_nodes(status), 1)]
    phase = _ENDS.get(status["status"], Phase.ABORTED)
    failed = [
        f'The step "{step.name}" failed: {step.message}'
        for step in steps
        if step.phase is Phase.FAILED
    ]
    words = [word.partition("=") for word in status.get("paramsList") or []]
    outputs = {
        name: str(value).removeprefix(f"{name}=")
        for node in _nodes(status)
        for name, value in (node.get("outputVariables") or {}).items()
        if not name.startswith("DAGU_")
    }
    return RunRecord(
        "",
        status["name"],
        status["dagRunId"],
        attempt,
        phase,
        reason="StepFailed" if failed else "Completed" if phase.is_success else "Stopped",
        message="".join(failed[:1]) if status["status"] in _ENDS else _UNFINISHED,
        trigger=_TRIGGERS.get(status.get("triggerType", 0), "manual"),
        started_at=_time(status.get("startedAt")),
        finished_at=_time(status.get("finishedAt")),
        working_dir=status.get("workingDir", ""),
        params={
            name if sign else str(n): value if sign else name
            for n, (name, sign, value) in enumerate(words, 1)
        },
        outputs=outputs,
        steps=steps,
    )


def _step(number: int, node: Manifest) -> StepRecord:
    name, error = node["step"]["name"], node.get("error", "").partition("\n")[0]
    code = re.search(r"exit status (\d{1,3})", error)
    children = [*(node.get("children") or []), *(node.get("childrenRepeated") or [])]
    return StepRecord(
        name,
        _ENDS.get(node["status"], Phase.ABORTED if node["status"] == 1 else Phase.SKIPPED),
        depends=node["step"].get("depends") or [],
        started_at=_time(node.get("startedAt")),
        finished_at=_time(node.get("finishedAt")),
        working_dir=node.get("workingDir", ""),
        exit_code=int(code[1]) if code else 0,
        tries=node.get("retryCount", 0) + 1,
        message=error,
        log=f"steps/{number}-{file_name(name)}",
        sub_runs=list(dict.fromkeys(_sub_run_id(child["dagRunId"]) for child in children)),
    )


def read_conversations(home: Home, report: Report) -> Iterator[Manifest]:
    """What was said in them. Tool calls stay behind."""
    users = {}
    for path in home.part("users").glob("*.json"):
        with suppress(ValueError, TypeError, LookupError, KubedagError, OSError):
            user = read_json(path)
            users[user["id"]] = user["username"]
    for path in sorted(
        p
        for name in ("sessions", "conversations")
        for p in (home.data / "agent" / name).rglob("*.json")
    ):
        with report.item(path):
            data = in_snake_case(read_json(path))
            owner = data.get("user_id") or path.parent.name
            yield {
                "id": digest("dagu", str(data.get("id", path.stem)))[:24],
                "user": users.get(owner, owner),
                "title": data.get("title", ""),
                "createdAt": _time(data.get("created_at"))
                or timestamp(datetime.fromtimestamp(path.stat().st_mtime, UTC)),
                "messages": [
                    {"role": message["type"], "text": message["content"]}
                    for message in data["messages"]
                    if message.get("type") in ("user", "assistant") and message.get("content")
                ],
            }
