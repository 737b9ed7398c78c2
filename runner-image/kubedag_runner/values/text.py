"""Converts between values, text and bytes."""

import json
import re
from typing import Any

_PATH_SEGMENT = re.compile(r"""\.?([^.\[\]"]+)|\.?\[(-?\d+)\]|\.?\[?"([^"]*)"\]?""")
_SIZE_UNITS = (("GiB", 1024**3), ("MiB", 1024**2), ("KiB", 1024))

MISSING: Any = object()
"""Stands for the absence of a value, since None is JSON's null."""


def as_text(value: object) -> str:
    """Return a string unchanged, None as the empty string, and any other value as compact JSON."""
    if isinstance(value, str):
        return value
    if value is None:
        return ""
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False)


def escape_for_json(text: str) -> str:
    """Return text as it is written between the quotes of a JSON string."""
    return json.dumps(text, ensure_ascii=False)[1:-1]


def from_bytes(data: bytes | bytearray) -> str:
    """Decode UTF-8. Any other byte is kept in a form that `to_bytes` turns back into that byte."""
    return data.decode(errors="surrogateescape")


def to_bytes(text: str) -> bytes:
    """Encode text as UTF-8, whatever the locale is, and restore the bytes that were not UTF-8."""
    try:
        return text.encode(errors="surrogateescape")
    except UnicodeEncodeError:
        # JSON can spell half of a surrogate pair, which stands for no byte.
        return text.encode(errors="replace")


def without_zero_fraction(value: Any) -> Any:
    """Turn a number such as 3.0 or 1e3 into an integer, as Dagu prints it."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def as_list(value: Any) -> list[Any]:
    """Return a list unchanged, and any other value as a list of one item."""
    return value if isinstance(value, list) else [value]


def parse_json(text: str) -> Any:
    """Return the value that the text holds, or MISSING if it is not JSON."""
    try:
        return json.loads(text, parse_constant=_reject_constant)
    except (ValueError, RecursionError):
        return MISSING


def _reject_constant(constant: str) -> None:
    """Reject NaN and Infinity, which Python accepts and JSON does not have."""
    raise ValueError(constant)


def select_json_path(value: Any, path: str) -> Any:
    """Return the value at a path such as `.items[0].name`, or MISSING.

    A string on the way is parsed as JSON.
    """
    position = 0
    while position < len(path) and path != ".":
        segment = _PATH_SEGMENT.match(path, position)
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


def format_size(size: int) -> str:
    """Format a number of bytes for a message, such as `1.5 MiB`."""
    for unit, unit_bytes in _SIZE_UNITS:
        if size >= unit_bytes:
            return f"{size / unit_bytes:.4g} {unit}"
    return f"{size} bytes"
