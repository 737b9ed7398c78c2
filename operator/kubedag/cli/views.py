"""Prints runs: tables on a terminal, tab-separated lines in a pipe, or JSON or YAML."""

import json
import os
import sys
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from kubedag_runner.records.console import elapsed, printable
from kubedag_runner.records.record import Phase, RunRecord

_COLOURS = {
    Phase.SUCCEEDED: 32,
    Phase.PARTIALLY_SUCCEEDED: 33,
    Phase.FAILED: 31,
    Phase.ABORTED: 35,
    Phase.RUNNING: 36,
}
_DIM = 2


def paint(text: str, phase: Phase | None = None) -> str:
    if os.environ.get("NO_COLOR"):
        return text
    return f"\x1b[{_COLOURS.get(phase, _DIM) if phase else _DIM}m{text}\x1b[0m"


def exit_code(record: RunRecord) -> int:
    """As in Dagu: 1 if a step failed, also where the run went on. An abort is no failure."""
    return int(record.phase in (Phase.FAILED, Phase.PARTIALLY_SUCCEEDED))


def table(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    cells = [[printable(str(cell)) for cell in row] for row in (headings, *rows)]
    if not sys.stdout.isatty():
        print("\n".join("\t".join(row) for row in cells))
        return
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for number, (row, texts) in enumerate(zip((headings, *rows), cells, strict=True)):
        padded = [text.ljust(width) for text, width in zip(texts, [*widths[:-1], 0], strict=True)]
        shown = [
            paint(t, c) if isinstance(c, Phase) else t for c, t in zip(row, padded, strict=True)
        ]
        print("  ".join(shown).rstrip() if number else paint("  ".join(padded)))


def dump(data: Any, output: str) -> None:
    if output == "json":
        print(json.dumps(data, indent=2))
    else:
        from kubedag.resources.manifests import to_yaml

        print(to_yaml(json.loads(json.dumps(data))), end="")


def local_time(stamp: str) -> str:
    return f"{datetime.fromisoformat(stamp).astimezone():%Y-%m-%d %H:%M:%S}" if stamp else ""


def show_facts(facts: dict[str, str]) -> None:
    width = max(map(len, facts)) + 2
    for name, value in facts.items():
        if value:
            print(f"{name + ':':<{width}}{printable(value)}")


def show_list(
    data: Any, output: str, headings: Sequence[str], rows: Sequence[Sequence[object]], empty: str
) -> None:
    if output != "table":
        dump(data, output)
    elif rows:
        table(headings, rows)
    else:
        print(empty, file=sys.stderr)


def show_deletion(deleted: int, active: int) -> None:
    print(f"Deleted {deleted} run{'s' * (deleted != 1)}.")
    if active:
        print(f"{active} not yet ended, and so kept.", file=sys.stderr)


def show_run(record: RunRecord, output: str) -> None:
    if output != "table":
        dump(record.to_data(), output)
        return
    facts = {
        "DAG": f"{record.namespace}/{record.dag}",
        "Run": record.run_id + (f" (attempt {record.attempt})" if record.attempt > 1 else ""),
        "Phase": record.phase + (f": {record.message}" if record.message else ""),
        "Started": local_time(record.started_at),
        "Started by": record.started_by,
        "Duration": elapsed(record.started_at, record.finished_at),
        "Directory": record.working_dir,
        "Params": " ".join(f"{name}={value}" for name, value in record.params.items()),
    }
    show_facts(facts)
    for version, commit in record.commits.items():
        print(f"{'Commit:':<12}{printable(f'{version} at {commit[:12]}')}")
    for note in record.notes:
        print(f"{'Note:':<12}{printable(note)}")
    print()
    steps = [
        (s.name, s.phase, elapsed(s.started_at, s.finished_at), s.message) for s in record.steps
    ]
    table(("STEP", "PHASE", "DURATION", "MESSAGE"), steps)
    if outputs := record.published | record.outputs:
        print()
        table(("OUTPUT", "VALUE"), [(name, str(value)[:200]) for name, value in outputs.items()])


def show_history(records: Sequence[RunRecord], output: str) -> None:
    rows = [
        (
            r.dag,
            r.run_id,
            r.phase,
            local_time(r.started_at),
            elapsed(r.started_at, r.finished_at),
            r.started_by or r.trigger,
        )
        for r in records
    ]
    data = [{k: v for k, v in each.to_data().items() if k != "steps"} for each in records]
    show_list(data, output, ("DAG", "RUN", "PHASE", "STARTED", "DURATION", "BY"), rows, "No runs.")
