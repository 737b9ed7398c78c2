"""YAML text to plain data, with the line of every field.

PyYAML reads YAML 1.1, where `NO` is false, and builds its tree by recursion, which deep nesting
turns into a crash. So the data is built here, from the C parser's events, under limits.
"""

import re
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import yaml

from kubedag_runner.workflow.document import MAX_DEPTH, Document, depth_of
from kubedag_runner.workflow.problems import FieldPath, Invalid, Problem

MAX_VALUES = 500_000
MAX_CHARACTERS = 16 * 1024 * 1024

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_WORDS: dict[str, Any] = {
    **dict.fromkeys(("", "~", "null", "Null", "NULL")),
    **dict.fromkeys(("true", "True", "TRUE"), True),
    **dict.fromkeys(("false", "False", "FALSE"), False),
}
_NUMBER = re.compile(r"[-+]?(?:\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})(?:[eE][-+]?\d{1,2})?")
_NOT_FINITE = re.compile(r"[-+]?\.(?:inf|Inf|INF)|\.(?:nan|NaN|NAN)")
_SCHEMA_KEYS = frozenset({"properties", "schema", "input_schema", "output_schema"})
_JSON_INPUTS = frozenset(("with", name) for name in ("body", "data", "values"))
"""There `9.90` is a price, and no version."""
_NO_KEY: Any = object()
_NO_BREAK_SPACE = "the line has no-break spaces, as web pages do. Replace them with plain spaces."


@dataclass(slots=True)
class _Open:
    """A mapping or sequence whose end has not come yet."""

    value: Any
    path: FieldPath
    anchor: str | None
    cost_before: tuple[int, int]
    key: Any = _NO_KEY
    merged: list[Any] = field(default_factory=list)


def _number(text: str) -> int | float:
    return int(text) if text.lstrip("+-").isdigit() else float(text)


def keeps_its_spelling(text: str) -> bool:
    """Whether it is a number such as `1.10` or `0755`, which stays text as a shell would show
    it."""
    if not _NUMBER.fullmatch(text):
        return False
    return str(number := _number(text)) != text or text.endswith(".0") or abs(number) >= 2**53


def parse(text: str, file: str) -> list[Document]:
    builder = _Builder(file)
    try:
        for event in yaml.parse(text, _LOADER):
            builder.take(event)
    except yaml.YAMLError as error:
        builder.problems.append(_pasted(text, file) or _syntax_problem(error, text, file))
    if builder.problems:
        raise Invalid(builder.problems)
    return builder.documents


