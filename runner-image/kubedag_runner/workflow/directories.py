"""Chooses the working directory of a run and of a step, by docs/working-directories.md."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from kubedag_runner.errors import KubedagError
from kubedag_runner.values.references import (
    describe_missing_value,
    expand,
    find_variable_references,
)
from kubedag_runner.values.scope import Scope

DAG_DIRECTORY_MODE = 0o755
STEP_DIRECTORY_MODE = 0o750


@dataclass(frozen=True, slots=True)
class Directory:
    """Holds a working directory and the rule that chose it, which `kubedag dry` prints."""

    path: Path
    rule: str


@dataclass(frozen=True, slots=True)
class DirectoryCandidates:
    """Holds the settings that can decide a DAG's directory, from the highest precedence down."""

    own: str
    inherited: Directory | None
    base_config: str
    namespace_default: str
    file_directory: Path | None


def choose_dag_directory(
    candidates: DirectoryCandidates, scope: Scope, process_env: Mapping[str, str]
) -> Directory:
    """Choose a DAG's directory from the first candidate that is set."""
    default = _default_directory(candidates.file_directory, process_env)

    def resolve_setting(text: str, rule: str) -> Directory:
        return Directory(resolve(text, default.path, scope, process_env), rule)

    if candidates.own:
        return resolve_setting(candidates.own, "the DAG's working_dir")
    if candidates.inherited:
        return candidates.inherited
    if candidates.base_config:
        return resolve_setting(candidates.base_config, "the base config's working_dir")
    if candidates.namespace_default:
        return resolve_setting(candidates.namespace_default, "the namespace's defaults.workingDir")
    return default


def choose_step_directory(
    working_dir: str, dag_directory: Directory, scope: Scope, process_env: Mapping[str, str]
) -> Directory:
    """Choose a step's directory: its own `working_dir`, relative to the DAG's, or the DAG's."""
    if not working_dir.strip():
        return dag_directory
    path = resolve(working_dir, dag_directory.path, scope, process_env)
    return Directory(path, "the step's working_dir")


def choose_remote_directory(working_dir: str, scope: Scope) -> Directory:
    """Choose the directory of a step that runs over SSH.

    Only the step's own `working_dir` counts, and the remote host resolves it.
    """
    if not working_dir.strip():
        return Directory(Path("~"), "the home directory on the host")
    path = Path(expand(working_dir.strip(), scope))
    return Directory(path, "the step's working_dir, on the host")


def resolve(text: str, base: Path, scope: Scope, process_env: Mapping[str, str]) -> Path:
    """Expand the variables in a path, and make it absolute.

    The workflow's variables take precedence over those of the runner's process.
    """
    for name, written in find_variable_references(text):
        is_variable = written in (f"${name}", f"${{{name}}}")
        if is_variable and name not in scope.env and name not in process_env:
            scope.warn(describe_missing_value(written))
    return join(base, expand(text.strip(), scope, process_env), process_env)


def join(base: Path, path: str, process_env: Mapping[str, str]) -> Path:
    """Expand `~` in a path, and join the path to `base` if it is relative."""
    if "\0" in path:
        raise KubedagError("A path cannot hold a NUL character.")
    if path == "~" or path.startswith("~/"):
        path = _home_directory(process_env) + path[1:]
    return Path(os.path.normpath(os.path.join(base, os.path.expanduser(path))))


def _default_directory(file_directory: Path | None, process_env: Mapping[str, str]) -> Directory:
    """Return the directory that applies when none is set. Relative settings start from it."""
    if file_directory:
        return Directory(file_directory, "the DAG file's directory")
    try:
        return Directory(Path.cwd(), "the current directory")
    except OSError:
        return Directory(Path(_home_directory(process_env)), "the home directory")


def _home_directory(process_env: Mapping[str, str]) -> str:
    return process_env.get("HOME") or os.path.expanduser("~")
