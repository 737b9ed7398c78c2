"""Changes the data in a YAML text, and leaves its comments and its layout alone.

A round-trip library prints the whole file again in its own indentation. This replaces only the
characters of what differs, and parses the result again before trusting it.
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

from kubedag.resources.yaml_writer import to_yaml
from kubedag_runner.workflow.parsing import parse_yaml
from kubedag_runner.workflow.problems import InvalidWorkflowError

# How deep the edits reach, in the order tried. Where a fine edit goes wrong, as it can at an
# anchor, the next try rewrites a larger part.
_EDIT_DEPTHS = (50, 4, 3, 2, 1)
_BYTE_ORDER_MARK = "\ufeff"


class _Edit(NamedTuple):
    """Replaces the characters from `start` up to `end` with `text`."""

    start: int
    end: int
    text: str


class _NodeLoader(yaml.BaseLoader):
    """Composes nodes, and gives an alias its own position in place of its anchor's."""

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):
            event = self.get_event()  # type: ignore[no-untyped-call]
            return ScalarNode("alias", "", event.start_mark, event.end_mark)
        return super().compose_node(parent, index)


def parse_documents(text: str) -> list[Any]:
    """Return the data of each document in the text, or raise if it is not valid YAML."""
    return [document.data for document in parse_yaml(text, "")]


def json_equal(left: Any, right: Any) -> bool:
    """Compare two JSON values. Unlike `==`, this tells `true` from 1."""
    if isinstance(left, dict) and isinstance(right, dict):
        return left.keys() == right.keys() and all(
            json_equal(left[key], right[key]) for key in left
        )
    if isinstance(left, list) and isinstance(right, list):
        return len(left) == len(right) and all(map(json_equal, left, right))
    return bool(left == right) and isinstance(left, bool) == isinstance(right, bool)


def edit_yaml(text: str, documents: list[Any]) -> str:
    """Return a text that holds these documents, and is as close to the given one as possible."""
    with suppress(InvalidWorkflowError, yaml.YAMLError):
        edited = _edit_in_place(text, documents)
        if edited is not None:
            return edited
    return "---\n".join(map(to_yaml, documents))


def _edit_in_place(text: str, new_documents: list[Any]) -> str | None:
    """Return the edited text, or None if no set of edits gives the new documents."""
    old_documents = parse_documents(text)
    if json_equal(old_documents, new_documents):
        return text
    byte_order_mark = _BYTE_ORDER_MARK if text.startswith(_BYTE_ORDER_MARK) else ""
    newline = "\r\n" if "\r\n" in text else "\n"
    normalized = text.removeprefix(byte_order_mark).replace("\r\n", "\n").removesuffix("\n") + "\n"
    nodes = list(yaml.compose_all(normalized, _NodeLoader))
    if not nodes:
        return None
    differ = _Differ(_SourceText(normalized))
    for depth in _EDIT_DEPTHS:
        edits = list(differ.diff_documents(nodes, old_documents, new_documents, depth))
        edited = _apply_edits(normalized, edits)
        with suppress(InvalidWorkflowError):
            if json_equal(parse_documents(edited), new_documents):
                return byte_order_mark + edited.replace("\n", newline)
    return None


def _apply_edits(text: str, edits: list[_Edit]) -> str:
    """Apply the edits from the end backwards, so that each one's offsets are still valid."""
    in_order = sorted(edits, key=lambda edit: (edit.start, edit.end))
    for edit in reversed(in_order):
        text = text[: edit.start] + edit.text + text[edit.end :]
    return text


class _SourceText:
    """Finds offsets in a YAML text."""

    def __init__(self, text: str) -> None:
        self.text = text

    def line_start(self, offset: int) -> int:
        return self.text.rfind("\n", 0, offset) + 1

    def line_end(self, offset: int) -> int:
        """Return the offset just after the line break that follows an offset."""
        line_break = self.text.find("\n", offset)
        return len(self.text) if line_break < 0 else line_break + 1

    def is_first_on_line(self, offset: int) -> bool:
        return not self.text[self.line_start(offset) : offset].strip()

    def node_end(self, node: Node) -> int:
        """Return where a node's last value ends.

        A block's own end mark lies after the comments and the empty lines that follow it.
        """
        while _is_block(node):
            node = node.value[-1][1] if isinstance(node, MappingNode) else node.value[-1]
        start = node.start_mark.index
        return int(start + len(self.text[start : node.end_mark.index].rstrip()))

    def line_after(self, node: Node) -> int:
        """Return the start of the line after a node's last value."""
        return self.line_end(self.node_end(node))

    def comments_start(self, offset: int) -> int:
        """Return the start of an offset's line, or of the comment lines directly above it."""
        start = self.line_start(offset)
        while start > 0:
            previous_start = self.line_start(start - 1)
            if not self.text[previous_start:start].lstrip(" ").startswith("#"):
                break
            start = previous_start
        return start

    def dash_before(self, item: Node) -> int:
        """Return the offset of a list item's dash, which may be on an earlier line."""
        offset = item.start_mark.index
        while True:
            start = self.line_start(offset)
            dashes = re.match(r"[ -]*-(?=\s|$)", self.text[start:offset])
            if dashes:
                return start + dashes.end() - 1
            if start == 0:
                return 0
            offset = start - 1


