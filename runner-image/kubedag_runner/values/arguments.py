"""Parses the parameters that a caller gives to a run, from words, a mapping or JSON."""

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from kubedag_runner.values.scope import VARIABLE_PATTERN
from kubedag_runner.values.text import as_list, as_text, parse_json

_WORD = re.compile(
    rf"""(?:({VARIABLE_PATTERN})=)?
    (?: "((?:\\.|[^"\\])*+)"(?=\s|$)
      | '([^']*+)'(?=\s|$)
      | ((?:`[^`]*+`|\$\{{[^}}]*+\}}|\S)*+) )""",
    re.VERBOSE | re.DOTALL,
)
_ASSIGNMENT = re.compile(rf"({VARIABLE_PATTERN})=(.*)", re.DOTALL)

WEBHOOK_PAYLOAD = "WEBHOOK_PAYLOAD"
"""The one parameter that every DAG takes."""

NamedValue = tuple[str | None, str]
"""A parameter's name and value. A positional parameter has no name."""


@dataclass(frozen=True, slots=True)
class Arguments:
    """Holds the parameter values that a caller gave to a run."""

    values: dict[str, str] = field(default_factory=dict)
    """The values by name. Positional ones are named 1, 2, and so on."""
    json: str | None = None
    """The caller's original text, if it was JSON. Steps get it unchanged."""
    typed: dict[str, Any] = field(default_factory=dict)
    """The values that a DAGRun gives as numbers, booleans, lists or mappings."""

    def to_json(self, params: dict[str, str]) -> str:
        """Return `$DAG_PARAMS_JSON`, given the final values of all the run's parameters."""
        typed = {name: value for name, value in self.typed.items() if name in params}
        return self.json or as_text(params | typed)

    def __str__(self) -> str:
        words = []
        for name, value in self.values.items():
            word = _quote_if_needed(value)
            words.append(word if name.isdigit() else f"{name}={word}")
        return " ".join(words)


def _quote_if_needed(value: str) -> str:
    if re.search(r"""[\s"'`={\[]|^$""", value):
        return json.dumps(value, ensure_ascii=False)
    return value


def split_named_values(text: str) -> list[NamedValue]:
    """Split a line such as `a NAME="b c"` into names and unquoted values."""
    pairs: list[NamedValue] = []
    for word in _WORD.finditer(text):
        if not word[0]:
            continue
        name, double_quoted, single_quoted, unquoted = word.groups()
        if double_quoted is not None:
            value = _unescape(double_quoted)
        elif single_quoted is not None:
            value = single_quoted
        else:
            value = unquoted
        pairs.append((name, value))
    return pairs


def split_quoted_words(text: str) -> list[tuple[NamedValue, bool]]:
    """Split a line as `split_named_values` does, and say of each value whether it was quoted."""
    words = [word for word in _WORD.finditer(text) if word[0]]
    return [(split_named_values(word[0])[0], word[4] is None) for word in words]


def _unescape(double_quoted: str) -> str:
    """Decode the escapes as JSON does or, if they are not JSON's, only the escaped quotes."""
    decoded = parse_json(f'"{double_quoted}"')
    return decoded if isinstance(decoded, str) else double_quoted.replace('\\"', '"')


def split_pair(word: str) -> NamedValue:
    """Split `NAME=value`. Any other word is a positional value."""
    assignment = _ASSIGNMENT.fullmatch(word)
    return (assignment[1], assignment[2]) if assignment else (None, word)


def name_positional_values(pairs: Iterable[NamedValue]) -> dict[str, str]:
    """Return the values by name, and name the positional ones 1, 2, and so on."""
    values: dict[str, str] = {}
    position = 0
    for name, value in pairs:
        if name is None:
            position += 1
        values[name or str(position)] = value
    return values


def parse_arguments(value: Any) -> Arguments:
    """Parse arguments from a mapping, a list of words and mappings, or one line of text."""
    if isinstance(value, str):
        structured = parse_json(value) if value.lstrip().startswith(("{", "[")) else None
        if isinstance(structured, dict | list):
            return Arguments(parse_arguments(structured).values, json=value)
        return Arguments(name_positional_values(split_named_values(value)))
    pairs: list[NamedValue] = []
    for item in as_list(value):
        if isinstance(item, dict):
            pairs += [(name, as_text(entry)) for name, entry in item.items()]
        else:
            pairs.append(split_pair(as_text(item)))
    return Arguments(name_positional_values(pairs))


def parse_command_line(words: list[str]) -> Arguments:
    """Parse the words after `--`, which the user's shell has already split."""
    is_json = len(words) == 1 and isinstance(parse_json(words[0]), dict | list)
    return parse_arguments(words[0] if is_json else words)
