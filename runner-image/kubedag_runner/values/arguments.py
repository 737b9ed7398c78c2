"""The parameters that a caller gives to a run, in any of the ways that they can be written."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from kubedag_runner.values.scope import VARIABLE
from kubedag_runner.values.text import as_text, parse_json

_WORD = re.compile(
    rf"""(?:({VARIABLE})=)?
    (?: "((?:\\.|[^"\\])*+)"(?=\s|$)
      | '([^']*+)'(?=\s|$)
      | ((?:`[^`]*+`|\$\{{[^}}]*+\}}|\S)*+) )""",
    re.VERBOSE | re.DOTALL,
)
_NAMED = re.compile(rf"({VARIABLE})=(.*)", re.DOTALL)

WEBHOOK_PAYLOAD = "WEBHOOK_PAYLOAD"
"""The one parameter that every DAG takes."""

Pair = tuple[str | None, str]


@dataclass(frozen=True, slots=True)
class Arguments:
    values: dict[str, str] = field(default_factory=dict)
    """By name. Positional ones are named 1, 2, and so on."""
    json: str | None = None
    """The caller's own text where it was JSON. Steps get it unchanged."""

    def __str__(self) -> str:
        quoted = {
            name: as_text([value])[1:-1] if re.search(r"""[\s"']|^$""", value) else value
            for name, value in self.values.items()
        }
        return " ".join(v if name.isdigit() else f"{name}={v}" for name, v in quoted.items())


def split_words(text: str) -> list[Pair]:
    """`a NAME="b c"` as names and values."""
    pairs: list[Pair] = []
    for word in _WORD.finditer(text):
        if word[0]:
            name, double, single, bare = word.groups()
            if double is not None:
                decoded = parse_json(f'"{double}"')
                bare = decoded if isinstance(decoded, str) else double.replace('\\"', '"')
            pairs.append((name, single if single is not None else bare))
    return pairs


def split_pair(word: str) -> Pair:
    named = _NAMED.fullmatch(word)
    return (named[1], named[2]) if named else (None, word)


def numbered(pairs: Iterable[Pair]) -> dict[str, str]:
    values: dict[str, str] = {}
    position = 0
    for name, value in pairs:
        position += name is None
        values[name or str(position)] = value
    return values


def from_value(value: Any) -> Arguments:
    """From a mapping, a list of words and mappings, or one line of text."""
    if isinstance(value, str):
        structured = parse_json(value) if value.lstrip().startswith(("{", "[")) else None
        if isinstance(structured, dict | list):
            return Arguments(from_value(structured).values, value)
        return Arguments(numbered(split_words(value)))
    pairs: list[Pair] = []
    for item in value if isinstance(value, list) else [value]:
        if isinstance(item, dict):
            pairs += [(name, as_text(entry)) for name, entry in item.items()]
        else:
            pairs.append(split_pair(as_text(item)))
    return Arguments(numbered(pairs))


def from_command_line(words: list[str]) -> Arguments:
    """From the words after `--`, which the user's shell has split already."""
    is_json = len(words) == 1 and isinstance(parse_json(words[0]), dict | list)
    return from_value(words[0] if is_json else words)
