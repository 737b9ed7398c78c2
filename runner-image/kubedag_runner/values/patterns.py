"""Matches regular expressions in bounded time, so that no pattern can block the runner.

RE2 has the syntax of Go's `regexp`, which Dagu uses, and takes linear time. It has no lookaround
and no backreferences. A pattern with those goes to a backtracking engine, under a time limit.
"""

import time
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from kubedag_runner.errors import KubedagError
from kubedag_runner.values.text import to_bytes

_BACKTRACKING_LIMIT_SECONDS = 1
_MAX_PATTERN_CHARS = 64 * 1024


class Pattern:
    """A compiled regular expression."""

    def __init__(self, source: str) -> None:
        """Compile the pattern, or raise ValueError."""
        if len(source) > _MAX_PATTERN_CHARS:
            raise ValueError(f"is longer than the {_MAX_PATTERN_CHARS:,} characters of a regexp")
        self._source = source
        self._linear: Any = None
        self._backtracking: Any = None
        try:
            self._linear = compile_linear(to_bytes(source))
        except ValueError:
            self._backtracking = _compile_backtracking(source)

    def search(self, text: str) -> bool:
        """Return whether the pattern matches anywhere in the text."""
        return self.search_any([text])

    def search_any(self, texts: Iterable[str]) -> bool:
        """Return whether the pattern matches in one of the texts. They share one time limit."""
        if self._linear:
            return any(self._linear.search(to_bytes(text)) for text in texts)
        deadline = time.monotonic() + _BACKTRACKING_LIMIT_SECONDS
        try:
            return any(
                self._backtracking.search(text, timeout=max(deadline - time.monotonic(), 1e-6))
                for text in texts
            )
        except TimeoutError:
            raise KubedagError(
                f"The regexp {self._source[:80]} took over {_BACKTRACKING_LIMIT_SECONDS} s. "
                "One without lookaround and backreferences has no such limit."
            ) from None


@lru_cache(maxsize=128)
def compile_pattern(source: str) -> Pattern:
    """Compile a regular expression of a workflow, or raise ValueError."""
    return Pattern(source)


def compile_linear(source: bytes) -> Any:
    """Compile a pattern for RE2, or raise ValueError."""
    import re2

    options = re2.Options()
    options.log_errors = False
    try:
        return re2.compile(source, options)
    except re2.error as error:
        raise ValueError(f"is not a valid regexp: {error}") from None


def _compile_backtracking(source: str) -> Any:
    import re

    import regex

    try:
        # `regex` unrolls a counted repeat while it compiles, and no time limit covers that.
        _check_repeat_counts(re.findall(r"\{(\d+)(?:,\d*)?\}", source))
        return regex.compile(source)
    except (regex.error, RecursionError, OverflowError) as error:
        raise ValueError(f"is not a valid regexp: {error}") from None


def _check_repeat_counts(counts: list[str]) -> None:
    product = 1
    for count in counts:
        product *= max(int(count[:10]), 1)
    if product > _MAX_PATTERN_CHARS:
        raise ValueError("is not a valid regexp: its repeat counts are too large")
