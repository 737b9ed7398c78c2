"""Lets the code that waits for Kubernetes say what holds up the step that it works for."""

from collections.abc import Callable
from contextvars import ContextVar

blocker_sink: ContextVar[Callable[[str], None]] = ContextVar("blocker_sink")
"""The engine sets this for each step. Every task that the step starts inherits it."""


def report_blocker(message: str) -> None:
    """Show why the current step cannot go on. An empty message says that it goes on again."""
    sink = blocker_sink.get(None)
    if sink:
        sink(message)
