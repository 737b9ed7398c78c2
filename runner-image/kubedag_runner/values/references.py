"""Finds and expands references in a field's text.

There is one pass: an inserted value is never scanned again. A reference without a value stays as
it was written.
"""

import re
from collections.abc import Iterator, Mapping
from fnmatch import fnmatchcase
from typing import Any

from kubedag_runner.errors import KubedagError
from kubedag_runner.values.scope import VARIABLE_PATTERN, Scope
from kubedag_runner.values.text import AuthoredText

_MAX_EXPANDED_CHARS = 16 * 1024 * 1024

_BRACED = r"\{(?P<path>(?:[^{}\n]|\{[^{}\n]*+\}){1,512}+)\}"
# `$NAME`, `$1` or `${...}`, whose braces may hold one further level of braces.
_ANY_REFERENCE = re.compile(
    rf"(?<!\\)(?P<slashes>\\*+)\$(?:{_BRACED}|(?P<name>{VARIABLE_PATTERN}|\d))"
)
# `${...}` with no braces inside.
_BRACED_REFERENCE = re.compile(r"(?<!\\)(?P<slashes>\\*+)\$\{(?P<path>[^{}\n]{1,512}+)\}")
# The inside of a reference that names a path, such as `params.day`, and not a plain variable.
_PATH = re.compile(rf"params|(?:{VARIABLE_PATTERN}|\d+)[.\[][^{{}}$\s]*")
_SINGLE_QUOTED = re.compile(r"(?<!\w)'[^'\n]*+'")
# The inside of a shell's parameter expansion: a variable, an operator and an operand.
_OPERATION = re.compile(rf"({VARIABLE_PATTERN}|\d+)(:?[-+?=]|##?|%%?|:|)(.*)")
_ASSIGNMENT = re.compile(rf"\$\{{({VARIABLE_PATTERN}):=")
_SLICE_BOUNDS = re.compile(r" *(-?\d+) *(?:: *(-?\d+) *)?")


def find_reference_paths(text: str) -> Iterator[str]:
    """Yield the path of each unescaped reference such as `${params.day}`."""
    for reference in _BRACED_REFERENCE.finditer(text):
        if not _is_escaped(reference) and _PATH.fullmatch(reference["path"]):
            yield reference["path"]


def find_variable_references(text: str) -> Iterator[tuple[str, str]]:
    """Yield each variable that the text reads in any form, with the reference as it is written."""
    for reference in _ANY_REFERENCE.finditer(text):
        body = reference["name"] or reference["path"].removeprefix("env.").removeprefix("#")
        name = re.match(VARIABLE_PATTERN, body)
        if name and not _is_escaped(reference):
            yield name[0], reference[0].lstrip("\\")


def split_script(text: str, scope: Scope) -> Iterator[str]:
    """Split a script into authored text and the values of its references.

    `$NAME` is left for the script's interpreter to expand.
    """
    position = 0
    for reference in _BRACED_REFERENCE.finditer(text):
        path = reference["path"]
        if not _PATH.fullmatch(path):
            continue
        if _is_escaped(reference):
            # `\${array[0]}` is the shell's own syntax, so that one keeps its backslash.
            if "." in path or path == "params":
                yield AuthoredText(text[position : reference.start()])
                position = reference.start() + 1
            continue
        value = scope.lookup(path)
        if value is not None:
            yield AuthoredText(text[position : reference.start()] + reference["slashes"])
            yield value
            position = reference.end()
    yield AuthoredText(text[position:])


