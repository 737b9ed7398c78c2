"""Writes YAML that means the same to a YAML 1.1 reader, such as kubectl, and to kubedag."""

import re
from typing import Any

import yaml

_LEADING_KEYS = (
    "id",
    "name",
    "description",
    "schedule",
    "type",
    "params",
    "env",
    "working_dir",
    "depends",
    "action",
    "run",
    "command",
    "with",
)
_TRAILING_KEYS = ("steps", "dags", "files")
# PyYAML quotes what it would misread itself, but not `y`, `1e3` or `0o17`.
_SAFE_UNQUOTED = re.compile(r"(?![yYnN]$)[^-+.\d].*|\.{1,2}/.*", re.DOTALL)
_UNICODE_LINE_BREAK = re.compile("[\x85\u2028\u2029]")


class _Dumper(yaml.SafeDumper):
    """Writes no anchors, and indents a list under its key."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, indentless=False)


def _choose_scalar_style(text: str) -> str | None:
    if _UNICODE_LINE_BREAK.search(text):
        return '"'
    if "\n" in text:
        return "|"
    return None if _SAFE_UNQUOTED.fullmatch(text) else '"'


def _represent_string(dumper: _Dumper, text: str) -> yaml.ScalarNode:
    # `str.__str__` turns a subclass, such as an enum, into a plain string.
    plain = str.__str__(text)
    return dumper.represent_scalar("tag:yaml.org,2002:str", plain, _choose_scalar_style(text))


_Dumper.add_multi_representer(str, _represent_string)
_Dumper.add_representer(str, _represent_string)


def sort_keys_for_reading(workflow: Any) -> Any:
    """Return a workflow with its keys, and its steps' keys, in the order that people write them.

    Kubernetes sorts keys, which puts a step's `id` after its `depends`.
    """
    if isinstance(workflow, list):
        return [sort_keys_for_reading(item) for item in workflow]
    if not isinstance(workflow, dict):
        return workflow
    ordered = {key: workflow[key] for key in sorted(workflow, key=_rank_key)}
    for key in ("steps", "dags"):
        if key in ordered:
            ordered[key] = sort_keys_for_reading(ordered[key])
    return ordered


def _rank_key(key: str) -> int:
    """Rank the leading keys below zero, the trailing keys above it, and every other at zero."""
    if key in _LEADING_KEYS:
        return _LEADING_KEYS.index(key) - len(_LEADING_KEYS)
    if key in _TRAILING_KEYS:
        return _TRAILING_KEYS.index(key) + 1
    return 0


def to_yaml(data: Any) -> str:
    """Return data as block-style YAML, with its keys in order and no line folded."""
    return yaml.dump(data, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=1_000_000)