class _Differ:
    """Compares a node's old data with new data, and returns the edits to its text.

    `depth` is the number of levels that may still be edited in part. Below that, a value that has
    changed is rewritten whole.
    """

    def __init__(self, source: _SourceText) -> None:
        self._source = source

    def diff_documents(
        self, nodes: list[Node], old: list[Any], new: list[Any], depth: int
    ) -> Iterator[_Edit]:
        """Edit each document in place, then append the new ones or cut off the extra ones."""
        for node, old_data, new_data in zip(nodes, old, new, strict=False):
            edits = self._diff_node(node, old_data, new_data, depth, in_flow=False)
            if edits is None:
                edits = [self._replace_node(node, to_yaml(new_data)[:-1])]
            yield from edits
        text_end = len(self._source.text)
        if len(new) > len(nodes):
            added = [f"---\n{to_yaml(document)}" for document in new[len(nodes) :]]
            yield _Edit(text_end, text_end, "".join(added))
        elif len(new) < len(nodes):
            last_kept = nodes[len(new) - 1]
            yield _Edit(self._source.line_after(last_kept), text_end, "")

    def _diff_node(
        self, node: Node, old: Any, new: Any, depth: int, in_flow: bool
    ) -> list[_Edit] | None:
        """Return the edits within a node, or None if the entry that holds it must be rewritten."""
        if json_equal(old, new):
            return []
        if depth <= 0:
            return None
        is_same_collection_type = type(old) is type(new) and not isinstance(node, ScalarNode)
        if is_same_collection_type and new:
            edits = self._diff_collection(node, old, new, depth - 1)
            if edits is not None:
                return edits
        is_empty = node.start_mark.index == self._source.node_end(node)
        if _is_block(node) or is_empty:
            return None
        text = _format_on_one_line(new, node, in_flow)
        return None if text is None else [self._replace_node(node, text)]

    def _diff_collection(self, node: Node, old: Any, new: Any, depth: int) -> list[_Edit] | None:
        if not _is_block(node):
            return self._diff_flow_collection(node, old, new, depth)
        if isinstance(node, MappingNode):
            return list(self._diff_block_mapping(node, old, new, depth))
        return list(self._diff_block_sequence(node, old, new, depth))

    def _diff_flow_collection(
        self, node: Node, old: Any, new: Any, depth: int
    ) -> list[_Edit] | None:
        """Edit the values in `{...}` or `[...]`, or return None if its keys or length change."""
        if isinstance(node, MappingNode):
            children = {key.value: value for key, value in node.value}
            has_same_shape = children.keys() == old.keys() == new.keys()
        else:
            children = dict(enumerate(node.value))
            has_same_shape = len(old) == len(new)
        if not has_same_shape:
            return None
        edits = []
        for key, child in children.items():
            child_edits = self._diff_node(child, old[key], new[key], depth, in_flow=True)
            if child_edits is None:
                child_edits = [self._replace_node(child, _format_flow(new[key]))]
            edits += child_edits
        return edits

    def _diff_block_mapping(self, node: Node, old: Any, new: Any, depth: int) -> Iterator[_Edit]:
        first_key = node.value[0][0]
        column = first_key.start_mark.column
        # In `- key: value` the first key shares its line with a dash. If that key is removed, the
        # next one takes its place.
        follows_dash = not self._source.is_first_on_line(first_key.start_mark.index)
        for key, value in node.value:
            name = key.value
            start = key.start_mark.index
            end = self._source.node_end(value)
            if name in old and name not in new:
                yield self._remove_entry(start, end, follows_dash)
                continue
            follows_dash = False
            if name not in old:
                continue  # It is a merge key, `<<`.
            edits = self._diff_node(value, old[name], new[name], depth, in_flow=False)
            if edits is None:
                edits = [self._replace_entry(start, end, {name: new[name]}, column)]
            yield from edits
        added = _find_added_entries(node, old, new)
        if added:
            offset = self._find_insertion_point(node, column)
            yield _Edit(offset, offset, _format_block(added, column))

    def _find_insertion_point(self, mapping: Node, column: int) -> int:
        """Return where new keys go: at the mapping's end, but above a final `steps`."""
        last_key = mapping.value[-1][0]
        if last_key.value == "steps":
            if len(mapping.value) > 1:
                previous_value = mapping.value[-2][1]
                return self._source.line_after(previous_value)
            if self._source.is_first_on_line(last_key.start_mark.index):
                return int(last_key.start_mark.index - column)
        return self._source.line_after(mapping)

    def _diff_block_sequence(self, node: Node, old: Any, new: Any, depth: int) -> Iterator[_Edit]:
        source = self._source
        items = node.value
        dashes = [source.dash_before(item) for item in items]
        starts = [source.comments_start(dash) for dash in dashes]
        column = dashes[0] - source.line_start(dashes[0])
        old_ids = [_identify_item(item) for item in old]
        new_ids = [_identify_item(item) for item in new]

        def format_new_item(new_index: int) -> str:
            """Return an item's text. One that has only moved keeps its own, with its comments."""
            for index, old_item in enumerate(old):
                if json_equal(old_item, new[new_index]) and source.is_first_on_line(dashes[index]):
                    return source.text[starts[index] : source.line_after(items[index])]
            return _format_block([new[new_index]], column)

        def diff_item(old_index: int, new_index: int | None) -> list[_Edit]:
            dash = dashes[old_index]
            end = source.node_end(items[old_index])
            if new_index is None:
                if source.is_first_on_line(dash):
                    return [_Edit(starts[old_index], source.line_end(end), "")]
                return [self._remove_entry(dash, end, follows_dash=True)]
            new_id = new_ids[new_index]
            has_moved_here = new_id != old_ids[old_index] and new_id in old_ids
            if has_moved_here:
                return [_Edit(starts[old_index], source.line_end(end), format_new_item(new_index))]
            new_item = new[new_index]
            edits = self._diff_node(
                items[old_index], old[old_index], new_item, depth, in_flow=False
            )
            return [self._replace_entry(dash, end, [new_item], column)] if edits is None else edits

        matcher = SequenceMatcher(None, old_ids, new_ids, autojunk=False)
        for _, old_start, old_stop, new_start, new_stop in matcher.get_opcodes():
            pairs = zip_longest(range(old_start, old_stop), range(new_start, new_stop))
            for old_index, new_index in pairs:
                if old_index is None:
                    offset = source.line_after(items[old_stop - 1]) if old_stop else starts[0]
                    yield _Edit(offset, offset, format_new_item(new_index))
                else:
                    yield from diff_item(old_index, new_index)

    def _replace_node(self, node: Node, text: str) -> _Edit:
        return _Edit(node.start_mark.index, self._source.node_end(node), text)

    def _remove_entry(self, start: int, end: int, follows_dash: bool) -> _Edit:
        """Remove an entry's lines. After a dash, keep the dash and pull the next entry up to it."""
        next_line = self._source.line_end(end)
        if not follows_dash:
            return _Edit(self._source.line_start(start), next_line, "")
        rest = self._source.text[next_line:]
        indent = len(rest) - len(rest.lstrip(" "))
        return _Edit(start, next_line + indent, "")

    def _replace_entry(self, start: int, end: int, entry: Any, column: int) -> _Edit:
        """Rewrite an entry whole. A comment after its last line ends its new first line."""
        first_line, _, other_lines = _format_block(entry, column)[column:].partition("\n")
        line_end = self._source.line_end(end)
        comment_and_line_break = self._source.text[end:line_end]
        return _Edit(start, line_end, first_line + comment_and_line_break + other_lines)