def expand(text: str, scope: Scope, fallback: Mapping[str, str] | None = None) -> str:
    """Expand every kind of reference. `fallback` holds variables that the scope lacks.

    The result counts as authored text only if every inserted value does.
    """
    if "$" not in text:
        return AuthoredText(text)
    env = {**fallback, **scope.env} if fallback else scope.env
    quoted_offsets = _find_single_quoted_offsets(text)
    # Dagu cannot assign, and gives up every operation in a field where one would have to.
    needs_assignment = any(env.get(name) == "" for name in _ASSIGNMENT.findall(text))
    parts: list[str] = []
    position = 0
    inserted_chars = 0
    for reference in _ANY_REFERENCE.finditer(text):
        if _is_escaped(reference):
            parts.append(AuthoredText(text[position : reference.start()]))
            position = reference.start() + 1
            continue
        body = reference["path"] or reference["name"]
        if _PATH.fullmatch(body):
            value = _resolve_path(body, env, scope)
        elif reference.start() in quoted_offsets or (needs_assignment and body not in env):
            value = None
        else:
            value = _resolve_variable(body, env, scope)
        if value is None:
            continue
        parts.append(AuthoredText(text[position : reference.start()] + reference["slashes"]))
        parts.append(value)
        position = reference.end()
        inserted_chars += len(value)
        if inserted_chars > _MAX_EXPANDED_CHARS:
            raise KubedagError("A value grows beyond 16 MiB when its references are expanded.")
    parts.append(AuthoredText(text[position:]))
    result = "".join(parts)
    is_authored = all(isinstance(part, AuthoredText) for part in parts)
    return AuthoredText(result) if is_authored else result


def expand_all(value: Any, scope: Scope) -> Any:
    """Expand each string in a nested value."""
    if isinstance(value, str):
        return expand(value, scope)
    if isinstance(value, list):
        return [expand_all(item, scope) for item in value]
    if isinstance(value, dict):
        return {key: expand_all(item, scope) for key, item in value.items()}
    return value


def _is_escaped(reference: re.Match[str]) -> bool:
    return len(reference["slashes"]) % 2 == 1


def _find_single_quoted_offsets(text: str) -> set[int]:
    offsets: set[int] = set()
    for quoted in _SINGLE_QUOTED.finditer(text):
        offsets.update(range(quoted.start(), quoted.end()))
    return offsets


def _resolve_path(path: str, env: Mapping[str, str], scope: Scope) -> str | None:
    value = scope.lookup(path)
    if value is None and path.startswith("env."):
        return env.get(path.removeprefix("env."))
    return value


def _resolve_variable(body: str, env: Mapping[str, str], scope: Scope) -> str | None:
    """Return the value of `NAME`, or of a shell operation on it such as `NAME:-other`."""
    if body.startswith("#"):
        name = body.removeprefix("#")
        return str(len(env[name])) if name in env else None
    operation = _OPERATION.fullmatch(body)
    if not operation:
        return None
    name, operator, operand = operation.groups()
    if name not in env:
        return None
    value = env[name]
    # As in a shell, an operator with a colon treats an empty variable as unset.
    is_set = bool(value) or not operator.startswith(":")
    match operator:
        case "":
            return None if operand else value
        case "-" | ":-":
            return value if is_set else expand(operand, scope)
        case "+" | ":+":
            return expand(operand, scope) if is_set else ""
        case "?" | ":?" | "=" | ":=":
            return value if is_set else None
        case ":":
            return _slice(value, operand)
        case _:
            return _trim(value, operator, expand(operand, scope))


def _slice(value: str, operand: str) -> str | None:
    """Apply `${NAME:offset:length}`, which counts bytes."""
    bounds = _SLICE_BOUNDS.fullmatch(operand)
    if not bounds:
        return None
    offset = int(bounds[1])
    length = int(bounds[2]) if bounds[2] else None
    return value.encode(errors="replace")[offset:][:length].decode(errors="ignore")


def _trim(value: str, operator: str, pattern: str) -> str:
    """Remove the prefix (`#`) or suffix (`%`) that matches. A doubled operator is greedy."""
    is_greedy = len(operator) == 2
    lengths = range(len(value), -1, -1) if is_greedy else range(len(value) + 1)
    for length in lengths:
        if operator.startswith("#"):
            removed = value[:length]
            kept = value[length:]
        else:
            removed = value[len(value) - length :]
            kept = value[: len(value) - length]
        if fnmatchcase(removed, pattern):
            return kept
    return value
