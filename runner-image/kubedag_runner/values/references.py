"""Finds and expands references in a field's text.

There is one pass: an inserted value is never scanned again. A reference without a value stays as
it was written, and the run's log gets a warning if it looks like one of ours.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from kubedag_runner.errors import KubedagError
from kubedag_runner.values.operations import slice_text, substitute, trim
from kubedag_runner.values.scope import (
    MISTYPED_NAMESPACES,
    NAMESPACES,
    STEP_FIELDS,
    VARIABLE_PATTERN,
    Scope,
)
from kubedag_runner.values.text import escape_for_json

_MAX_EXPANDED_CHARS = 16 * 1024 * 1024

_BRACED = r"\{(?P<path>(?:[^{}\n]|\{[^{}\n]*+\}){1,512}+)\}"
# `$NAME`, `$1` or `${...}`, whose braces may hold one further level of braces.
_ANY_REFERENCE = re.compile(
    rf"(?<!\\)(?P<slashes>\\*+)\$(?:{_BRACED}|(?P<name>{VARIABLE_PATTERN}|\d))"
)
BRACED_REFERENCE = re.compile(r"(?<!\\)(?P<slashes>\\*+)\$\{(?P<path>[^{}\n]{1,512}+)\}")
"""`${...}` with no braces inside."""
PATH = re.compile(rf"params|(?:{VARIABLE_PATTERN}|\d+)[.\[][^{{}}$\s]*")
"""The inside of a reference that names a path, such as `params.day`, and not a plain variable."""
_VARIABLE = re.compile(rf"{VARIABLE_PATTERN}|\d+")
_SINGLE_QUOTED = re.compile(r"(?<!\w)'[^'\n]*+'")
# The inside of a shell's parameter expansion: a variable, an operator and an operand.
_OPERATION = re.compile(rf"({VARIABLE_PATTERN}|\d+)(:?[-+?=]|##?|%%?|//?|:|)(.*)")
_ASSIGNMENT = re.compile(rf"\$\{{({VARIABLE_PATTERN}):=")
_SLICE_BOUNDS = re.compile(r" *(-?\d{1,9})? *(?:: *(-?\d{1,9}) *)?")
_OPERAND_PART = re.compile(r""""([^"]*)"|'([^']*)'|((?:\\.|\$\{[^{}]*\}|[^"'])+|.)""")
_GLOB_AND_REPLACEMENT = re.compile(r"((?:\\.|[^/])*+)/?(.*)")


def find_reference_paths(text: str) -> Iterator[str]:
    """Yield the path of each unescaped reference such as `${params.day}`."""
    for reference in BRACED_REFERENCE.finditer(text):
        if not is_escaped(reference) and PATH.fullmatch(reference["path"]):
            yield reference["path"]


def find_variable_references(text: str) -> Iterator[tuple[str, str]]:
    """Yield each variable that the text reads in any form, with the reference as it is written."""
    for reference in _ANY_REFERENCE.finditer(text):
        body = reference["name"] or reference["path"].removeprefix("env.").removeprefix("#")
        name = re.match(VARIABLE_PATTERN, body)
        if name and not is_escaped(reference):
            yield name[0], reference[0].lstrip("\\")


def expand(text: str, scope: Scope, fallback: Mapping[str, str] | None = None) -> str:
    """Expand every kind of reference. `fallback` holds variables that the scope lacks."""
    if "$" not in text:
        return text
    return Expansion(scope, fallback).expand(text)


def expand_all(value: Any, scope: Scope) -> Any:
    """Expand each string in a nested value."""
    if isinstance(value, str):
        return expand(value, scope)
    if isinstance(value, list):
        return [expand_all(item, scope) for item in value]
    if isinstance(value, dict):
        return {key: expand_all(item, scope) for key, item in value.items()}
    return value