def _is_block(node: Node) -> bool:
    return isinstance(node, MappingNode | SequenceNode) and not node.flow_style


def _find_added_entries(mapping: Node, old: Any, new: Any) -> dict[str, Any]:
    """Return the new entries that the mapping neither has a key for nor inherits through `<<`."""
    written_keys = {key.value for key, _ in mapping.value}
    added = {}
    for name, value in new.items():
        if name in written_keys:
            continue
        is_inherited = name in old and json_equal(old[name], value)
        if not is_inherited:
            added[name] = value
    return added


def _identify_item(item: Any) -> str:
    """Identify a list item by its id or name, so that an edited step is still the same step."""
    name = (item.get("id") or item.get("name")) if isinstance(item, dict) else None
    return json.dumps(name or item, sort_keys=True, default=str)


def _format_on_one_line(value: Any, node: Node, in_flow: bool) -> str | None:
    """Format a value in the quoting style of the node it replaces, or None if it needs a block."""
    is_filled_collection = isinstance(value, dict | list) and len(value) > 0
    if is_filled_collection and not getattr(node, "flow_style", False):
        return None
    if isinstance(value, str) and "\n" in value and not in_flow:
        return None
    quote = getattr(node, "style", None)
    if quote == "'" and isinstance(value, str) and value.isprintable():
        return "'" + value.replace("'", "''") + "'"
    if quote == '"':
        return json.dumps(value, ensure_ascii=False)
    return _format_flow(value, in_flow)


def _format_flow(value: Any, in_flow: bool = True) -> str:
    """Format a value on one line. `in_flow` says that it stands inside `{...}` or `[...]`."""
    if isinstance(value, list):
        return "[" + ", ".join(map(_format_flow, value)) + "]"
    if isinstance(value, dict):
        entries = [f"{_format_flow(key)}: {_format_flow(item)}" for key, item in value.items()]
        return "{" + ", ".join(entries) + "}"
    text = to_yaml([value]).removeprefix("- ").removesuffix("\n")
    is_unquoted = text[0] not in "'\""
    breaks_flow = in_flow and is_unquoted and re.search(r"[][{},?]", text)
    if "\n" in text or breaks_flow:
        return json.dumps(value, ensure_ascii=False)
    return text


def _format_block(data: Any, column: int) -> str:
    """Format data as block-style YAML that is indented to a column."""
    indent = " " * column
    lines = to_yaml(data).split("\n")[:-1]
    return "".join(f"{indent}{line}\n" if line else "\n" for line in lines)
