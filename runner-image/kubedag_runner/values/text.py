"""How values become text, and which text may become code."""

import json
import re
from typing import Any

_SEGMENT = re.compile(r"""\.?([^.\[\]"]+)|\.?\[(-?\d+)\]|\.?\[?"([^"]*)"\]?""")
MISSING: Any = object()


class Authored(str):
    """Text that came from the workflow's author alone. Every other `str` is data."""

    __slots__ = ()


def as_text(value: object) -> str:
    if isinstance(value, str):
        return value
    if value is None:
        return ""
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False)


def parse_json(text: str) -> Any:
    """The value that the text holds, or MISSING where it is not JSON."""
    try:
        return json.loads(text, parse_constant=_refuse)
    except (ValueError, RecursionError):
        return MISSING


def _refuse(constant: str) -> None:
    raise ValueError(constant)


def select(value: Any, path: str) -> Any:
    """Follow a path such as `.items[0].name`. Text on the way is read as JSON."""
    position = 0
    while position < len(path) and path != ".":
        segment = _SEGMENT.match(path, position)
        if not segment:
            return MISSING
        position = segment.end()
        key = segment[segment.lastindex or 0]
        if isinstance(value, str):
            value = parse_json(value)
        if isinstance(value, dict) and key in value:
            value = value[key]
        elif isinstance(value, list) and re.fullmatch(r"-?\d{1,9}", key):
            if not -len(value) <= int(key) < len(value):
                return MISSING
            value = value[int(key)]
        else:
            return MISSING
    return value


def as_size(size: int) -> str:
    for unit, shift in (("GiB", 30), ("MiB", 20), ("KiB", 10)):
        if size >= 1 << shift:
            return f"{size / (1 << shift):.4g} {unit}"
    return f"{size} bytes"
