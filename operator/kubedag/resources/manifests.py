"""Writes YAML that means the same to a YAML 1.1 reader, such as kubectl, and to kubedag."""

import re
from typing import Any

import yaml

_FIRST = "id name description schedule type params env working_dir depends action run command with"
_RANKS = {key: rank for rank, key in enumerate(_FIRST.split(), -100)} | {
    "steps": 1,
    "dags": 2,
    "files": 3,
}
_PLAIN = re.compile(r"(?![yYnN]$)[^-+.\d].*|\.{1,2}/.*", re.DOTALL)


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, indentless=False)


def _text(dumper: _Dumper, text: str) -> yaml.ScalarNode:
    # PyYAML quotes what it would misread itself, but not `y`, `1e3` or `0o17`.
    style = "|" if "\n" in text else None if _PLAIN.fullmatch(text) else '"'
    if re.search("[\x85\u2028\u2029]", text):
        style = '"'
    return dumper.represent_scalar("tag:yaml.org,2002:str", str.__str__(text), style)


_Dumper.add_multi_representer(str, _text)
_Dumper.add_representer(str, _text)


def in_reading_order(workflow: Any) -> Any:
    """Kubernetes sorts keys, which puts a step's `id` behind its `depends`."""
    if isinstance(workflow, list):
        return list(map(in_reading_order, workflow))
    if not isinstance(workflow, dict):
        return workflow
    return {
        key: in_reading_order(workflow[key]) if key in ("steps", "dags") else workflow[key]
        for key in sorted(workflow, key=lambda key: _RANKS.get(key, 0))
    }


def to_yaml(data: Any) -> str:
    return yaml.dump(data, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=1_000_000)
