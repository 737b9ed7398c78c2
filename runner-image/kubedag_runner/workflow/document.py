"""One YAML document as plain data, whether it came from a file or from the API server."""

from dataclasses import dataclass, field
from typing import Any

from kubedag_runner.workflow.problems import FieldPath

MAX_DEPTH = 64


@dataclass(slots=True)
class Document:
    data: Any = None
    lines: dict[FieldPath, int] = field(default_factory=dict)

    def line(self, path: FieldPath) -> int:
        """The line of a field, or of the nearest field around it."""
        while path and path not in self.lines:
            path = path[:-1]
        return self.lines.get(path, 1)


def depth_of(value: Any) -> int:
    depth, level = 0, [value]
    while level := [item for item in level if isinstance(item, dict | list)]:
        depth += 1
        level = [x for item in level for x in (item.values() if isinstance(item, dict) else item)]
    return depth
