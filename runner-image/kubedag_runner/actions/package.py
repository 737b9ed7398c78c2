"""An action package: its manifest, its workflow, and the bundle in which it travels."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, ValidationError

from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.custom import Shared
from kubedag_runner.loading.definition import Definition
from kubedag_runner.loading.files import MAX_FILE_SIZE, load_text
from kubedag_runner.system import bundles
from kubedag_runner.system.files import inside, read_text, walk
from kubedag_runner.values.arguments import Arguments
from kubedag_runner.values.references import expand_all
from kubedag_runner.values.scope import Scope
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow.custom import ObjectSchema
from kubedag_runner.workflow.document import Document
from kubedag_runner.workflow.fields import Filled, Model
from kubedag_runner.workflow.params import as_schema_type
from kubedag_runner.workflow.parsing import parse
from kubedag_runner.workflow.problems import Invalid, Problem, explain

MANIFEST = "dagu-action.yaml"
LIMITS = bundles.Limits(packed=64 * 1024**2, unpacked=256 * 1024**2, files=8192)

_NOT_AN_ACTIONS = {
    "working_dir": "an action runs in its own package. Remove it, or set it on a step.",
    "runner": "an action cannot choose the pod's settings. Use worker_selector or k8s.run.",
}


def _safe_path(path: str) -> str:
    if path.startswith(("/", "~")) or "\\" in path or {"..", ".git"} & set(path.split("/")):
        raise ValueError('must be a path inside the package, without ".."')
    return path


class Manifest(Model):
    api_version: Literal["v1alpha1"] = Field(alias="apiVersion")
    name: Filled
    dag: Annotated[Filled, AfterValidator(_safe_path)]
    inputs: ObjectSchema | None = None
    outputs: ObjectSchema | None = None


@dataclass(frozen=True, slots=True)
class Package:
    manifest: Manifest
    definition: Definition

    def placed_in(self, workspace: Path) -> Definition:
        directory = (workspace / self.manifest.dag).parent
        return replace(
            self.definition, source=replace(self.definition.source, directory=str(directory))
        )

    def arguments(self, written: dict[str, Any], scope: Scope) -> Arguments:
        """A reference always gives text, so there the schema says what it means."""
        schema, inputs = self.manifest.inputs, expand_all(written, scope)
        for name, rule in (schema or {}).get("properties", {}).items():
            if (
                isinstance(rule, dict)
                and isinstance(written.get(name), str)
                and inputs[name] != written[name]
            ):
                inputs[name] = as_schema_type(inputs[name], rule)
        scalars = {
            k: as_text(v)
            for k, v in inputs.items()
            if isinstance(v, str | int | float) and "=" not in k
        }
        if schema is not None:
            from kubedag_runner.workflow.schemas import with_numbers

            _enforce(schema, inputs := with_numbers(schema, inputs), "with")
        return Arguments(scalars, as_text(inputs))

    def check_outputs(self, outputs: dict[str, Any]) -> None:
        _enforce(self.manifest.outputs, outputs, f"The outputs of {self.manifest.name}")


def _enforce(schema: Any, value: Any, subject: str) -> None:
    if schema is not None:
        from kubedag_runner.workflow.schemas import enforce

        enforce(schema, value, subject)


def load_package(root: Path, shared: Shared, shown_as: str = "") -> Package:
    """`shown_as` stands for the folder in messages."""
    manifest = _manifest(root, file := os.path.join(shown_as, MANIFEST))
    if not (path := inside(root, manifest.dag)).is_file():
        raise KubedagError(f'{file}: dag: the package has no file "{manifest.dag}".')
    found = load_text(
        read_text(path, MAX_FILE_SIZE), os.path.join(shown_as, manifest.dag), path.parent, shared
    )[0]
    if found.source.directory is None:
        raise KubedagError(f"{file}: dag: must be a Dagu file, and not a resource.")
    if problems := [
        found.placed((), Problem((name,), why))
        for name, why in _NOT_AN_ACTIONS.items()
        if getattr(found.main, name)
    ]:
        raise Invalid(problems)
    return Package(manifest, replace(found, source=replace(found.source, name=manifest.name)))


def _manifest(root: Path, file: str) -> Manifest:
    if not (root / MANIFEST).is_file():
        raise KubedagError(f"{file}: there is no such file, so this is not an action package.")
    documents = parse(read_text(root / MANIFEST, MAX_FILE_SIZE), file) or [Document()]
    try:
        manifest = Manifest.model_validate(documents[0].data)
    except ValidationError as error:
        hint = "unknown field. Put `tools` at the top of the workflow that `dag` names."
        problems = [
            Problem(
                p.path,
                hint if p.path == ("tools",) else p.message,
                f"{file}:{documents[0].line(p.path)}",
            )
            for p in explain(error, Manifest)
        ]
        raise Invalid(problems) from None
    for name, schema in (("inputs", manifest.inputs), ("outputs", manifest.outputs)):
        if schema is not None:
            from kubedag_runner.workflow.schemas import check_defaults, schema_error

            if flaw := schema_error(schema):
                raise Invalid([Problem((name,), flaw, f"{file}:{documents[0].line((name,))}")])
            check_defaults(schema, f"{file}: {name}")
    return manifest


def pack(root: Path, archive: Path) -> None:
    try:
        bundles.pack(root, walk(root, lambda path: path.name == ".git"), archive, LIMITS)
    except KubedagError as error:
        raise KubedagError(f"The action package cannot be used: {error}.") from None


def unpack(archive: Path, workspace: Path) -> None:
    try:
        bundles.unpack(archive, workspace, LIMITS)
    except KubedagError as error:
        raise KubedagError(f"The action package cannot be used: {error}.") from None
    workspace.mkdir(parents=True, exist_ok=True)
