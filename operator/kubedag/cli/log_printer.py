"""Prints one stream of one step's log, for a local run and for one on the cluster."""

from kubedag_runner.records.console import Console, LinePrefixer

_UNKNOWN_TIME = "-"


class LogPrinter:
    """Puts the step's label and the time before each line, as far as those are wanted."""

    def __init__(self, console: Console, label: str, *, is_error: bool, shows_times: bool) -> None:
        self._console = console
        self._is_error = is_error
        self._shows_times = shows_times
        self._lines: LinePrefixer | None = None
        if label or shows_times:
            self._lines = console.line_writer(label, is_error)
        self._is_at_line_start = True

    def print(self, data: bytes, time: str) -> None:
        """Take output that was printed at this time. A line has the time of its first byte."""
        if self._shows_times and data:
            data = self._with_times(data, f"{time or _UNKNOWN_TIME} ".encode())
        if self._lines:
            self._lines.feed(data)
        else:
            self._console.write(data, self._is_error)

    def close(self) -> None:
        if self._lines:
            self._lines.close()

    def _with_times(self, data: bytes, prefix: bytes) -> bytes:
        first_prefix = prefix if self._is_at_line_start else b""
        self._is_at_line_start = data.endswith(b"\n")
        return first_prefix + data[:-1].replace(b"\n", b"\n" + prefix) + data[-1:]
