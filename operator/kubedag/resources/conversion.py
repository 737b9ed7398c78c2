"""Converts a Dagu file into DAG resources that give the same result on the cluster."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kubedag.resources.base import API_VERSION, Manifest
from kubedag.resources.inline_files import collect_files
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import Definition, DefinitionSource
from kubedag_runner.loading.files import DagFinder, load_file
from kubedag_runner.loading.requirements import check_subfolder_calls, find_called_dags
from kubedag_runner.loading.sub_dag_names import converted_name
from kubedag_runner.loading.warnings import is_program
from kubedag_runner.names import to_resource_name
from kubedag_runner.steps.shell import describe_program_and_dag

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
    """Convert a Dagu file, and then the DAGs that it calls from the files beside and below it."""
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
    root_directory = Path(root.source.directory or "")
    dag_finder = DagFinder(shared=None)
    pending = [(to_resource_name(root.name), root)]
    for name, definition in pending:
        source = definition.source
        existing = conversion.sources.get(name)
        if existing == source:
            continue
        if existing:
            raise KubedagError(
                f'"{existing.name}" and "{source.name}" would both be the DAG "{name}". '
                f"They are in {existing.directory} and {source.directory}."
            )
        check_subfolder_calls(definition)
        resource = to_resource(definition, namespace, conversion.notes, name, root_directory)
        conversion.resources.append(resource)
        conversion.sources[name] = source
        commands = {command for step in definition.main.all_steps() for command in step.run}
        for called_name in find_called_dags(definition):
            sub_dag = dag_finder.load(called_name, definition)
            if not sub_dag or sub_dag.source == source:
                continue
            pending.append((converted_name(called_name), sub_dag))
            if called_name in commands and is_program(called_name):
                conversion.notes.append(f"{name}: {describe_program_and_dag(called_name)}")


def to_resource(
    definition: Definition,
    namespace: str | None,
    notes: list[str],
    name: str = "",
    callers_directory: Path | None = None,
) -> Manifest:
    """Return the DAG resource for a Dagu file, with its files inline, and add any notes.

    A sub-DAG may have another `name` than its file, and runs in its caller's directory.
    """
    file_name = to_resource_name(definition.name)
    name = name or file_name
    spec = normalize_for_storage(definition.source.spec)
    if name != definition.name and "name" not in spec:
        spec = {"name": definition.name} | spec
    if name != file_name and spec.pop("schedule", None):
        # The file may also be applied under its own name, and would then run twice.
        notes.append(f"{name} is only for calls. Apply its own file to get its schedule.")
    files = collect_files(definition, notes, callers_directory)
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
