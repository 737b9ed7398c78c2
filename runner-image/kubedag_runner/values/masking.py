"""Replaces secret values with a mask, in text and in byte streams."""

import json
import re
from collections.abc import Iterator
from typing import Any

from kubedag_runner.values.text import from_bytes, to_bytes

MASK = "*******"
UNLABELLED = ""
_MIN_MASKED_LINE_CHARS = 8


class Masker:
    """Masks the secrets of a run and of all its sub-DAGs."""

    def __init__(self) -> None:
        self._variants: dict[bytes, str] = {}
        """Each form of each secret, with its label."""
        self.secrets_by_label: dict[str, str] = {}
        self.pattern: re.Pattern[bytes] | None = None

    def add(self, secret: str, label: str = UNLABELLED) -> None:
        """Mask a secret from here on, in each form in which it is likely to be printed.

        Shells trim a value, tools print it a line at a time, and JSON escapes it. `label` names
        the secret in the same way in every attempt of the run.
        """
        trimmed = secret.strip()
        variants = [trimmed]
        for ensure_ascii in (True, False):
            variants.append(json.dumps(trimmed, ensure_ascii=ensure_ascii)[1:-1])
        lines = [line.strip() for line in secret.splitlines()]
        variants += [line for line in lines if len(line) >= _MIN_MASKED_LINE_CHARS]
        for number, variant in enumerate(filter(None, variants)):
            variant_label = f"{label}#{number}" if label else UNLABELLED
            self._variants.setdefault(to_bytes(variant), variant_label)
            if label:
                self.secrets_by_label[variant_label] = variant
        if self._variants:
            longest_first = sorted(self._variants, key=len, reverse=True)
            self.pattern = re.compile(b"|".join(map(re.escape, longest_first)))

    def mask_text(self, text: str) -> str:
        """Return the text as it may be shown: with its secrets masked, and as valid Unicode."""
        if not self.pattern and text.isascii():
            return text
        data = to_bytes(text)
        if self.pattern:
            data = self.pattern.sub(MASK.encode(), data)
        return data.decode(errors="replace")

    def mask_value(self, value: Any) -> Any:
        """Return a copy of a JSON value with `mask_text` applied to all of it."""
        if value is None:
            return None
        if isinstance(value, dict):
            return {self.mask_text(key): self.mask_value(item) for key, item in value.items()}
        if isinstance(value, list):
            return [self.mask_value(item) for item in value]
        masked = self.mask_text(str(value))
        return value if masked == str(value) else masked

    def holds_secret(self, value: Any, *, in_text: bool = True) -> bool:
        """Return whether a JSON value holds a secret. Without `in_text`, strings do not count."""
        if not self.pattern or value is None:
            return False
        if isinstance(value, dict):
            value = [*value, *value.values()]
        if isinstance(value, list):
            return any(self.holds_secret(item, in_text=in_text) for item in value)
        if isinstance(value, str) and not in_text:
            return False
        return bool(self.pattern.search(to_bytes(str(value))))

    def split_at_secrets(self, text: str) -> Iterator[tuple[str, str | None]]:
        """Yield the text before each secret with that secret's label, and the rest with None."""
        data = to_bytes(text)
        position = 0
        if self.pattern:
            for secret in self.pattern.finditer(data):
                yield from_bytes(data[position : secret.start()]), self._variants[secret[0]]
                position = secret.end()
        yield from_bytes(data[position:]), None

    def find_partial_secret(self, data: bytes) -> int:
        """Return the offset of the tail that the next read could complete to a secret.

        If there is no such tail, this is the length of the data.
        """
        earliest = len(data)
        for variant in self._variants:
            first_byte = variant[:1]
            start = data.find(first_byte, max(0, len(data) - len(variant) + 1))
            while 0 <= start < earliest and not variant.startswith(data[start:]):
                start = data.find(first_byte, start + 1)
            if start >= 0:
                earliest = min(earliest, start)
        return earliest


class MaskedStream:
    """Masks a byte stream, even where a secret is split between two chunks."""

    def __init__(self, masker: Masker) -> None:
        self._masker = masker
        self._buffered = b""

    def feed(self, data: bytes, last: bool = False) -> bytes:
        """Mask a chunk and return it, holding back only a tail that may be the start of a secret.

        Nothing is held back from the `last` chunk.
        """
        pattern = self._masker.pattern
        if not pattern:
            return data
        data = self._buffered + data
        safe_end = len(data) if last else self._masker.find_partial_secret(data)
        output = []
        position = 0
        for match in pattern.finditer(data):
            if match.start() >= safe_end:
                break
            if match.end() > safe_end:
                safe_end = match.start()
                break
            output += [data[position : match.start()], MASK.encode()]
            position = match.end()
        self._buffered = data[safe_end:]
        return b"".join(output) + data[position:safe_end]
