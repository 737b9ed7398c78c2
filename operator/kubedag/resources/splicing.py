"""Changes what a YAML text says, and leaves its comments and its layout alone.

A round-trip library prints the whole file again in its own indentation. This replaces only the
characters of what differs, and reads the result again before trusting it.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from difflib import SequenceMatcher
from itertools import zip_longest
from typing import Any, NamedTuple

import yaml
from yaml import MappingNode, Node, ScalarNode, SequenceNode

from kubedag.resources.manifests import to_yaml
from kubedag_runner.workflow.parsing import parse
from kubedag_runner.workflow.problems import Invalid

_DEPTHS = (50, 4, 3, 2, 1)
"""Where a fine edit goes wrong, as it can at an anchor, a larger part is written anew."""


class _Edit(NamedTuple):
    start: int
    end: int
    text: str


class _Loader(yaml.BaseLoader):
    def compose_node(self, parent: Any, index: Any) -> Any:
        """An alias is a place of its own, and not its anchor's."""
        if self.check_event(yaml.AliasEvent):
            event = self.get_event()  # type: ignore[no-untyped-call]
            return ScalarNode("alias", "", event.start_mark, event.end_mark)
        return super().compose_node(parent, index)


def documents_in(text: str) -> list[Any]:
    """Raises Invalid."""
    return [document.data for document in parse(text, "")]


def is_same(one: Any, other: Any) -> bool:
    """Python takes True for 1."""
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(is_same(v, other[k]) for k, v in one.items())
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(is_same, one, other))
    return bool(one == other) and isinstance(one, bool) == isinstance(other, bool)


def splice(text: str, wanted: list[Any]) -> str:
    """A text with these documents, as near to the given one as can be."""
    with suppress(Invalid, yaml.YAMLError):
        if is_same(present := documents_in(text), wanted):
            return text
        mark, newline = "\ufeff" * text.startswith("\ufeff"), "\r\n" if "\r\n" in text else "\n"
        plain = text.removeprefix(mark).replace("\r\n", "\n").removesuffix("\n") + "\n"
        nodes = list(yaml.compose_all(plain, _Loader))
        for depth in _DEPTHS if nodes else ():
            result = plain
            for edit in sorted(
                _Splicer(plain).documents(nodes, present, wanted, depth), key=lambda e: e[:2]
            )[::-1]:
                result = result[: edit.start] + edit.text + result[edit.end :]
            with suppress(Invalid):
                if is_same(documents_in(result), wanted):
                    return mark + result.replace("\n", newline)
    return "---\n".join(map(to_yaml, wanted))


def _is_block(node: Node) -> bool:
    return isinstance(node, MappingNode | SequenceNode) and not node.flow_style


def _on_one_line(value: Any, node: Node, in_flow: bool) -> str | None:
    style = getattr(node, "style", None)
    if isinstance(value, dict | list) and value and not getattr(node, "flow_style", False):
        return None
    if isinstance(value, str) and "\n" in value and not in_flow:
        return None
    if isinstance(value, str) and style == "'" and value.isprintable():
        return "'" + value.replace("'", "''") + "'"
    return json.dumps(value, ensure_ascii=False) if style == '"' else _flow(value, in_flow)


def _flow(value: Any, in_flow: bool = True) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_flow, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_flow(k)}: {_flow(v)}' for k, v in value.items())}}}"
    text = to_yaml([value])[2:-1]
    is_unsafe = "\n" in text or (in_flow and text[0] not in "'\"" and re.search(r"[][{},?]", text))
    return json.dumps(value, ensure_ascii=False) if is_unsafe else text


