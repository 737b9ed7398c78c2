"""Converts a Dagu file into DAG resources that give the same result on the cluster."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kubedag.resources.base import API_VERSION, Manifest
from kubedag.resources.inline_files import collect_files
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import Definition, DefinitionSource
from kubedag_runner.loading.files import load_by_name, load_file
from kubedag_runner.loading.requirements import find_called_dags
from kubedag_runner.names import to_resource_name

# Client-side apply copies the object into an annotation, and annotations may total 256 KiB.
_CLIENT_SIDE_APPLY_MAX_CHARS = 240 * 1024


@dataclass
class Conversion:
    """Collects the resources that are made from some files, and the messages for the user."""

    resources: list[Manifest] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    sources: dict[str, DefinitionSource] = field(default_factory=dict)
    """The source of each converted Dagu file, by its DAG's name."""
    paths: dict[str, Path] = field(default_factory=dict)
    """The Dagu files that the caller named, and not those that they call, by their DAGs' names."""


def convert_file(path: Path, namespace: str | None) -> Conversion:
    """Convert a Dagu file, and then the DAGs that it calls from the files beside it."""
    definition = load_file(path, shared=None)[0]
    if definition.source.directory is None:
        raise KubedagError(f"{path}: is a resource already.")
    conversion = Conversion()
    _add_with_sub_dags(conversion, definition, namespace)
    return conversion


def convert_files(paths: list[Path]) -> Conversion:
    """Convert Dagu files and manifests alike. A bad file adds an error, and the rest continue."""
    conversion = Conversion()
    for path in paths:
        try:
            for definition in load_file(path, shared=None):
                if definition.source.directory:
                    _add_with_sub_dags(conversion, definition, namespace=None)
                    conversion.paths[to_resource_name(definition.name)] = path
                else:
                    metadata = {"name": definition.name, "namespace": definition.namespace}
                    spec = normalize_for_storage(definition.source.spec, preserve_env_order=False)
                    conversion.resources.append({"metadata": metadata, "spec": spec})
        except KubedagError as error:
            conversion.errors.append(str(error))
    return conversion


def _add_with_sub_dags(conversion: Conversion, root: Definition, namespace: str | None) -> None:
    pending = [root]
    for definition in pending:
        name = to_resource_name(definition.name)
        source = definition.source
        existing = conversion.sources.get(name)
        if existing == source:
            continue
        if existing:
            raise KubedagError(
                f'"{existing.name}" and "{source.name}" would both be the DAG "{name}".'
            )
        conversion.resources.append(to_resource(definition, namespace, conversion.notes))
        conversion.sources[name] = source
        for called_name in find_called_dags(definition):
            sub_dag = load_by_name(Path(source.directory or ""), called_name, shared=None)
            if sub_dag:
                pending.append(sub_dag)


def to_resource(definition: Definition, namespace: str | None, notes: list[str]) -> Manifest:
    """Return the DAG resource for a Dagu file, with its files inline, and add any notes."""
    name = to_resource_name(definition.name)
    spec = normalize_for_storage(definition.source.spec)
    if name != definition.name and "name" not in spec:
        spec = {"name": definition.name} | spec
    files = collect_files(definition, notes)
    if files:
        spec["files"] = files
    if len(str(spec)) > _CLIENT_SIDE_APPLY_MAX_CHARS:
        notes.append(f"{name} is so large that `kubectl apply` needs --server-side for it.")
    metadata = {"name": name}
    if namespace:
        metadata["namespace"] = namespace
    return {"apiVersion": API_VERSION, "kind": "DAG", "metadata": metadata, "spec": spec}


def normalize_for_storage(value: Any, key: str = "", *, preserve_env_order: bool = True) -> Any:
    """Rewrite a spec so that it means the same after Kubernetes sorts keys and drops nulls.

    A null variable or parameter becomes "". With `preserve_env_order`, an `env` mapping becomes a
    list of pairs. `key` is the key under which the value stands.
    """
    if isinstance(value, list):
        return [
            normalize_for_storage(item, key, preserve_env_order=preserve_env_order)
            for item in value
        ]
    if not isinstance(value, dict):
        return value
    if key in ("env", "params"):
        return {name: "" if item is None else item for name, item in value.items()}
    result = {
        name: normalize_for_storage(item, name, preserve_env_order=preserve_env_order)
        for name, item in value.items()
        if item is not None
    }
    env = result.get("env")
    if preserve_env_order and key != "with" and isinstance(env, dict):
        result["env"] = [{name: item} for name, item in env.items()]
    return result
