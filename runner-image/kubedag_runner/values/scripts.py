"""Splits the text of a `run` field into the author's code and the values of its references."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from kubedag_runner.values.references import (
    BRACED_REFERENCE,
    PATH,
    is_escaped,
    is_whole_string,
    warn_of_missing_value,
)
from kubedag_runner.values.scope import VARIABLE_PATTERN, Scope
from kubedag_runner.values.text import escape_for_json

QUOTED_VARIABLE = re.compile(rf'(?<=")\$\{{(?P<name>{VARIABLE_PATTERN}|\d+)\}}(?=")')
"""The reference in `"${NAME}"`, which Dagu fills in even where a shell would not."""


class Code(NamedTuple):
    """A part of a script that the workflow's author wrote."""

    text: str


class Data(NamedTuple):
    """The value of a reference, which must not become code."""

    text: str
    is_whole_string: bool = False
    """Whether it is written as `"${id.output}"`, and so is escaped where the quotes are text."""


def split_script(text: str, scope: Scope) -> Iterator[Code | Data]:
    """Split a script at its references. `$NAME` is left for the script's interpreter to expand."""
    position = 0
    for reference in BRACED_REFERENCE.finditer(text):
        path = reference["path"]
        if not PATH.fullmatch(path):
            continue
        # `${array[0]}` is the shell's own syntax.
        is_ours = "." in path or path == "params"
        if is_escaped(reference):
            if is_ours:
                yield Code(text[position : reference.start()])
                position = reference.start() + 1
            continue
        value = scope.lookup(path)
        if value is None:
            if is_ours:
                warn_of_missing_value(reference, scope)
            continue
        yield Code(text[position : reference.start()] + reference["slashes"])
        if scope.is_authored_path(path):
            yield Code(value)
        else:
            yield Data(value, is_whole_string(reference))
        position = reference.end()
    yield Code(text[position:])


def insert_as_text(text: str, scope: Scope) -> str:
    """Put the values into a script for an interpreter other than a POSIX shell.

    A value that is a whole string, as in `"${NAME}"`, is escaped as in JSON, Python and JavaScript.
    """

    def fill_variable(reference: re.Match[str]) -> str:
        value = scope.workflow_variable(reference["name"])
        return reference[0] if value is None else escape_for_json(value)

    parts = []
    for part in split_script(text, scope):
        if isinstance(part, Code):
            parts.append(QUOTED_VARIABLE.sub(fill_variable, part.text))
        elif part.is_whole_string:
            parts.append(escape_for_json(part.text))
        else:
            parts.append(part.text)
    return "".join(parts)
