"""Implements `sqlite.query`."""

import asyncio
import csv
import io
import sqlite3
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any, Literal, TypeVar

from pydantic import Field

from kubedag_runner.errors import KubedagError
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow.fields import NonBlank

T = TypeVar("T")

_ROWS_PER_FETCH = 1000


class Query(Action):
    """Runs one statement against an SQLite database, and prints its rows."""

    dsn: NonBlank = Field(description="The database: a path, `file:PATH` or `:memory:`.")
    query: NonBlank = Field(description="One SQL statement.")
    params: dict[str, Any] | list[Any] = Field([], description="Values for `:name` or `?`.")
    output_format: Literal["jsonl", "json", "csv"] = Field("jsonl", description="How rows print.")
    headers: bool = Field(False, description="Begin CSV with the columns' names.")

    async def run(self, context: StepContext) -> None:
        name, _, options = self.dsn.removeprefix("file:").partition("?")
        uri = "file::memory:" if name == ":memory:" else context.path(name).as_uri()
        try:
            connection = sqlite3.connect(
                f"{uri}?{options}", uri=True, isolation_level=None, check_same_thread=False
            )
            with closing(connection):
                await self._print_rows(connection, context)
        except sqlite3.Error as error:
            raise KubedagError(f"SQLite: {str(error).rstrip('.')}.") from None

    async def _print_rows(self, connection: sqlite3.Connection, context: StepContext) -> None:
        """Print the result in batches, so that memory stays bounded."""
        cursor = await _in_thread(connection, lambda: connection.execute(self.query, self.params))
        columns = [column[0] for column in cursor.description or ()]
        formatter = _RowFormatter(self.output_format, columns, self.headers)
        while rows := await _in_thread(connection, lambda: cursor.fetchmany(_ROWS_PER_FETCH)):
            for row in rows:
                formatter.add_row(row)
            context.launch.stdout(formatter.take_output())
        formatter.finish()
        context.launch.stdout(formatter.take_output())


class _RowFormatter:
    """Formats rows as CSV, as JSON lines or as one JSON array."""

    def __init__(self, output_format: str, columns: list[str], with_header: bool) -> None:
        self._format = output_format
        self._columns = columns
        self._buffer = io.StringIO()
        self._csv_writer = csv.writer(self._buffer, lineterminator="\n")
        self._has_rows = False
        if output_format == "csv" and with_header:
            self._csv_writer.writerow(columns)

    def add_row(self, row: Sequence[Any]) -> None:
        values = [_decode_blob(value) for value in row]
        if self._format == "csv":
            self._csv_writer.writerow(values)
        elif self._format == "jsonl":
            self._buffer.write(self._as_json(values) + "\n")
        else:
            separator = "," if self._has_rows else "["
            self._buffer.write(separator + self._as_json(values))
        self._has_rows = True

    def finish(self) -> None:
        if self._format == "json":
            self._buffer.write("]\n" if self._has_rows else "[]\n")

    def take_output(self) -> bytes:
        """Return what has been formatted since the last call."""
        output = self._buffer.getvalue().encode()
        self._buffer.seek(0)
        self._buffer.truncate()
        return output

    def _as_json(self, values: list[Any]) -> str:
        return as_text(dict(zip(self._columns, values, strict=True)))


def _decode_blob(value: Any) -> Any:
    return value.decode(errors="replace") if isinstance(value, bytes) else value


async def _in_thread(connection: sqlite3.Connection, call: Callable[[], T]) -> T:
    """Make a blocking call to SQLite. Cancelling interrupts the query, and waits for it to end."""
    task = asyncio.create_task(asyncio.to_thread(call))
    try:
        return await asyncio.shield(task)
    except asyncio.CancelledError:
        connection.interrupt()
        await asyncio.gather(task, return_exceptions=True)
        raise