class _Splicer:
    def __init__(self, text: str) -> None:
        self._text = text

    def documents(
        self, nodes: list[Node], old: list[Any], new: list[Any], depth: int
    ) -> Iterator[_Edit]:
        for node, before, after in zip(nodes, old, new, strict=False):
            edits = self._inside(node, before, after, depth, in_flow=False)
            whole = _Edit(node.start_mark.index, self._end(node), to_yaml(after)[:-1])
            yield from [whole] if edits is None else edits
        end = len(self._text)
        if new[len(nodes) :]:
            yield _Edit(end, end, "".join(f"---\n{to_yaml(each)}" for each in new[len(nodes) :]))
        elif nodes[len(new) :]:
            yield _Edit(self._line_end(self._end(nodes[len(new) - 1])), end, "")

    def _inside(
        self, node: Node, old: Any, new: Any, depth: int, in_flow: bool
    ) -> list[_Edit] | None:
        """None where the entry that holds this node must be written anew."""
        if is_same(old, new):
            return []
        if depth <= 0:
            return None
        if new and type(old) is type(new) and not isinstance(node, ScalarNode):
            if _is_block(node):
                edit = self._mapping if isinstance(node, MappingNode) else self._sequence
                return list(edit(node, old, new, depth - 1))
            if (edits := self._flowing(node, old, new, depth - 1)) is not None:
                return edits
        start, end = node.start_mark.index, self._end(node)
        text = None if _is_block(node) or start == end else _on_one_line(new, node, in_flow)
        return None if text is None else [_Edit(start, end, text)]

    def _flowing(self, node: Node, old: Any, new: Any, depth: int) -> list[_Edit] | None:
        if isinstance(node, MappingNode):
            places = {key.value: value for key, value in node.value}
            has_same_places = places.keys() == old.keys() == new.keys()
        else:
            places, has_same_places = dict(enumerate(node.value)), len(old) == len(new)
        edits = []
        for place, child in places.items() if has_same_places else ():
            if (found := self._inside(child, old[place], new[place], depth, in_flow=True)) is None:
                found = [_Edit(child.start_mark.index, self._end(child), _flow(new[place]))]
            edits += found
        return edits if has_same_places else None

    def _mapping(self, node: Node, old: Any, new: Any, depth: int) -> Iterator[_Edit]:
        column, follows_dash = node.value[0][0].start_mark.column, True
        for key, value in node.value:
            start, end, name = key.start_mark.index, self._end(value), key.value
            follows_dash &= (
                name in old
                and name not in new
                and not self._begins_line(node.value[0][0].start_mark.index)
            )
            if name not in old:
                continue
            if name not in new:
                yield self._removal(start, end, follows_dash)
            elif (edits := self._inside(value, old[name], new[name], depth, in_flow=False)) is None:
                yield self._replacement(start, end, {name: new[name]}, column)
            else:
                yield from edits
        written = {key.value for key, _ in node.value}
        added = {
            k: v
            for k, v in new.items()
            if k not in written and not (k in old and is_same(old[k], v))
        }
        if added:
            last, before = node.value[-1][0], node.value[-2:-1]
            is_above = last.value == "steps" and (
                before or self._begins_line(last.start_mark.index)
            )
            place = self._line_end(self._end(node))
            if is_above:
                place = (
                    self._line_end(self._end(before[0][1]))
                    if before
                    else last.start_mark.index - column
                )
            yield _Edit(place, place, _indented(added, column))

    def _sequence(self, node: Node, old: Any, new: Any, depth: int) -> Iterator[_Edit]:
        items = node.value
        dashes = [self._dash_before(item) for item in items]
        column = dashes[0] - self._text.rfind("\n", 0, dashes[0]) - 1
        starts = [self._with_comments(dash) for dash in dashes]
        before, after = [*map(_identity, old)], [*map(_identity, new)]

        def written(item: Any) -> str:
            """One that has only moved keeps its own text."""
            same = next(
                (
                    i
                    for i, each in enumerate(old)
                    if is_same(each, item) and self._begins_line(dashes[i])
                ),
                None,
            )
            return (
                _indented([item], column)
                if same is None
                else self._text[starts[same] : self._line_end(self._end(items[same]))]
            )

        for _, first, last, new_first, new_last in SequenceMatcher(
            None, before, after, False
        ).get_opcodes():
            for index, other in zip_longest(range(first, last), range(new_first, new_last)):
                if index is None:
                    place = self._line_end(self._end(items[last - 1])) if last else starts[0]
                    yield _Edit(place, place, written(new[other]))
                    continue
                start, end = dashes[index], self._end(items[index])
                if other is None and not self._begins_line(start):
                    yield self._removal(start, end, follows_dash=True)
                elif other is None or (before[index] != after[other] and after[other] in before):
                    yield _Edit(
                        starts[index],
                        self._line_end(end),
                        "" if other is None else written(new[other]),
                    )
                elif (
                    edits := self._inside(
                        items[index], old[index], new[other], depth, in_flow=False
                    )
                ) is None:
                    yield self._replacement(start, end, [new[other]], column)
                else:
                    yield from edits

    def _with_comments(self, place: int) -> int:
        """The start of its line, or of the comments right above that."""
        start = self._text.rfind("\n", 0, place) + 1
        while start and self._text[
            (above := self._text.rfind("\n", 0, start - 1) + 1) : start
        ].lstrip(" ").startswith("#"):
            start = above
        return start

    def _dash_before(self, item: Node) -> int:
        place = item.start_mark.index
        while True:
            start = self._text.rfind("\n", 0, place) + 1
            if found := re.match(r"[ -]*-(?=\s|$)", self._text[start:place]):
                return start + found.end() - 1
            if not start:
                return 0
            place = start - 1

    def _removal(self, start: int, end: int, follows_dash: bool) -> _Edit:
        end = self._line_end(end)
        if follows_dash:
            return _Edit(start, len(self._text) - len(self._text[end:].lstrip(" ")), "")
        return _Edit(self._text.rfind("\n", 0, start) + 1, end, "")

    def _replacement(self, start: int, end: int, entry: Any, column: int) -> _Edit:
        """A comment at the end of the line stays there, or moves to the first line."""
        first, _, rest = _indented(entry, column)[column:].partition("\n")
        return _Edit(
            start, self._line_end(end), first + self._text[end : self._line_end(end)] + rest
        )

    def _begins_line(self, place: int) -> bool:
        return not self._text[self._text.rfind("\n", 0, place) + 1 : place].strip()

    def _line_end(self, place: int) -> int:
        return self._text.find("\n", place) + 1 or len(self._text)

    def _end(self, node: Node) -> int:
        """A block's own mark lies behind the comments and the empty lines that follow it."""
        while _is_block(node):
            node = node.value[-1][1] if isinstance(node, MappingNode) else node.value[-1]
        start = node.start_mark.index
        return int(start + len(self._text[start : node.end_mark.index].rstrip()))


def _identity(item: Any) -> str:
    """A step that was changed is still that step."""
    name = isinstance(item, dict) and (item.get("id") or item.get("name"))
    return json.dumps(name or item, sort_keys=True, default=str)


def _indented(entry: Any, column: int) -> str:
    return "".join(
        (" " * column + line if line else "") + "\n" for line in to_yaml(entry).split("\n")[:-1]
    )
