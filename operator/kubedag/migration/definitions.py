"""Converts a Dagu installation's workflow files to DAG resources."""

from dataclasses import dataclass
from pathlib import Path

from kubedag.migration.home import DaguHome, MigrationReport
from kubedag.resources.base import Manifest
from kubedag.resources.conversion import to_resource
from kubedag.resources.workflow_discovery import classify_yaml, find_workflow_candidates
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.files import MAX_FILE_BYTES, load_file
from kubedag_runner.names import strip_yaml_suffix, to_resource_name
from kubedag_runner.system.files import read_text, walk

_MAX_LISTED_FILES = 20


@dataclass(frozen=True, slots=True)
class MigratedDAG:
    """Holds one of Dagu's workflow files, and the resource that it becomes."""

    file: str
    """The path, relative to Dagu's folder of DAGs."""
    text: str
    resource: Manifest

    @property
    def name(self) -> str:
        return str(self.resource["metadata"]["name"])

    @property
    def old_names(self) -> set[str]:
        """The names under which Dagu's records may refer to this file."""
        path = strip_yaml_suffix(self.file)
        return {path, Path(path).name, path.replace("/", "-")}


def read_dags(home: DaguHome, namespace: str, report: MigrationReport) -> list[MigratedDAG]:
    """Convert every workflow file, and report the files that are left behind."""
    report.notes.append(f"The DAGs are read from {home.dags}, and the rest from {home.data}.")
    files = _list_files(home.dags, report)
    unused_files = set(files)
    dags: dict[str, MigratedDAG] = {}
    for file in sorted(find_workflow_candidates(files), key=_precedence):
        path = home.dags / file
        with report.record_errors(path):
            text = read_text(path, MAX_FILE_BYTES)
            if classify_yaml(text) == "data":
                continue
            unused_files.discard(file)
            name = to_resource_name(file)
            if name in dags:
                raise KubedagError(
                    f'it and {dags[name].file} would both be the DAG "{name}". Rename one.'
                )
            notes: list[str] = []
            resource = to_resource(load_file(path, shared=None)[0], namespace, notes)
            report.notes += [f"{name}: {note}" for note in notes]
            dags[name] = MigratedDAG(file, text, resource)
    suspended_names = set(home.suspended_names)
    for dag in dags.values():
        unused_files -= _list_inline_files(dag)
        if _is_suspended(dag, suspended_names):
            dag.resource["spec"]["suspend"] = True
    if unused_files:
        report.not_migrated.append(_describe_unused_files(sorted(unused_files), home.dags))
    return list(dags.values())


def _list_files(folder: Path, report: MigrationReport) -> set[str]:
    """Return the relative path of each file below a folder, and report the links not followed."""
    if not folder.is_dir():
        return set()
    files = set()
    for path in walk(folder, exclude=lambda path: path.name == ".git"):
        if path.is_file():
            files.add(str(path.relative_to(folder)))
        elif path.is_symlink():
            report.not_migrated.append(
                f"{path}: is a link to a folder, or to nothing, and is not followed."
            )
    return files


def _precedence(file: str) -> tuple[int, bool]:
    """Sort first the file that should keep a name that two files would have.

    That is the one nearest to the top, which Dagu calls by that name, and then one whose own name
    needs no change.
    """
    needs_renaming = to_resource_name(file) not in file
    return file.count("/"), needs_renaming


def _list_inline_files(dag: MigratedDAG) -> set[str]:
    folder = Path(dag.file).parent
    return {str(folder / name) for name in dag.resource["spec"].get("files", ())}


def _is_suspended(dag: MigratedDAG, suspended_names: set[str]) -> bool:
    hyphenated = {name.replace(" ", "-") for name in dag.old_names}
    return not suspended_names.isdisjoint(dag.old_names | hyphenated)


def _describe_unused_files(files: list[str], folder: Path) -> str:
    listed = ", ".join(files[:_MAX_LISTED_FILES])
    if len(files) > _MAX_LISTED_FILES:
        listed += f" and {len(files) - _MAX_LISTED_FILES} more"
    return (
        f"{listed} in {folder}: no DAG that moves names them. "
        "Add what a run needs to its `files`, or use git sync."
    )


def map_dag_names(dags: list[MigratedDAG]) -> dict[str, str]:
    """Map each name that Dagu's records use to the name of the DAG resource.

    A file's name takes precedence over another workflow's `name` field.
    """
    names = {}
    for dag in dags:
        if "name" in dag.resource["spec"]:
            names[str(dag.resource["spec"]["name"])] = dag.name
    for dag in dags:
        names |= dict.fromkeys(dag.old_names, dag.name)
    return names
