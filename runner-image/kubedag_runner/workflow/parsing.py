"""Parses YAML text into plain data, and records the line of every field.

PyYAML reads YAML 1.1, where `NO` is false, and builds its tree by recursion, which deep nesting
turns into a crash. So the data is built here, from the C parser's events, under limits.
"""

import re
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import yaml

from kubedag_runner.values.text import as_list
from kubedag_runner.workflow.document import MAX_DEPTH, Document, nesting_depth
from kubedag_runner.workflow.problems import FieldPath, InvalidWorkflowError, Problem

_MAX_VALUES = 500_000
_MAX_CHARS = 16 * 1024 * 1024

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_KEYWORDS: dict[str, Any] = {
    **dict.fromkeys(("", "~", "null", "Null", "NULL")),
    **dict.fromkeys(("true", "True", "TRUE"), True),
    **dict.fromkeys(("false", "False", "FALSE"), False),
}
_NUMBER = re.compile(r"[-+]?(?:\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})(?:[eE][-+]?\d{1,2})?")
_NOT_FINITE = re.compile(r"[-+]?\.(?:inf|Inf|INF)|\.(?:nan|NaN|NAN)")
_SCHEMA_KEYS = frozenset({"properties", "schema", "input_schema", "output_schema"})
_JSON_INPUTS = frozenset(("with", name) for name in ("body", "data", "values"))
"""Inputs that are sent as JSON. There `9.90` is a number such as a price, and not a version."""
_NO_KEY: Any = object()
_NO_BREAK_SPACE_MESSAGE = (
    "the line has no-break spaces, as web pages do. Replace them with plain spaces."
)
# What comes along when a workflow is copied from a web page or a chat.
_PASTE_ARTIFACTS = (
    (r"^ *-?\xa0", _NO_BREAK_SPACE_MESSAGE),
    (r"^```", "the line is a Markdown code fence. Remove it."),
)


class _Anchor(NamedTuple):
    """Holds an anchored value and its size, which counts again for each alias of it."""

    value: Any
    value_count: int
    char_count: int


@dataclass(slots=True)
class _OpenCollection:
    """Holds a mapping or a sequence whose end event has not come yet."""

    value: Any
    path: FieldPath
    anchor: str | None
    values_before: int
    chars_before: int
    key: Any = _NO_KEY
    """In a mapping, the key whose value comes next."""
    merge_sources: list[Any] = field(default_factory=list)
    """The values of its `<<` keys."""


def parse_yaml(text: str, file: str) -> list[Document]:
    """Parse every document in the text, or raise with problems that are located in `file`."""
    builder = _DocumentBuilder(file)
    try:
        for event in yaml.parse(text, _LOADER):
            builder.handle_event(event)
    except yaml.YAMLError as error:
        problem = _find_paste_artifact(text, file) or _explain_syntax_error(error, text, file)
        builder.problems.append(problem)
    if builder.problems:
        raise InvalidWorkflowError(builder.problems)
    return builder.documents


def is_lossy_number(text: str) -> bool:
    """Return whether the text is a number that conversion would change, such as `1.10` or `0755`.

    Such a number is loaded as text, so that it stays as a shell would show it.
    """
    if not _NUMBER.fullmatch(text):
        return False
    number = _to_number(text)
    return str(number) != text or text.endswith(".0") or abs(number) >= 2**53


def _to_number(text: str) -> int | float:
    return int(text) if text.lstrip("+-").isdigit() else float(text)


