"""Writes YAML that means the same to a YAML 1.1 reader, such as kubectl, and to kubedag."""

import re
from typing import Any

import yaml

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


def to_yaml(data: Any) -> str:
    return yaml.dump(data, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=1_000_000)
