"""Prints results: tables on a terminal, tab-separated lines in a pipe, or JSON or YAML."""

import json
import os
import sys
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from kubedag_runner.records.console import format_duration, printable
from kubedag_runner.records.record import EndReason, Phase, RunRecord

Row = Sequence[object]

SHORT_COMMIT_CHARS = 12
_MAX_OUTPUT_VALUE_CHARS = 200
_ANSI_DIM = 2
_ANSI_COLORS = {
    Phase.SUCCEEDED: 32,
    Phase.PARTIALLY_SUCCEEDED: 33,
    Phase.FAILED: 31,
    Phase.ABORTED: 35,
    Phase.RUNNING: 36,
}


def colorize(text: str, phase: Phase | None = None) -> str:
    """Give text the colour of a phase. Without a phase that has one, the text is dimmed."""
    if os.environ.get("NO_COLOR"):
        return text
    code = _ANSI_COLORS.get(phase, _ANSI_DIM) if phase else _ANSI_DIM
    return f"\x1b[{code}m{text}\x1b[0m"


def local_time(timestamp: str) -> str:
    """Format a timestamp in this machine's time zone. An empty one stays empty."""
    if not timestamp:
        return ""
    return f"{datetime.fromisoformat(timestamp).astimezone():%Y-%m-%d %H:%M:%S}"


def print_warning(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def print_table(headings: Sequence[str], rows: Sequence[Row]) -> None:
    """Print aligned columns on a terminal, with each `Phase` in its colour, and tabs in a pipe."""
    text_rows = [[printable(str(cell)) for cell in row] for row in (headings, *rows)]
    if not sys.stdout.isatty():
        print("\n".join("\t".join(row) for row in text_rows))
        return
    padded_headings, *padded_rows = _pad_columns(text_rows)
    print(colorize("  ".join(padded_headings)))
    for row, padded_row in zip(rows, padded_rows, strict=True):
        cells = [
            colorize(text, value) if isinstance(value, Phase) else text
            for value, text in zip(row, padded_row, strict=True)
        ]
        print("  ".join(cells).rstrip())


def _pad_columns(rows: list[list[str]]) -> list[list[str]]:
    """Pad each column but the last to the width of its widest cell."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    widths[-1] = 0
    return [[text.ljust(width) for text, width in zip(row, widths, strict=True)] for row in rows]


def print_data(data: Any, output_format: str) -> None:
    """Print data as "json" or as "yaml"."""
    if output_format == "json":
        print(json.dumps(data, indent=2))
        return
    from kubedag.resources.yaml_writer import to_yaml

    # The round trip turns enums and other subclasses into the plain types that YAML can write.
    plain_data = json.loads(json.dumps(data))
    print(to_yaml(plain_data), end="")


def print_fields(fields: dict[str, str]) -> None:
    """Print aligned `Name: value` lines, as `kubectl describe` does. Empty values are left out."""
    width = max(map(len, fields)) + 2
    for name, value in fields.items():
        if value:
            print(f"{name + ':':<{width}}{printable(value)}")


def print_list(
    data: Any, output_format: str, headings: Sequence[str], rows: Sequence[Row], if_empty: str
) -> None:
    """Print `rows` as a table, or `data` in another format. `if_empty` replaces an empty table."""
    if output_format != "table":
        print_data(data, output_format)
    elif rows:
        print_table(headings, rows)
    else:
        print(if_empty, file=sys.stderr)


def print_deletion(deleted: int, active: int) -> None:
    """Say how many runs `history delete` has deleted, and how many it has kept."""
    noun = "run" if deleted == 1 else "runs"
    print(f"Deleted {deleted} {noun}.")
    if active:
        print(f"{active} not yet ended, and so kept.", file=sys.stderr)


def report_result(record: RunRecord, output_format: str) -> int:
    """Return the exit code of a run that was waited for, and print the run if `-o` asks for it.

    As in Dagu, the code is 1 if a step failed, even if the run continued. An abort is no failure.
    """
    if output_format != "table":
        print_run(record, output_format)
    has_failed = record.phase in (Phase.FAILED, Phase.PARTIALLY_SUCCEEDED)
    # A failed `init` handler aborts the run with this reason.
    return 1 if has_failed or record.reason == EndReason.STEP_FAILED else 0


def print_run(record: RunRecord, output_format: str) -> None:
    """Print a run with its steps and its outputs."""
    if output_format != "table":
        print_data(record.to_data(), output_format)
        return
    _print_run_header(record)

    print()
    step_rows = [
        (step.name, step.phase, format_duration(step.started_at, step.finished_at), step.message)
        for step in record.steps
    ]
    print_table(("STEP", "PHASE", "DURATION", "MESSAGE"), step_rows)

    outputs = record.published | record.outputs
    if outputs:
        print()
        output_rows = [
            (name, str(value)[:_MAX_OUTPUT_VALUE_CHARS]) for name, value in outputs.items()
        ]
        print_table(("OUTPUT", "VALUE"), output_rows)


def _print_run_header(record: RunRecord) -> None:
    attempt = f" (attempt {record.attempt})" if record.attempt > 1 else ""
    message = f": {record.message}" if record.message else ""
    fields = {
        "DAG": f"{record.namespace}/{record.dag}",
        "Run": record.run_id + attempt,
        "Phase": record.phase + message,
        "Started": local_time(record.started_at),
        "Started by": record.started_by,
        "Duration": format_duration(record.started_at, record.finished_at),
        "Directory": record.working_dir,
        "Params": " ".join(f"{name}={value}" for name, value in record.params.items()),
    }
    print_fields(fields)
    # These can repeat, so they are not among the fields. They are aligned with those.
    for version, commit in record.commits.items():
        print(printable(f"Commit:     {version} at {commit[:SHORT_COMMIT_CHARS]}"))
    for note in record.notes:
        print(printable(f"Note:       {note}"))


def print_history(records: Sequence[RunRecord], output_format: str) -> None:
    """Print a list of runs, without their steps."""
    headings = ("DAG", "RUN", "PHASE", "STARTED", "DURATION", "BY")
    rows = [
        (
            record.dag,
            record.run_id,
            record.phase,
            local_time(record.started_at),
            format_duration(record.started_at, record.finished_at),
            record.started_by or record.trigger,
        )
        for record in records
    ]
    data = [record.to_data() for record in records]
    for run in data:
        del run["steps"]
    print_list(data, output_format, headings, rows, if_empty="No runs.")