class _DocumentBuilder:
    """Builds documents from the parser's events, with an explicit stack in place of recursion."""

    def __init__(self, file: str) -> None:
        self.documents: list[Document] = []
        self.problems: list[Problem] = []
        self._file = file
        self._line = 1
        self._stack: list[_OpenCollection] = []
        self._anchors: dict[str, _Anchor] = {}
        self._value_count = 0
        self._char_count = 0

    def handle_event(self, event: Any) -> None:
        self._line = event.start_mark.line + 1
        if isinstance(event, yaml.ScalarEvent):
            self._add_scalar(event)
        elif isinstance(event, yaml.CollectionStartEvent):
            self._open_collection(event)
        elif isinstance(event, yaml.CollectionEndEvent):
            self._close_collection()
        elif isinstance(event, yaml.AliasEvent):
            self._add_alias(event)
        elif isinstance(event, yaml.DocumentStartEvent):
            self.documents.append(Document(lines={(): self._line}))

    def _add_scalar(self, event: Any) -> None:
        self._count_against_limits(1, len(event.value))
        value = self._resolve_scalar(event)
        if event.anchor:
            self._anchors[event.anchor] = _Anchor(value, 1, len(event.value))
        self._add_value(value)

    def _add_alias(self, event: Any) -> None:
        anchor = self._anchors.get(event.anchor)
        if anchor is None:
            raise self._error(f'no anchor is named "{event.anchor}". Quote a leading "*".')
        self._count_against_limits(anchor.value_count, anchor.char_count)
        self._check_depth(len(self._stack) + nesting_depth(anchor.value))
        self._add_value(anchor.value)

    def _open_collection(self, event: Any) -> None:
        self._check_depth(len(self._stack) + 1)
        collection = _OpenCollection(
            value={} if isinstance(event, yaml.MappingStartEvent) else [],
            path=self._record_line(),
            anchor=event.anchor,
            values_before=self._value_count,
            chars_before=self._char_count,
        )
        self._count_against_limits(1, 0)
        self._stack.append(collection)

    def _close_collection(self) -> None:
        collection = self._stack.pop()
        value = collection.value
        for source in collection.merge_sources:
            if not isinstance(source, dict):
                raise self._error('"<<" merges a mapping, or a sequence of mappings.')
            inherited = {key: item for key, item in source.items() if key not in value}
            value = inherited | value
        if collection.anchor:
            self._anchors[collection.anchor] = _Anchor(
                value,
                value_count=self._value_count - collection.values_before,
                char_count=self._char_count - collection.chars_before,
            )
        self._add_value(value)

    def _resolve_scalar(self, event: Any) -> Any:
        """Return a scalar as text, a number, a boolean or None, as YAML 1.2 reads it."""
        text: str = event.value
        if event.style or event.tag == "tag:yaml.org,2002:str" or self._expects_key():
            return text
        if event.tag and not event.tag.startswith("tag:yaml.org"):
            raise self._error('YAML reads a leading "!" as a tag. Put the value in quotes.')
        if text in _KEYWORDS:
            return _KEYWORDS[text]
        if _NUMBER.fullmatch(text):
            return self._resolve_number(text)
        if _NOT_FINITE.fullmatch(text):
            return float(text.replace(".", ""))
        return text

    def _resolve_number(self, text: str) -> Any:
        """Return a number, or its text if that would be lost and the field needs no number."""
        number = _to_number(text)
        if not is_lossy_number(text):
            return number
        path = self._next_path()
        is_json_input = isinstance(number, float) and not _JSON_INPUTS.isdisjoint(pairwise(path))
        is_in_schema = not _SCHEMA_KEYS.isdisjoint(path[:-1])
        return number if is_json_input or is_in_schema else text

    def _expects_key(self) -> bool:
        if not self._stack:
            return False
        parent = self._stack[-1]
        return isinstance(parent.value, dict) and parent.key is _NO_KEY

    def _add_value(self, value: Any) -> None:
        """Add a finished value as the document's root, a list item, a key or a key's value."""
        if not self._stack:
            self.documents[-1].data = value
            return
        parent = self._stack[-1]
        if isinstance(parent.value, list):
            self._record_line()
            parent.value.append(value)
        elif parent.key is _NO_KEY:
            self._add_key(parent, value)
        else:
            if parent.key == "<<":
                parent.merge_sources += as_list(value)
            else:
                parent.value[parent.key] = value
            parent.key = _NO_KEY

    def _add_key(self, mapping: _OpenCollection, key: Any) -> None:
        if not isinstance(key, str):
            raise self._error('a key must be text. Quote a value that begins with "{" or "[".')
        mapping.key = key
        path = self._record_line()
        if key.startswith("\xa0"):
            raise self._error(_NO_BREAK_SPACE_MESSAGE)
        if key in mapping.value:
            first_line = self.documents[-1].lines[path]
            message = f"duplicate key, already defined on line {first_line}. Remove one of the two."
            self.problems.append(Problem(path, message, f"{self._file}:{self._line}"))

    def _next_path(self) -> FieldPath:
        """Return the path of the value that comes next."""
        if not self._stack:
            return ()
        parent = self._stack[-1]
        position = len(parent.value) if isinstance(parent.value, list) else parent.key
        return (*parent.path, position)

    def _record_line(self) -> FieldPath:
        """Record the current line for the value that comes next, and return that value's path."""
        path = self._next_path()
        if path:
            self.documents[-1].lines.setdefault(path, self._line)
        return path

    def _check_depth(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self._error(f"nests deeper than the limit of {MAX_DEPTH} levels.")

    def _count_against_limits(self, values: int, chars: int) -> None:
        self._value_count += values
        self._char_count += chars
        if self._value_count > _MAX_VALUES or self._char_count > _MAX_CHARS:
            raise self._error(
                f"holds more than {_MAX_VALUES:,} values or 16 MiB of text, counting each alias."
            )

    def _error(self, message: str) -> InvalidWorkflowError:
        """Return an error with the problems so far, and this one at the current line."""
        return InvalidWorkflowError(
            [*self.problems, Problem((), message, f"{self._file}:{self._line}")]
        )


def _find_paste_artifact(text: str, file: str) -> Problem | None:
    for pattern, message in _PASTE_ARTIFACTS:
        artifact = re.search(pattern, text, re.MULTILINE)
        if artifact:
            line = text.count("\n", 0, artifact.start()) + 1
            return Problem((), message, f"{file}:{line}")
    return None


def _explain_syntax_error(error: yaml.YAMLError, text: str, file: str) -> Problem:
    """Reword PyYAML's error so that it says what to change."""
    mark = getattr(error, "problem_mark", None)
    if mark is None:
        line = text.encode().count(b"\n", 0, getattr(error, "position", 0)) + 1
        return Problem((), "not valid YAML: it holds a control character.", f"{file}:{line}")
    cause = str(getattr(error, "problem", ""))
    lines = text.split("\n")
    source_line = lines[mark.line] if mark.line < len(lines) else ""
    if re.match(r" *\t", source_line):
        cause = "the line is indented with a tab. Use spaces"
    elif "mapping values are not allowed" in cause:
        cause = 'a value holds ": ", or the line is indented too far. Put such a value in quotes'
    elif "nesting depth" in cause:
        cause = f"it nests deeper than the limit of {MAX_DEPTH} levels"
    elif "cannot start any token" in cause:
        cause = "a value begins with a character that YAML reserves. Put it in quotes"
    return Problem((), f"not valid YAML: {cause}.", f"{file}:{mark.line + 1}")