class Expansion:
    """Expands the references in one field, and notes whether any of them inserted data."""

    def __init__(self, scope: Scope, fallback: Mapping[str, str] | None = None) -> None:
        self._scope = scope
        self._env = {**fallback, **scope.env} if fallback else scope.env
        self.has_data = False
        """Whether it inserted anything that the workflow's author did not write."""

    def expand(self, text: str) -> str:
        quoted_offsets = _find_single_quoted_offsets(text)
        # Dagu cannot assign, and gives up every operation in a field where one would have to.
        needs_assignment = any(self._env.get(name) == "" for name in _ASSIGNMENT.findall(text))
        parts: list[str] = []
        position = 0
        inserted_chars = 0
        for reference in _ANY_REFERENCE.finditer(text):
            if is_escaped(reference):
                parts.append(text[position : reference.start()])
                position = reference.start() + 1
                continue
            body = reference["path"] or reference["name"]
            is_string = is_whole_string(reference)
            is_literal = reference.start() in quoted_offsets and not is_string
            if PATH.fullmatch(body):
                value = self._resolve_path(body)
            elif is_literal or (needs_assignment and body not in self._env):
                continue
            else:
                value = self._resolve_variable(body)
            if value is None:
                warn_of_missing_value(reference, self._scope)
                continue
            parts.append(text[position : reference.start()] + reference["slashes"])
            parts.append(escape_for_json(value) if is_string else value)
            position = reference.end()
            inserted_chars += len(value)
            if inserted_chars > _MAX_EXPANDED_CHARS:
                raise KubedagError("A value grows beyond 16 MiB when its references are expanded.")
        parts.append(text[position:])
        return "".join(parts)

    def _resolve_path(self, path: str) -> str | None:
        value = self._scope.lookup(path)
        if value is None and path.startswith("env."):
            value = self._env.get(path.removeprefix("env."))
        if value is not None and not self._scope.is_authored_path(path):
            self.has_data = True
        return value

    def _read_variable(self, name: str) -> str | None:
        value = self._env.get(name)
        if value is not None and not self._scope.is_authored(name):
            self.has_data = True
        return value

    def _resolve_variable(self, body: str) -> str | None:
        """Return the value of `NAME`, or of a shell operation on it such as `NAME:-other`."""
        if body.startswith("#"):
            value = self._read_variable(body.removeprefix("#"))
            return None if value is None else str(len(value))
        operation = _OPERATION.fullmatch(body)
        if not operation:
            return None
        name, operator, operand = operation.groups()
        value = self._read_variable(name)
        if value is None:
            return None
        try:
            return self._apply_operation(value, operator, operand)
        except ValueError:
            raise KubedagError(f"${{{body}}}: the pattern is not valid, or is too large.") from None

    def _apply_operation(self, value: str, operator: str, operand: str) -> str | None:
        # As in a shell, an operator with a colon treats an empty variable as unset.
        is_set = bool(value) or not operator.startswith(":")
        match operator:
            case "":
                return None if operand else value
            case "-" | ":-":
                return value if is_set else self._expand_operand(operand)
            case "+" | ":+":
                return self._expand_operand(operand) if is_set else ""
            case "?" | ":?" | "=" | ":=":
                return value if is_set else None
            case ":":
                return _slice(value, operand)
            case "/" | "//":
                return self._substitute(value, operand, every=operator == "//")
            case _:
                return trim(value, operator, self._expand_operand(operand, is_glob=True))

    def _expand_operand(self, operand: str, *, is_glob: bool = False) -> str:
        """Expand an operand and remove its quotes. In a glob, quoted text matches only itself."""
        parts = []
        for double_quoted, single_quoted, unquoted in _OPERAND_PART.findall(operand):
            quoted = self.expand(double_quoted) + single_quoted
            parts.append(re.sub(r"[*?\[\\]", r"\\\g<0>", quoted) if is_glob else quoted)
            parts.append(self.expand(unquoted))
        return "".join(parts)

    def _substitute(self, value: str, operand: str, *, every: bool) -> str:
        parts = _GLOB_AND_REPLACEMENT.fullmatch(operand)
        assert parts
        replacement = self._expand_operand(parts[2].replace("\\/", "/"))
        most_matches = len(value) if every else 1
        if most_matches * len(replacement) > _MAX_EXPANDED_CHARS * 16:
            raise KubedagError("A value may grow beyond 16 MiB when its references are expanded.")
        return substitute(
            value, self._expand_operand(parts[1], is_glob=True), replacement, every=every
        )


def is_escaped(reference: re.Match[str]) -> bool:
    return len(reference["slashes"]) % 2 == 1


def is_whole_string(reference: re.Match[str]) -> bool:
    """Return whether a reference is written as `"${NAME}"`, so that its value is escaped.

    As in Dagu, that holds for a variable, a part of one and a step's short forms, in any field. It
    does not hold for the reserved roots, such as `${params.name}`.
    """
    text = reference.string
    path = reference["path"]
    if not path or reference["slashes"] or path.partition(".")[0] in NAMESPACES:
        return False
    has_quotes = text.endswith('"', 0, reference.start()) and text.startswith('"', reference.end())
    return has_quotes and bool(_VARIABLE.fullmatch(path) or PATH.fullmatch(path))


def warn_of_missing_value(reference: re.Match[str], scope: Scope) -> None:
    """Warn of a reference without a value, unless it may be another language's syntax."""
    if _looks_like_ours(reference, scope):
        scope.warn(describe_missing_value(reference[0].lstrip("\\")))


def describe_missing_value(written: str) -> str:
    return f"{written} resolves to nothing, and stays as it is written."


def _looks_like_ours(reference: re.Match[str], scope: Scope) -> bool:
    body = reference["path"] or reference["name"]
    path = re.match(r"(\w+)\.(\w+)", body)
    if path:
        root, name = path.groups()
        is_known_root = root in NAMESPACES or root in scope.env or scope.step(root) is not None
        return is_known_root or root in MISTYPED_NAMESPACES or name in STEP_FIELDS
    # By convention a variable is in capitals. `$x` is more often jq's, and `$1` SQL's.
    return bool(re.match(r"[A-Z][A-Z0-9_]+\b", body))


def _find_single_quoted_offsets(text: str) -> set[int]:
    offsets: set[int] = set()
    for quoted in _SINGLE_QUOTED.finditer(text):
        offsets.update(range(quoted.start(), quoted.end()))
    return offsets


def _slice(value: str, operand: str) -> str | None:
    bounds = _SLICE_BOUNDS.fullmatch(re.sub("[()]", " ", operand))
    if not bounds or not operand.strip():
        return None
    length = int(bounds[2]) if bounds[2] else None
    return slice_text(value, int(bounds[1] or 0), length)
