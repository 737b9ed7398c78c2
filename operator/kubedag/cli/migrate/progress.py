"""Prints a migration's progress, and its summary at the end."""

import sys
from collections import Counter

from kubedag.cli import views
from kubedag.migration.home import MigrationReport
from kubedag_runner.records.console import printable


class Progress:
    """Prints a line for each item, and counts the items by kind and outcome."""

    def __init__(self, report: MigrationReport) -> None:
        self._report = report
        self._counts = Counter[str]()

    def record(self, kind: str, name: str, outcome: str) -> None:
        """Print and count one item, as in `DAG etl moved`."""
        self._counts[f"{kind}s {outcome}"] += 1
        print(printable(f"{kind} {name} {outcome}"), flush=True)

    def print_summary(self) -> None:
        """Print the counts, what was not moved, and what the user must still do."""
        counts = [f"{category}: {count}" for category, count in self._counts.items()]
        print()
        print(", ".join(counts) or "Nothing to move")
        _print_section("Not moved", self._report.not_migrated)
        _print_section("Notes", self._report.notes)
        sys.stdout.flush()
        print(file=sys.stderr)
        views.print_warning(
            "stop Dagu's own scheduler, or each schedule and queued run will run in both places."
        )


def _print_section(title: str, messages: list[str]) -> None:
    if not messages:
        return
    print(f"\n{title}:")
    distinct_messages = dict.fromkeys(messages)
    for message in distinct_messages:
        lines = [printable(line) for line in message.splitlines()]
        print("  - " + "\n    ".join(lines))
