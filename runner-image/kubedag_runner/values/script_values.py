"""Decides what text each value of a shell script has, and assigns it to a variable."""

import re
from collections import deque

from kubedag_runner.values.scope import Scope
from kubedag_runner.values.scripts import Data
from kubedag_runner.values.text import escape_for_json, parse_json

# The start of an object such as `{"key":`, perhaps inside arrays. No shell code begins like that.
_START_OF_OBJECT = re.compile(r"""[\[\s]*+\{\s*"[^"\n]*"\s*:""")
# `[ "text" ]` and `[[ "text" ]]` are JSON, but they are also a shell's tests.
_SHELL_TEST = re.compile(r"""\s*\[\[?[ \t]+"[^"]*"[ \t]+\]\]?\s*""")
# None of these characters ends a string or starts an expansion, in a shell or another language.
_HARMLESS_TEXT = re.compile(r"[\w .,:/@+=!?%*~#-]*")


class ScriptValues:
    """Holds the values that wait for their placeholders, and the variables made so far."""

    def __init__(self, values: list[Data], scope: Scope) -> None:
        self._pending = deque(values)
        self._scope = scope
        self.variables: dict[str, str] = {}

    def take_value(self, *, quotes_are_text: bool) -> str:
        """Return the value for the next placeholder."""
        value = self._pending.popleft()
        if quotes_are_text and value.is_whole_string:
            return escape_for_json(value.text)
        return value.text

    def fill_in_literal(self, name: str, literal: str, word: str) -> str | None:
        """Return the text for `"${NAME}"` where a shell expands nothing, or None to leave it.

        The literal may be code for another shell, as in `sh -c '...'`. So data is filled in only
        where that cannot make it code. `word` is the word so far, since JSON is often written in
        several quoted parts.
        """
        value = self._scope.workflow_variable(name)
        if value is None:
            return None
        is_json = _is_json(literal) or _is_json(word.removeprefix("'"))
        if is_json or self._scope.is_authored(name) or _HARMLESS_TEXT.fullmatch(value):
            return escape_for_json(value)
        self._scope.warn(
            f'"${{{name}}}" is not filled in inside single quotes or a quoted here-document, '
            "because its text could become code there."
        )
        return None

    def fill_in_heredoc(self, name: str) -> str | None:
        """Return the text for `"${NAME}"` in an unquoted here-document, if it needs escapes."""
        value = self._scope.workflow_variable(name) or ""
        escaped = escape_for_json(value)
        return None if escaped == value else escaped

    def read_data_variable(self, name: str) -> str | None:
        """Return a variable's value, unless the workflow's author wrote it."""
        return None if self._scope.is_authored(name) else self._scope.workflow_variable(name)

    def add_variable(self, value: str) -> str:
        """Assign a value to a new variable, and return that variable's expansion."""
        name = f"KUBEDAG_VALUE_{len(self.variables) + 1}"
        self.variables[name] = value
        return f"${{{name}}}"


def _is_json(text: str) -> bool:
    """Return whether text in a script is JSON, and could not also be shell code."""
    if _START_OF_OBJECT.match(text):
        return True
    # A NUL marks the place of another value.
    parsed = parse_json(text.replace("\0", "0"))
    return isinstance(parsed, list) and not _SHELL_TEST.fullmatch(text)
