"""Warns of fields without an effect in the action packages that lie beside a DAG."""

import posixpath
from collections.abc import Iterator
from pathlib import Path

from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import Definition
from kubedag_runner.loading.files import MAX_FILE_BYTES, load_text
from kubedag_runner.system.files import read_text
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow.ineffective import Role, find_fields_outside_role
from kubedag_runner.workflow.packages import MANIFEST_FILE
from kubedag_runner.workflow.parsing import parse_yaml


def find_package_warnings(definition: Definition, folder: str) -> Iterator[str]:
    """Yield the warnings for one package. One that cannot be read here is left to the run."""
    try:
        manifests = parse_yaml(_read(definition, folder, MANIFEST_FILE), MANIFEST_FILE)
        manifest = manifests[0].data if manifests else None
        if not isinstance(manifest, dict):
            return
        file = as_text(manifest.get("dag"))
        package = load_text(_read(definition, folder, file), file, Path(folder), shared=None)[0]
    except KubedagError:
        return
    for problem in find_fields_outside_role(package.main, Role.ACTION):
        yield f"{posixpath.join(folder, file)}: {problem}"


def _read(definition: Definition, folder: str, file: str) -> str:
    path = posixpath.normpath(posixpath.join(folder, file))
    directory = definition.source.directory
    if directory is None:
        return definition.files.get(path, "")
    return read_text(Path(directory, path), MAX_FILE_BYTES)
