"""Holds one YAML document as plain data, whether it came from a file or the API server."""

from dataclasses import dataclass, field
from typing import Any

from kubedag_runner.workflow.problems import FieldPath

MAX_DEPTH = 64


@dataclass(slots=True)
class Document:
    """Holds a document's data and the line on which each field was written."""

    data: Any = None
    lines: dict[FieldPath, int] = field(default_factory=dict)

    def line(self, path: FieldPath) -> int:
        """Return the line of a field or, if it was not written, of its nearest parent."""
        while path and path not in self.lines:
            path = path[:-1]
        return self.lines.get(path, 1)


def nesting_depth(value: Any) -> int:
    """Return how deeply mappings and lists nest in a value.

    It does not recurse, so it is safe on input of any depth.
    """
    depth = 0
    level = [value]
    while True:
        collections = [item for item in level if isinstance(item, dict | list)]
        if not collections:
            return depth
        depth += 1
        level = []
        for collection in collections:
            level += collection.values() if isinstance(collection, dict) else collection
