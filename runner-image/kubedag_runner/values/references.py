"""Finds and expands references in a field's text.

There is one pass: an inserted value is never scanned again. A reference without a value stays as
it was written.
"""

import re
from collections.abc import Iterator, Mapping
from fnmatch import fnmatchcase
from typing import Any

from kubedag_runner.errors import KubedagError
from kubedag_runner.values.scope import VARIABLE, Scope
from kubedag_runner.values.text import Authored

MAX_EXPANDED = 16 * 1024 * 1024

_BRACED = r"\{(?P<path>(?:[^{}\n]|\{[^{}\n]*+\}){1,512}+)\}"
_DOLLAR = re.compile(rf"(?<!\\)(?P<slashes>\\*+)\$(?:{_BRACED}|(?P<name>{VARIABLE}|\d))")
_FLAT = re.compile(r"(?<!\\)(?P<slashes>\\*+)\$\{(?P<path>[^{}\n]{1,512}+)\}")
_PATH = re.compile(rf"params|(?:{VARIABLE}|\d+)[.\[][^{{}}$\s]*")
_QUOTED = re.compile(r"(?<!\w)'[^'\n]*+'")
_OPERATION = re.compile(rf"({VARIABLE}|\d+)(:?[-+?=]|##?|%%?|:|)(.*)")
_ASSIGNMENT = re.compile(rf"\$\{{({VARIABLE}):=")
_SLICE = re.compile(r" *(-?\d+) *(?:: *(-?\d+) *)?")


def paths_in(text: str) -> Iterator[str]:
    """The path of each unescaped reference such as `${params.day}`."""
    for found in _FLAT.finditer(text):
        if len(found["slashes"]) % 2 == 0 and _PATH.fullmatch(found["path"]):
            yield found["path"]


def variables_in(text: str) -> Iterator[tuple[str, str]]:
    """Each variable that the text reads, in any form, with the reference as it is written."""
    for found in _DOLLAR.finditer(text):
        body = found["name"] or found["path"].removeprefix("env.").removeprefix("#")
        if len(found["slashes"]) % 2 == 0 and (name := re.match(VARIABLE, body)):
            yield name[0], found[0].lstrip("\\")


def pieces(text: str, scope: Scope) -> Iterator[str]:
    """Split a script into authored text and data. `$NAME` is left to its interpreter."""
    position = 0
    for found in _FLAT.finditer(text):
        if not _PATH.fullmatch(found["path"]):
            continue
        slashes = found["slashes"]
        if len(slashes) % 2:
            if "." in found["path"] or found["path"] == "params":
                yield Authored(text[position : found.start()])
                position = found.start() + 1
        elif (value := scope.lookup(found["path"])) is not None:
            yield Authored(text[position : found.start()] + slashes)
            yield value
            position = found.end()
    yield Authored(text[position:])


def expand(text: str, scope: Scope, fallback: Mapping[str, str] | None = None) -> str:
    """Expand every kind of reference. `fallback` holds variables that the scope lacks."""
    if "$" not in text:
        return Authored(text)
    env = {**fallback, **scope.env} if fallback else scope.env
    quoted = {i for span in _QUOTED.finditer(text) for i in range(*span.span())}
    # Dagu cannot assign, and gives up every operation in a field where one would have to.
    would_assign = any(env.get(name) == "" for name in _ASSIGNMENT.findall(text))
    parts: list[str] = []
    position = size = 0
    for found in _DOLLAR.finditer(text):
        slashes, body = found["slashes"], found["path"] or found["name"]
        if len(slashes) % 2:
            parts.append(Authored(text[position : found.start()]))
            position = found.start() + 1
            continue
        if _PATH.fullmatch(body):
            value = scope.lookup(body)
            if value is None and body.startswith("env."):
                value = env.get(body.removeprefix("env."))
        elif found.start() in quoted or (would_assign and body not in env):
            value = None
        else:
            value = _variable(body, env, scope)
        if value is not None:
            parts += [Authored(text[position : found.start()] + slashes), value]
            position = found.end()
            if (size := size + len(value)) > MAX_EXPANDED:
                raise KubedagError("A value grows beyond 16 MiB when its references are expanded.")
    parts.append(Authored(text[position:]))
    result = "".join(parts)
    return Authored(result) if all(isinstance(part, Authored) for part in parts) else result


def expand_all(value: Any, scope: Scope) -> Any:
    """Expand each string in a nested value."""
    if isinstance(value, str):
        return expand(value, scope)
    if isinstance(value, list):
        return [expand_all(item, scope) for item in value]
    if isinstance(value, dict):
        return {key: expand_all(item, scope) for key, item in value.items()}
    return value


def _variable(body: str, env: Mapping[str, str], scope: Scope) -> str | None:
    """`NAME`, or one of the shell's operations on it, such as `NAME:-other`."""
    if body.startswith("#"):
        return str(len(env[body[1:]])) if body[1:] in env else None
    operation = _OPERATION.fullmatch(body)
    if not operation or operation[1] not in env:
        return None
    value, operator, word = env[operation[1]], operation[2], operation[3]
    present = bool(value) or not operator.startswith(":")
    match operator:
        case "":
            return None if word else value
        case "-" | ":-":
            return value if present else expand(word, scope)
        case "+" | ":+":
            return expand(word, scope) if present else ""
        case "?" | ":?" | "=" | ":=":
            return value if present else None
        case ":":
            return _slice(value, word)
        case _:
            return _trim(value, operator, expand(word, scope))


def _slice(value: str, bounds: str) -> str | None:
    if not (numbers := _SLICE.fullmatch(bounds)):
        return None
    rest = value.encode(errors="replace")[int(numbers[1]) :]
    return rest[: int(numbers[2]) if numbers[2] else None].decode(errors="ignore")


def _trim(value: str, operator: str, pattern: str) -> str:
    lengths = range(len(value) + 1)
    for length in reversed(lengths) if len(operator) == 2 else lengths:
        cut = length if operator[0] == "#" else len(value) - length
        head, tail = value[:cut], value[cut:]
        removed, kept = (head, tail) if operator[0] == "#" else (tail, head)
        if fnmatchcase(removed, pattern):
            return kept
    return value
