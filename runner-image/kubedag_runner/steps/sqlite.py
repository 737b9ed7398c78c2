"""Implements `sqlite.query`."""

import asyncio
import csv
import io
import re
import sqlite3
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any, Literal, TypeVar

from pydantic import Field

from kubedag_runner.errors import KubedagError
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.system.threads import in_thread
from kubedag_runner.values.text import as_text, without_zero_fraction
from kubedag_runner.workflow.fields import NonBlank, Text

T = TypeVar("T")

_ROWS_PER_FETCH = 1000
_STRING_OR_COMMENT = r"""'[^']*+'|"[^"]*+"|`[^`]*+`|\[[^\]]*+\]|--[^\n]*+|/\*.*?(?:\*/|\Z)"""


class Query(Action):
    """Runs statements against an SQLite database, and prints the rows of the last one."""

    dsn: NonBlank = Field(description="The database: a path, `file:PATH` or `:memory:`.")
    query: NonBlank = Field(description="One SQL statement, or several between semicolons.")
    params: dict[str, Any] | list[Any] = Field([], description="Values for `:name` or `?`.")
    output_format: Literal["jsonl", "json", "csv"] = Field("jsonl", description="How rows print.")
    headers: bool = Field(False, description="Begin CSV with the columns' names.")
    null_string: Text = Field("null", description="What CSV has in place of NULL.")

    async def run(self, context: StepContext) -> None:
        name, _, options = self.dsn.removeprefix("file:").partition("?")
        uri = "file::memory:" if name == ":memory:" else context.path(name).as_uri()
        try:
            connection = sqlite3.connect(
                f"{uri}?{options}", uri=True, isolation_level=None, check_same_thread=False
            )
            with closing(connection):
                connection.execute("PRAGMA foreign_keys = ON")
                cursor = await self._execute_statements(connection)
                await self._print_rows(connection, cursor, context)
                if connection.in_transaction:
                    raise KubedagError("SQLite: the query has no COMMIT, so it was rolled back.")
        except sqlite3.Error as error:
            raise KubedagError(f"SQLite: {str(error).rstrip('.')}.") from None

    async def _execute_statements(self, connection: sqlite3.Connection) -> sqlite3.Cursor:
        """Run the statements in order, and return the cursor with the last one's rows."""
        statements = _split_statements(self.query)
        all_params = self._params_by_statement(statements)
        cursor = connection.cursor()
        for statement, params in zip(statements, all_params, strict=True):
            # A statement with rows has only run to its end once they are all read.
            while await _in_thread(connection, cursor.fetchmany, _ROWS_PER_FETCH):
                pass
            await _in_thread(connection, cursor.execute, statement, params)
        return cursor

    def _params_by_statement(self, statements: list[str]) -> list[Any]:
        if isinstance(self.params, dict) or not self.params or len(statements) == 1:
            return [self.params] * len(statements)
        has_placeholder = ["?" in _without_strings(statement) for statement in statements]
        if sum(has_placeholder) != 1:
            raise KubedagError(
                "with.params: a sequence fills the `?` of exactly one statement. "
                "For several, write `:name` and give a mapping."
            )
        return [self.params if takes_params else [] for takes_params in has_placeholder]

    async def _print_rows(
        self, connection: sqlite3.Connection, cursor: sqlite3.Cursor, context: StepContext
    ) -> None:
        """Print the result in batches, so that memory stays bounded."""
        formatter = _RowFormatter(self, [column[0] for column in cursor.description or ()])
        while rows := await _in_thread(connection, cursor.fetchmany, _ROWS_PER_FETCH):
            for row in rows:
                formatter.add_row(row)
            context.launch.stdout(formatter.take_output())
        formatter.finish()
        context.launch.stdout(formatter.take_output())


def _split_statements(query: str) -> list[str]:
    """Split SQL at each semicolon that ends a statement. One inside a trigger does not."""
    statements = []
    start = 0
    for token in re.finditer(f"{_STRING_OR_COMMENT}|;", query, re.DOTALL):
        if token[0] == ";" and sqlite3.complete_statement(query[start : token.end()]):
            statements.append(query[start : token.end()])
            start = token.end()
    statements.append(query[start:])
    return [text for text in statements if _without_strings(text).strip("; \t\r\n")]


def _without_strings(statement: str) -> str:
    return re.sub(_STRING_OR_COMMENT, " ", statement, flags=re.DOTALL)


class _RowFormatter:
    """Formats rows as CSV, as JSON lines or as one JSON array."""

    def __init__(self, query: Query, columns: list[str]) -> None:
        self._format = query.output_format
        self._null_string = query.null_string
        self._columns = columns
        self._buffer = io.StringIO()
        self._csv_writer = csv.writer(self._buffer, lineterminator="\n")
        self._has_rows = False
        if self._format != "csv":
            _check_unique(columns)
        elif query.headers:
            self._csv_writer.writerow(columns)

    def add_row(self, row: Sequence[Any]) -> None:
        values = [_to_json_value(value) for value in row]
        if self._format == "csv":
            self._csv_writer.writerow(
                self._null_string if value is None else value for value in values
            )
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


def _check_unique(columns: list[str]) -> None:
    for name, count in Counter(columns).items():
        if count > 1:
            raise KubedagError(
                f'The result has {count} columns named "{name}", and a JSON object would keep '
                "only one. Rename the others with AS."
            )


def _to_json_value(value: Any) -> Any:
    """Decode a blob, and drop the `.0` of a whole number, as Dagu prints it."""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return without_zero_fraction(value)


async def _in_thread(connection: sqlite3.Connection, call: Callable[..., T], *args: Any) -> T:
    """Make a blocking call to SQLite. Cancelling interrupts the query, and waits for it to end."""
    task = asyncio.create_task(in_thread(call, *args))
    try:
        return await asyncio.shield(task)
    except asyncio.CancelledError:
        # An interrupt is lost if it comes before the thread has started the statement.
        while not task.done():
            connection.interrupt()
            await asyncio.wait([task], timeout=0.05)
        task.exception()
        raise
