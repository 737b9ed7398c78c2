"""Chooses the directory of a run and of a step. docs/working-directories.md gives the rules."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from kubedag_runner.errors import KubedagError
from kubedag_runner.values.references import expand
from kubedag_runner.values.scope import Scope

DAG_MODE = 0o755
STEP_MODE = 0o750


@dataclass(frozen=True, slots=True)
class Directory:
    path: Path
    rule: str
    """Which rule chose it, for `kubedag dry`."""


@dataclass(frozen=True, slots=True)
class Candidates:
    """What can decide a DAG's directory, strongest first."""

    own: str
    inherited: Directory | None
    base_config: str
    namespace_default: str
    file_directory: Path | None


def for_dag(candidates: Candidates, scope: Scope, process: Mapping[str, str]) -> Directory:
    anchor = _anchor(candidates.file_directory, process)
    if candidates.own:
        return Directory(
            resolve(candidates.own, anchor.path, scope, process), "the DAG's working_dir"
        )
    if candidates.inherited:
        return candidates.inherited
    for text, rule in (
        (candidates.base_config, "the base config's working_dir"),
        (candidates.namespace_default, "the namespace's defaults.workingDir"),
    ):
        if text:
            return Directory(resolve(text, anchor.path, scope, process), rule)
    return anchor


def for_step(text: str, dag: Directory, scope: Scope, process: Mapping[str, str]) -> Directory:
    if not text.strip():
        return dag
    return Directory(resolve(text, dag.path, scope, process), "the step's working_dir")


def on_host(text: str, scope: Scope) -> Directory:
    """Over SSH only the step's own counts, and nothing is resolved here."""
    if not text.strip():
        return Directory(Path("~"), "the home directory on the host")
    return Directory(Path(expand(text.strip(), scope)), "the step's working_dir, on the host")


def resolve(text: str, start: Path, scope: Scope, process: Mapping[str, str]) -> Path:
    """Expand variables, the workflow's before the process's, then `~`. The rest is relative."""
    return join(start, expand(text.strip(), scope, process), process)


def join(start: Path, path: str, process: Mapping[str, str]) -> Path:
    if "\0" in path:
        raise KubedagError("A path cannot hold a NUL character.")
    if path == "~" or path.startswith("~/"):
        path = _home(process) + path[1:]
    return Path(os.path.normpath(os.path.join(start, os.path.expanduser(path))))


def _anchor(file_directory: Path | None, process: Mapping[str, str]) -> Directory:
    if file_directory:
        return Directory(file_directory, "the DAG file's directory")
    try:
        return Directory(Path.cwd(), "the current directory")
    except OSError:
        return Directory(Path(_home(process)), "the home directory")


def _home(process: Mapping[str, str]) -> str:
    return process.get("HOME") or os.path.expanduser("~")
