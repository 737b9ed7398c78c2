"""Stores a value so that a retry gets it back exactly, although a record cannot hold it as it is.

A record holds no secret and no byte that is not UTF-8. Each is replaced by a token between two
NULs: the secret's label, or `x` and the byte in hexadecimal. A retry has read the same secrets
again, and puts them back.
"""

import re
from collections.abc import Callable
from typing import Any

from kubedag_runner.values.masking import UNLABELLED, Masker
from kubedag_runner.values.text import MISSING, from_bytes, to_bytes

_TOKEN = re.compile(r"\0([^\0]*)\0")
_UNSTORABLE_CHAR = re.compile("[\0\udc80-\udcff]")
_BYTE_LABEL = re.compile("x[0-9a-f]{2}")


class _UnlabelledSecretError(Exception):
    """Reports a secret that a retry could not look up again, such as a Git password."""


def to_storable(value: Any, masker: Masker) -> Any:
    """Return a JSON value with tokens in it, or MISSING if it holds a secret that has no label."""

    def replace_in_text(text: str) -> str:
        parts = []
        for plain_text, label in masker.split_at_secrets(text):
            parts.append(_UNSTORABLE_CHAR.sub(_byte_token, plain_text))
            if label == UNLABELLED:
                raise _UnlabelledSecretError
            if label is not None:
                parts.append(f"\0{label}\0")
        return "".join(parts)

    try:
        storable = _map_texts(value, replace_in_text)
    except _UnlabelledSecretError:
        return MISSING
    # A number can be a secret too, and a token cannot stand in for one.
    return MISSING if masker.holds_secret(storable, in_text=False) else storable


def from_storable(stored: Any, masker: Masker) -> Any:
    """Undo `to_storable`. Return MISSING if the value needs a secret that this run has not read."""

    def restore_token(token: re.Match[str]) -> str:
        if _BYTE_LABEL.fullmatch(token[1]):
            return from_bytes(bytes.fromhex(token[1].removeprefix("x")))
        return masker.secrets_by_label[token[1]]

    try:
        return _map_texts(stored, lambda text: _TOKEN.sub(restore_token, text))
    except LookupError:
        return MISSING


def _byte_token(char: re.Match[str]) -> str:
    return f"\0x{to_bytes(char[0]).hex()}\0"


def _map_texts(value: Any, change: Callable[[str], str]) -> Any:
    if isinstance(value, dict):
        return {change(key): _map_texts(item, change) for key, item in value.items()}
    if isinstance(value, list):
        return [_map_texts(item, change) for item in value]
    return change(value) if isinstance(value, str) else value
