"""Decides what text each value of a shell script has, and assigns it to a variable."""

import re
from collections import deque

from kubedag_runner.values.scope import Scope
from kubedag_runner.values.scripts import Data
from kubedag_runner.values.text import escape_for_json

# No shell code begins in one of these ways. `[ "` is left out, since it begins a shell's test.
_START_OF_JSON = re.compile(r"""\s*+(?:[\[\s]*+\{\s*"[^"\n]*"\s*:|\[(?:\n\s*)?")""")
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

    def fill_in_literal(self, name: str, literal: str) -> str | None:
        """Return the text for `"${NAME}"` where a shell expands nothing, or None to leave it.

        The literal may be code for another shell, as in `sh -c '...'`. So data is filled in only
        where that cannot make it code.
        """
        value = self._scope.workflow_variable(name)
        if value is None:
            return None
        if is_json(literal) or self._scope.is_authored(name) or _HARMLESS_TEXT.fullmatch(value):
            return escape_for_json(value)
        self._scope.warn(
            f'"${{{name}}}" is not filled in inside single quotes or a quoted here-document, '
            "because its text could become code there."
        )
        return None

    def fill_in_json(self, name: str) -> str | None:
        """Return the text for `"${NAME}"` in JSON, or None if the shell's own expansion will do."""
        value = self._scope.workflow_variable(name) or ""
        escaped = escape_for_json(value)
        return None if escaped == value else escaped

    def add_variable(self, value: str) -> str:
        """Assign a value to a new variable, and return that variable's expansion."""
        name = f"KUBEDAG_VALUE_{len(self.variables) + 1}"
        self.variables[name] = value
        return f"${{{name}}}"


def is_json(literal: str) -> bool:
    """Return whether quoted text in a script is JSON, judged by how it begins."""
    return bool(_START_OF_JSON.match(literal))
