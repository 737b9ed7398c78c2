"""Hides secret values in text and in streams."""

import json
import re
from typing import Any

MASK = "*******"
_SHORTEST_LINE = 8


class Masker:
    """The secrets of a run and of all its sub-DAGs."""

    def __init__(self) -> None:
        self._forms: set[bytes] = set()
        self.pattern: re.Pattern[bytes] | None = None

    def add(self, secret: str) -> None:
        # Shells trim a value, tools print it a line at a time, and JSON escapes it.
        lines = [line.strip() for line in secret.splitlines()]
        forms = {secret.strip(), *(line for line in lines if len(line) >= _SHORTEST_LINE)}
        for escape in (True, False):
            forms.add(json.dumps(secret.strip(), ensure_ascii=escape)[1:-1])
        self._forms |= {_encode(form) for form in forms if form}
        if self._forms:
            longest_first = sorted(self._forms, key=len, reverse=True)
            self.pattern = re.compile(b"|".join(map(re.escape, longest_first)))

    def text(self, text: str) -> str:
        if not self.pattern:
            return text
        return self.pattern.sub(MASK.encode(), _encode(text)).decode(errors="replace")

    def value(self, value: Any) -> Any:
        """A copy of a JSON value with its secrets hidden."""
        if not self.pattern or value is None:
            return value
        if isinstance(value, dict):
            return {self.text(key): self.value(item) for key, item in value.items()}
        if isinstance(value, list):
            return [self.value(item) for item in value]
        masked = self.text(str(value))
        return value if masked == str(value) else masked

    def undecided(self, data: bytes) -> int:
        """Where the tail begins that the next read could turn into a secret."""
        first = len(data)
        for form in self._forms:
            start = data.find(form[:1], max(0, len(data) - len(form) + 1))
            while 0 <= start < first and not form.startswith(data[start:]):
                start = data.find(form[:1], start + 1)
            if start >= 0:
                first = min(first, start)
        return first


class MaskedStream:
    """Masks a stream however it is cut, and holds back only what may be the start of a secret."""

    def __init__(self, masker: Masker) -> None:
        self._masker = masker
        self._held = b""

    def feed(self, data: bytes, last: bool = False) -> bytes:
        pattern = self._masker.pattern
        if not pattern:
            return data
        data = self._held + data
        cut = len(data) if last else self._masker.undecided(data)
        out, position = [], 0
        for found in pattern.finditer(data):
            if found.start() >= cut:
                break
            if found.end() > cut:
                cut = found.start()
                break
            out += [data[position : found.start()], MASK.encode()]
            position = found.end()
        self._held = data[cut:]
        return b"".join(out) + data[position:cut]


def _encode(text: str) -> bytes:
    return text.encode(errors="surrogateescape")
