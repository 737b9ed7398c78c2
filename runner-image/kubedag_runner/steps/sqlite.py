"""`sqlite.query`: one statement against an SQLite database, with its rows on stdout."""

import asyncio
import csv
import io
import sqlite3
from contextlib import closing
from typing import Any, Literal

from pydantic import Field

from kubedag_runner.errors import KubedagError
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow.fields import Filled

_BATCH = 1000


class Query(Action):
    dsn: Filled = Field(description="The database: a path, `file:PATH` or `:memory:`.")
    query: Filled = Field(description="One SQL statement.")
    params: dict[str, Any] | list[Any] = Field([], description="Values for `:name` or `?`.")
    output_format: Literal["jsonl", "json", "csv"] = Field("jsonl", description="How rows print.")
    headers: bool = Field(False, description="Begin CSV with the columns' names.")

    async def run(self, running: StepContext) -> None:
        name, _, options = self.dsn.removeprefix("file:").partition("?")
        uri = "file::memory:" if name == ":memory:" else running.path(name).as_uri()
        try:
            connection = sqlite3.connect(
                f"{uri}?{options}", uri=True, isolation_level=None, check_same_thread=False
            )
            with closing(connection):
                await self._print(connection, running)
        except sqlite3.Error as error:
            raise KubedagError(f"SQLite: {str(error).rstrip('.')}.") from None

    async def _print(self, connection: sqlite3.Connection, running: StepContext) -> None:
        cursor = await _interruptible(connection, connection.execute, self.query, self.params)
        columns = [column[0] for column in cursor.description or ()]
        text = io.StringIO()
        table = csv.writer(text, lineterminator="\n")
        if self.output_format == "csv" and self.headers:
            table.writerow(columns)
        count = 0
        while rows := await _interruptible(connection, cursor.fetchmany, _BATCH):
            for row in rows:
                values = [v.decode(errors="replace") if isinstance(v, bytes) else v for v in row]
                line = as_text(dict(zip(columns, values, strict=True)))
                if self.output_format == "csv":
                    table.writerow(values)
                else:
                    is_list = self.output_format == "json"
                    text.write(("," if count else "[") + line if is_list else line + "\n")
                count += 1
            running.launch.stdout(text.getvalue().encode())
            text.seek(0)
            text.truncate()
        ending = ("]\n" if count else "[]\n") if self.output_format == "json" else ""
        running.launch.stdout((text.getvalue() + ending).encode())


async def _interruptible(connection: sqlite3.Connection, call: Any, *arguments: Any) -> Any:
    work = asyncio.ensure_future(asyncio.to_thread(call, *arguments))
    try:
        return await asyncio.shield(work)
    except asyncio.CancelledError:
        connection.interrupt()
        await asyncio.gather(work, return_exceptions=True)
        raise
