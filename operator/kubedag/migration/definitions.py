"""Dagu's workflow files as DAG resources."""

from dataclasses import dataclass
from pathlib import Path

from kubedag.migration.home import Home, Report
from kubedag.resources.base import Manifest
from kubedag.resources.conversion import to_resource
from kubedag.resources.folders import candidates, kind_of
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.files import MAX_FILE_SIZE, load_file
from kubedag_runner.names import resource_name, without_suffix
from kubedag_runner.system.files import read_text, walk

_MOST_LISTED = 20


@dataclass(frozen=True, slots=True)
class MovedDAG:
    file: str
    """From the folder of DAGs."""
    text: str
    resource: Manifest

    @property
    def name(self) -> str:
        return str(self.resource["metadata"]["name"])

    @property
    def old_names(self) -> set[str]:
        path = without_suffix(self.file)
        return {path, Path(path).name, path.replace("/", "-")}


def read_dags(home: Home, namespace: str, report: Report) -> list[MovedDAG]:
    paths = list(walk(home.dags, lambda path: path.name == ".git")) if home.dags.is_dir() else []
    report.notes.append(f"The DAGs are read from {home.dags}, and the rest from {home.data}.")
    report.left += [
        f"{path}: is a link to a folder, or to nothing, and is not followed."
        for path in paths
        if path.is_symlink() and not path.is_file()
    ]
    files = {str(path.relative_to(home.dags)) for path in paths if path.is_file()}
    moved: dict[str, MovedDAG] = {}
    # Of two files with one name, the one nearer the top is the one that Dagu calls by it.
    for file in sorted(
        candidates(files), key=lambda file: (file.count("/"), resource_name(file) not in file)
    ):
        with report.item(home.dags / file):
            text = read_text(home.dags / file, MAX_FILE_SIZE)
            if kind_of(text) == "data":
                continue
            files.discard(file)
            if first := moved.get(name := resource_name(file)):
                raise KubedagError(
                    f'it and {first.file} would both be the DAG "{name}". Rename one.'
                )
            notes: list[str] = []
            resource = to_resource(load_file(home.dags / file, None)[0], namespace, notes)
            report.notes += [f"{name}: {note}" for note in notes]
            moved[name] = MovedDAG(file, text, resource)
    suspended = set(home.suspended)
    for dag in moved.values():
        files -= {
            str(Path(dag.file).parent / name) for name in dag.resource["spec"].get("files", ())
        }
        if suspended & {*dag.old_names, *(name.replace(" ", "-") for name in dag.old_names)}:
            dag.resource["spec"]["suspend"] = True
    if unused := sorted(files):
        more = f" and {len(unused) - _MOST_LISTED} more" if unused[_MOST_LISTED:] else ""
        report.left.append(
            f"{', '.join(unused[:_MOST_LISTED])}{more} in {home.dags}: no DAG that moves names "
            "them. "
            "Add what a run needs to its `files`, or use git sync."
        )
    return list(moved.values())


def new_names(dags: list[MovedDAG]) -> dict[str, str]:
    """By the names that Dagu's records use. A file's name wins over another workflow's `name`."""
    inner = {
        str(dag.resource["spec"].get("name")): dag.name
        for dag in dags
        if "name" in dag.resource["spec"]
    }
    return inner | {old: dag.name for dag in dags for old in dag.old_names}
