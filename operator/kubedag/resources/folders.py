"""Which files of a folder of Dagu workflows are workflows."""

import posixpath
import re
from collections.abc import Collection
from difflib import get_close_matches
from typing import Literal

from kubedag_runner.names import is_file_name
from kubedag_runner.workflow.parsing import parse
from kubedag_runner.workflow.problems import Invalid

_MANIFEST = "dagu-action.yaml"
_DAGUS_OWN = ("wiki", "skills", "base.yaml")


def candidates(paths: Collection[str]) -> list[str]:
    """The YAML files that are not hidden, not Dagu's own, and not part of an action."""
    actions = tuple(
        path.removesuffix(_MANIFEST) for path in paths if posixpath.basename(path) == _MANIFEST
    )
    return sorted(
        path
        for path in paths
        if is_file_name(path)
        and not re.search(r"(^|/)\.", path)
        and path.partition("/")[0] not in _DAGUS_OWN
        and not path.startswith(actions)
    )


def kind_of(text: str) -> Literal["workflow", "data", "unreadable"]:
    """YAML without `steps`, or a near miss of that word, is data for the steps."""
    try:
        documents = parse(text.removeprefix("\ufeff"), "")
    except Invalid:
        return "workflow" if re.search(r"^steps *:", text, re.MULTILINE) else "unreadable"
    first = documents[0].data if documents else None
    if not isinstance(first, dict):
        return "data"
    has_steps = get_close_matches("steps", list(map(str, first)), cutoff=0.75)
    return (
        "workflow"
        if (first.get("kind") == "DAG" if "apiVersion" in first else has_steps)
        else "data"
    )
