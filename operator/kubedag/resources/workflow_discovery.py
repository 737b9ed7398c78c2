"""Decides which files in a folder of Dagu workflows are workflows."""

import posixpath
import re
from collections.abc import Collection
from difflib import get_close_matches
from typing import Literal

from kubedag_runner.names import has_yaml_suffix
from kubedag_runner.workflow.packages import MANIFEST_FILE
from kubedag_runner.workflow.parsing import parse_yaml
from kubedag_runner.workflow.problems import InvalidWorkflowError

# Dagu keeps these in its folder of DAGs, and they are not workflows.
_RESERVED_BY_DAGU = ("wiki", "skills", "base.yaml")


def find_workflow_candidates(paths: Collection[str]) -> list[str]:
    """Return the YAML files that are not hidden, reserved by Dagu, or part of an action package."""
    package_folders = tuple(
        path.removesuffix(MANIFEST_FILE)
        for path in paths
        if posixpath.basename(path) == MANIFEST_FILE
    )

    def is_candidate(path: str) -> bool:
        segments = path.split("/")
        is_hidden = any(segment.startswith(".") for segment in segments)
        is_reserved = segments[0] in _RESERVED_BY_DAGU
        is_in_package = path.startswith(package_folders)
        return has_yaml_suffix(path) and not (is_hidden or is_reserved or is_in_package)

    return sorted(filter(is_candidate, paths))


def classify_yaml(text: str) -> Literal["workflow", "data", "unreadable"]:
    """Classify YAML text. Without `steps`, or a likely typo of it, it is data for the steps."""
    try:
        documents = parse_yaml(text.removeprefix("\ufeff"), "")
    except InvalidWorkflowError:
        return "workflow" if re.search(r"^steps *:", text, re.MULTILINE) else "unreadable"
    first = documents[0].data if documents else None
    if not isinstance(first, dict):
        return "data"
    if "apiVersion" in first:
        is_workflow = first.get("kind") == "DAG"
    else:
        is_workflow = bool(get_close_matches("steps", list(map(str, first)), cutoff=0.75))
    return "workflow" if is_workflow else "data"
