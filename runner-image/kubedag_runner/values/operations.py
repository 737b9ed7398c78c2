"""Applies the shell's operations on text, such as `${NAME%.*}`, in fields that no shell reads.

A glob becomes an RE2 pattern, so each operation takes time in proportion to the value's length.
"""

import re

from kubedag_runner.values.patterns import compile_linear
from kubedag_runner.values.text import from_bytes, to_bytes

_GLOB_TOKEN = re.compile(r"\\.|\[[!^]?+\]?+(?:\[:\w+:\]|[^\]])*+\]|.", re.DOTALL)
# `\C` is any byte, so a value that is not UTF-8 matches too.
_TRIM_PATTERNS = {
    "#": r"(?:{lazy_glob})(\C*)",
    "##": r"(?:{glob})(\C*)",
    "%": r"(\C*)(?:{glob})",
    "%%": r"(\C*?)(?:{glob})",
}
"""For each operator, the pattern for the whole value. Its group is the part that is kept."""


def slice_text(value: str, offset: int, length: int | None) -> str:
    """Apply `${NAME:offset:length}`, which counts bytes. A negative number counts from the end."""
    data = to_bytes(value)
    if offset < -len(data):
        return ""
    part = data[offset:]
    ends_before_it_starts = length is not None and length < -len(part)
    if not ends_before_it_starts:
        part = part[:length]
    return from_bytes(part)


def trim(value: str, operator: str, glob: str) -> str:
    """Remove the prefix (`#`) or suffix (`%`) that matches. A doubled operator is greedy."""
    source = _TRIM_PATTERNS[operator].format(
        glob=_translate_glob(glob, r"\C*"), lazy_glob=_translate_glob(glob, r"\C*?")
    )
    match = compile_linear(to_bytes(source)).fullmatch(to_bytes(value))
    return from_bytes(match[1]) if match else value


def substitute(value: str, glob: str, replacement: str, *, every: bool) -> str:
    """Apply `${NAME/glob/replacement}` to the first match or, with `//`, to every match."""
    if not glob:
        return value
    pattern = compile_linear(to_bytes(_translate_glob(glob, r"\C*")))
    data = to_bytes(value)
    parts = []
    position = 0
    while True:
        match = pattern.search(data, position)
        if not match:
            break
        parts += [data[position : match.start()], to_bytes(replacement)]
        position = match.end()
        if not every or position == len(data):
            break
    return from_bytes(b"".join([*parts, data[position:]]))


def _translate_glob(glob: str, star: str) -> str:
    pieces = []
    for token in _GLOB_TOKEN.findall(glob):
        if token == "*":
            pieces.append(star)
        elif token == "?":
            pieces.append("(?s:.)")
        elif token.startswith("[") and len(token) > 1:
            pieces.append(_translate_class(token))
        else:
            pieces.append(_escape(token[-1]))
    return "".join(pieces)


def _translate_class(token: str) -> str:
    """Translate `[a-z]` or `[!a-z]`. A range that runs backwards matches nothing, as in bash."""
    is_negated = token[1] in "!^"
    body = token[2:-1] if is_negated else token[1:-1]
    members = []
    for named, first, last in re.findall(r"(\[:\w+:\])|(.)(?:-(.))?", body, re.DOTALL):
        if named:
            members.append(named)
        elif first <= (last or first):
            members.append(f"{_escape(first)}-{_escape(last or first)}")
    if not members:
        return "(?s:.)" if is_negated else r"[^\x00-\x{10ffff}]"
    negation = "^" if is_negated else ""
    return f"[{negation}{''.join(members)}]"


def _escape(char: str) -> str:
    return f"\\x{{{ord(char):x}}}"
