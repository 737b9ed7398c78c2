"""Loads an action package, and packs and unpacks the bundle in which it travels."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, ValidationError

from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.custom import SharedActions
from kubedag_runner.loading.definition import Definition
from kubedag_runner.loading.files import MAX_FILE_BYTES, load_text
from kubedag_runner.system import bundles
from kubedag_runner.system.files import read_text, safe_join, walk
from kubedag_runner.values.arguments import Arguments
from kubedag_runner.values.references import expand_all
from kubedag_runner.values.scope import Scope
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow.custom import ObjectSchema
from kubedag_runner.workflow.document import Document
from kubedag_runner.workflow.fields import Model, NonBlank
from kubedag_runner.workflow.packages import MANIFEST_FILE
from kubedag_runner.workflow.params import convert_to_schema_type
from kubedag_runner.workflow.parsing import parse_yaml
from kubedag_runner.workflow.problems import InvalidWorkflowError, Problem, to_problems

LIMITS = bundles.ArchiveLimits(packed=64 * 1024**2, unpacked=256 * 1024**2, files=8192)

# The fields that an action's workflow must not set, each with its error message.
_FORBIDDEN_FIELDS = {
    "working_dir": "an action runs in its own package. Remove it, or set it on a step.",
    "runner": "an action cannot choose the pod's settings. Use worker_selector or k8s.run.",
}


def _require_path_in_package(path: str) -> str:
    has_forbidden_segment = {"..", ".git"} & set(path.split("/"))
    if path.startswith(("/", "~")) or "\\" in path or has_forbidden_segment:
        raise ValueError('must be a path inside the package, without ".."')
    return path


class Manifest(Model):
    """Holds `dagu-action.yaml`: the package's workflow file, inputs and outputs."""

    api_version: Literal["v1alpha1"] = Field(alias="apiVersion")
    name: NonBlank
    dag: Annotated[NonBlank, AfterValidator(_require_path_in_package)]
    inputs: ObjectSchema | None = None
    outputs: ObjectSchema | None = None


@dataclass(frozen=True, slots=True)
class Package:
    """Holds a validated action package: its manifest and its workflow."""

    manifest: Manifest
    definition: Definition

    def definition_in(self, workspace: Path) -> Definition:
        """Return the package's definition for the copy of it that is unpacked in a workspace."""
        directory = (workspace / self.manifest.dag).parent
        source = replace(self.definition.source, directory=str(directory))
        return replace(self.definition, source=source)

    def build_arguments(self, raw_inputs: dict[str, Any], scope: Scope) -> Arguments:
        """Expand and validate a step's `with`, and return it as the workflow's arguments."""
        schema = self.manifest.inputs
        inputs = expand_all(raw_inputs, scope)
        # A reference always gives text, so the schema decides what type that text means.
        for name, subschema in (schema or {}).get("properties", {}).items():
            raw_value = raw_inputs.get(name)
            had_reference = isinstance(raw_value, str) and inputs[name] != raw_value
            if had_reference and isinstance(subschema, dict):
                inputs[name] = convert_to_schema_type(inputs[name], subschema)
        # Only a scalar can also be a variable. The JSON has every input.
        variables = {
            name: as_text(value)
            for name, value in inputs.items()
            if isinstance(value, str | int | float) and "=" not in name
        }
        if schema is not None:
            from kubedag_runner.workflow.schemas import restore_numbers, validate_against_schema

            inputs = restore_numbers(schema, inputs)
            validate_against_schema(schema, inputs, "with")
        return Arguments(variables, as_text(inputs))

    def check_outputs(self, outputs: dict[str, Any]) -> None:
        """Raise KubedagError unless the outputs meet the manifest's schema, if it has one."""
        if self.manifest.outputs is not None:
            from kubedag_runner.workflow.schemas import validate_against_schema

            validate_against_schema(
                self.manifest.outputs, outputs, f"The outputs of {self.manifest.name}"
            )


def load_package(root: Path, shared: SharedActions, display_root: str = "") -> Package:
    """Load and validate the package in a folder. Messages call that folder `display_root`."""
    manifest_file = os.path.join(display_root, MANIFEST_FILE)
    manifest = _load_manifest(root / MANIFEST_FILE, manifest_file)
    workflow_path = safe_join(root, manifest.dag)
    if not workflow_path.is_file():
        raise KubedagError(f'{manifest_file}: dag: the package has no file "{manifest.dag}".')
    text = read_text(workflow_path, MAX_FILE_BYTES)
    workflow_file = os.path.join(display_root, manifest.dag)
    definition = load_text(text, workflow_file, workflow_path.parent, shared)[0]
    if definition.source.directory is None:
        raise KubedagError(f"{manifest_file}: dag: must be a Dagu file, and not a resource.")
    problems = [
        definition.locate_problem((), Problem((name,), message))
        for name, message in _FORBIDDEN_FIELDS.items()
        if getattr(definition.main, name)
    ]
    if problems:
        raise InvalidWorkflowError(problems)
    source = replace(definition.source, name=manifest.name)
    return Package(manifest, replace(definition, source=source))


def _load_manifest(path: Path, file: str) -> Manifest:
    """Load and validate the manifest at `path`, which messages call `file`."""
    if not path.is_file():
        raise KubedagError(f"{file}: there is no such file, so this is not an action package.")
    documents = parse_yaml(read_text(path, MAX_FILE_BYTES), file)
    document = documents[0] if documents else Document()

    def locate(problem: Problem) -> Problem:
        return replace(problem, location=f"{file}:{document.line(problem.path)}")

    try:
        manifest = Manifest.model_validate(document.data)
    except ValidationError as error:
        problems = [_explain_misplaced_tools(problem) for problem in to_problems(error, Manifest)]
        raise InvalidWorkflowError([locate(problem) for problem in problems]) from None
    for name, schema in (("inputs", manifest.inputs), ("outputs", manifest.outputs)):
        if schema is not None:
            from kubedag_runner.workflow.schemas import check_defaults, schema_error

            message = schema_error(schema)
            if message:
                raise InvalidWorkflowError([locate(Problem((name,), message))])
            check_defaults(schema, f"{file}: {name}")
    return manifest


def _explain_misplaced_tools(problem: Problem) -> Problem:
    if problem.path != ("tools",):
        return problem
    message = "unknown field. Put `tools` at the top of the workflow that `dag` names."
    return replace(problem, message=message)


def pack(root: Path, archive: Path) -> None:
    """Write a package's folder, without `.git`, to a bundle."""
    try:
        bundles.pack(root, walk(root, lambda path: path.name == ".git"), archive, LIMITS)
    except KubedagError as error:
        raise KubedagError(f"The action package cannot be used: {error}.") from None


def unpack(archive: Path, workspace: Path) -> None:
    """Extract a package's bundle into a workspace, which then exists even if it is empty."""
    try:
        bundles.unpack(archive, workspace, LIMITS)
    except KubedagError as error:
        raise KubedagError(f"The action package cannot be used: {error}.") from None
    workspace.mkdir(parents=True, exist_ok=True)