class _Builder:
    def __init__(self, file: str) -> None:
        self.file = file
        self.documents: list[Document] = []
        self.problems: list[Problem] = []
        self.stack: list[_Open] = []
        self.anchors: dict[str, tuple[Any, int, int]] = {}
        self.values = self.characters = 0
        self.line = 1

    def refuse(self, message: str) -> Invalid:
        return Invalid([*self.problems, Problem((), message, f"{self.file}:{self.line}")])

    def take(self, event: Any) -> None:
        self.line = event.start_mark.line + 1
        if isinstance(event, yaml.ScalarEvent):
            self.count(1, len(event.value))
            value = self.scalar(event)
            if event.anchor:
                self.anchors[event.anchor] = (value, 1, len(event.value))
            self.add(value)
        elif isinstance(event, yaml.CollectionStartEvent):
            if len(self.stack) >= MAX_DEPTH:
                raise self.too_deep()
            container: Any = {} if isinstance(event, yaml.MappingStartEvent) else []
            cost = (self.values, self.characters)
            self.count(1, 0)
            self.stack.append(_Open(container, self.mark(), event.anchor, cost))
        elif isinstance(event, yaml.CollectionEndEvent):
            self.close()
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.refuse(f'no anchor is named "{event.anchor}". Quote a leading "*".')
            value, *size = self.anchors[str(event.anchor)]
            self.count(*size)
            if len(self.stack) + depth_of(value) > MAX_DEPTH:
                raise self.too_deep()
            self.add(value)
        elif isinstance(event, yaml.DocumentStartEvent):
            self.documents.append(Document(lines={(): self.line}))

    def too_deep(self) -> Invalid:
        return self.refuse(f"nests deeper than the limit of {MAX_DEPTH} levels.")

    def count(self, values: int, characters: int) -> None:
        self.values += values
        self.characters += characters
        if self.values > MAX_VALUES or self.characters > MAX_CHARACTERS:
            raise self.refuse(
                f"holds more than {MAX_VALUES:,} values or 16 MiB of text, counting each alias."
            )

    def scalar(self, event: Any) -> Any:
        text: str = event.value
        top = self.stack[-1] if self.stack else None
        is_key = top is not None and isinstance(top.value, dict) and top.key is _NO_KEY
        if is_key or event.style or event.tag == "tag:yaml.org,2002:str":
            return text
        if event.tag and not event.tag.startswith("tag:yaml.org"):
            raise self.refuse('YAML reads a leading "!" as a tag. Put the value in quotes.')
        if text in _WORDS:
            return _WORDS[text]
        if _NUMBER.fullmatch(text):
            number, path = _number(text), self.next_path()
            is_json = isinstance(number, float) and not _JSON_INPUTS.isdisjoint(pairwise(path))
            is_typed = is_json or _SCHEMA_KEYS.intersection(path[:-1])
            return text if keeps_its_spelling(text) and not is_typed else number
        return float(text.replace(".", "")) if _NOT_FINITE.fullmatch(text) else text

    def next_path(self) -> FieldPath:
        """Of the value that comes next."""
        if not self.stack:
            return ()
        top = self.stack[-1]
        return (*top.path, len(top.value) if isinstance(top.value, list) else top.key)

    def mark(self) -> FieldPath:
        if path := self.next_path():
            self.documents[-1].lines.setdefault(path, self.line)
        return path

    def close(self) -> None:
        done = self.stack.pop()
        for defaults in done.merged:
            if not isinstance(defaults, dict):
                raise self.refuse('"<<" merges a mapping, or a sequence of mappings.')
            inherited = {key: value for key, value in defaults.items() if key not in done.value}
            done.value = inherited | done.value
        if done.anchor:
            values, characters = done.cost_before
            self.anchors[done.anchor] = (
                done.value,
                self.values - values,
                self.characters - characters,
            )
        self.add(done.value)

    def add(self, value: Any) -> None:
        if not self.stack:
            self.documents[-1].data = value
            return
        top = self.stack[-1]
        if isinstance(top.value, list):
            self.mark()
            top.value.append(value)
        elif top.key is not _NO_KEY:
            if top.key == "<<":
                top.merged += value if isinstance(value, list) else [value]
            else:
                top.value[top.key] = value
            top.key = _NO_KEY
        elif not isinstance(value, str):
            raise self.refuse('a key must be text. Quote a value that begins with "{" or "[".')
        else:
            top.key = value
            path = self.mark()
            if value.startswith("\xa0"):
                raise self.refuse(_NO_BREAK_SPACE)
            if value in top.value:
                first = self.documents[-1].lines[path]
                message = f"duplicate key, already defined on line {first}. Remove one of the two."
                self.problems.append(Problem(path, message, f"{self.file}:{self.line}"))


def _pasted(text: str, file: str) -> Problem | None:
    """What comes along when a workflow is copied from a web page or a chat."""
    for pattern, message in (
        (r"^ *-?\xa0", _NO_BREAK_SPACE),
        (r"^```", "the line is a Markdown code fence. Remove it."),
    ):
        if found := re.search(pattern, text, re.MULTILINE):
            line = text.count("\n", 0, found.start()) + 1
            return Problem((), message, f"{file}:{line}")
    return None


def _syntax_problem(error: yaml.YAMLError, text: str, file: str) -> Problem:
    mark = getattr(error, "problem_mark", None)
    if mark is None:
        line = text.encode().count(b"\n", 0, getattr(error, "position", 0)) + 1
        return Problem((), "not valid YAML: it holds a control character.", f"{file}:{line}")
    cause = str(getattr(error, "problem", ""))
    source = "".join(text.split("\n")[mark.line : mark.line + 1])
    if re.match(r" *\t", source):
        cause = "the line is indented with a tab. Use spaces"
    elif "mapping values are not allowed" in cause:
        cause = 'a value holds ": ", or the line is indented too far. Put such a value in quotes'
    elif "nesting depth" in cause:
        cause = f"it nests deeper than the limit of {MAX_DEPTH} levels"
    elif "cannot start any token" in cause:
        cause = "a value begins with a character that YAML reserves. Put it in quotes"
    return Problem((), f"not valid YAML: {cause}.", f"{file}:{mark.line + 1}")
