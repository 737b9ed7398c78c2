"""Generates the CustomResourceDefinitions from the models. `make generate` runs it."""

import sys
from pathlib import Path
from typing import Any

from kubedag.resources.base import GROUP, VERSION, Manifest
from kubedag.resources.dag import DAG, DAGExtras, DAGStatus
from kubedag.resources.dagrun import DAGRun, DAGRunSpec, DAGRunStatus
from kubedag.resources.editor_schema import Schema, json_schema_for, without_keywords
from kubedag.resources.namespace import Namespace, NamespaceSpec, NamespaceStatus
from kubedag.resources.pod_defaults import PodDefaults
from kubedag.resources.runner import Runner
from kubedag.resources.yaml_writer import to_yaml
from kubedag_runner.names import MAX_NAME_LENGTH, NAMESPACE_PATTERN
from kubedag_runner.workflow.dag import Workflow

_PRESERVE_UNKNOWN_FIELDS = {"x-kubernetes-preserve-unknown-fields": True}
# The JSON Schema keywords that are copied into a CRD, in the order in which they are written.
_COPIED_KEYWORDS = (
    "description",
    "type",
    "format",
    "enum",
    "pattern",
    "minimum",
    "maximum",
    "minLength",
    "maxLength",
    "maxItems",
    "maxProperties",
    "required",
)
# The chart holds the CRDs as templates, because Helm never upgrades a `crds/` folder.
_OUTPUT_FOLDERS = ("crds", "charts/kubedag/templates/crds")
_HEADER = "# Generated from the models in kubedag.resources by `make generate`. Do not edit.\n"


def _resolve(schema: Schema, definitions: Schema) -> Schema:
    """Inline a schema's `$ref`, and drop the null alternative of an optional field."""
    alternatives = [option for option in schema.get("anyOf", []) if option.get("type") != "null"]
    if len(alternatives) == 1:
        schema = alternatives[0] | without_keywords(schema, "anyOf")
    if "$ref" in schema:
        target = definitions[schema["$ref"].rpartition("/")[2]]
        schema = target | without_keywords(schema, "$ref")
    return schema


def _to_structural_schema(schema: Schema, definitions: Schema) -> Schema:
    """Convert a JSON Schema to a structural schema, which the API server enforces."""
    schema = _resolve(schema, definitions)
    result = {keyword: schema[keyword] for keyword in _COPIED_KEYWORDS if keyword in schema}
    value_schema = schema.get("additionalProperties")
    if "properties" in schema:
        result["properties"] = {
            name: _to_structural_schema(field, definitions)
            for name, field in schema["properties"].items()
        }
    elif isinstance(value_schema, dict):
        result["additionalProperties"] = _to_structural_schema(value_schema, definitions)
    elif "items" in schema:
        result["items"] = _to_structural_schema(schema["items"], definitions)
    elif schema.get("type") == "object":
        result |= _PRESERVE_UNKNOWN_FIELDS
    if schema.get("type") == "integer":
        result["format"] = "int64"
    return result


def _to_descriptive_schema(schema: Schema, definitions: Schema, depth: int) -> Schema:
    """Convert a JSON Schema to one that only serves `kubectl explain`, `depth` levels deep.

    A workflow has many spellings, and the API server would drop or refuse those that a structural
    schema cannot express. So everything is let through, and the operator validates it.
    """
    schema = _resolve(schema, definitions)
    result: Schema = {"description": schema["description"]} if "description" in schema else {}
    result |= _PRESERVE_UNKNOWN_FIELDS
    if depth == 0:
        return result
    if "properties" in schema:
        result["properties"] = {
            name: _to_descriptive_schema(field, definitions, depth - 1)
            for name, field in schema["properties"].items()
        }
    elif "$ref" in schema.get("items", {}):
        result["type"] = "array"
        result["items"] = _to_descriptive_schema(schema["items"], definitions, depth)
    return result


def _model_schema(model: Any, description: str) -> Schema:
    schema = json_schema_for(model)
    return _to_structural_schema(schema, schema.get("$defs", {})) | {"description": description}


def _describe_fields(model: Any) -> Schema:
    schema = json_schema_for(model)
    return {
        name: _to_descriptive_schema(field, schema["$defs"], depth=1)
        for name, field in schema["properties"].items()
    }


def _dag_spec_schema() -> Schema:
    fields = _describe_fields(Workflow) | _describe_fields(DAGExtras)
    runner = json_schema_for(Runner)
    fields["runner"] = _to_descriptive_schema(runner, runner["$defs"], depth=2) | fields["runner"]
    description = "The body of a Dagu file, and `suspend`, `files`, `source`, `dags` and `runner`."
    schema = {"type": "object", "description": description, "properties": fields}
    return schema | _PRESERVE_UNKNOWN_FIELDS


def _printer_column(
    name: str, json_path: str, column_type: str = "string", wide: bool = False
) -> Manifest:
    """Return a column of `kubectl get`. A `wide` one is shown only with `-o wide`."""
    column: Manifest = {"name": name, "type": column_type, "jsonPath": json_path}
    if wide:
        column["priority"] = 1
    return column


def _condition_path(condition_type: str, field: str) -> str:
    return f'.status.conditions[?(@.type=="{condition_type}")].{field}'


def _root_schema(model: Any, spec_schema: Schema, status_model: Any) -> Schema:
    name_schema: Schema = {"type": "string", "maxLength": MAX_NAME_LENGTH}
    if model is Namespace:
        name_schema["pattern"] = NAMESPACE_PATTERN
    status_description = "What kubedag has observed. Users do not write it."
    schema = {
        "type": "object",
        "description": model.__doc__,
        "properties": {
            "apiVersion": {"type": "string"},
            "kind": {"type": "string"},
            "metadata": {"type": "object", "properties": {"name": name_schema}},
            "spec": spec_schema,
            "status": _model_schema(status_model, status_description),
        },
    }
    if model is not Namespace:
        schema["required"] = ["spec"]
    return schema


def _build_crd(
    model: Any,
    names: Manifest,
    spec_schema: Schema,
    status_model: Any,
    columns: list[Manifest],
    **version_fields: Any,
) -> Manifest:
    age_column = _printer_column("Age", ".metadata.creationTimestamp", "date")
    version = {
        "name": VERSION,
        "served": True,
        "storage": True,
        "subresources": {"status": {}},
        "additionalPrinterColumns": [*columns, age_column],
        **version_fields,
        "schema": {"openAPIV3Schema": _root_schema(model, spec_schema, status_model)},
    }
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {
            "name": f"{names['plural']}.{GROUP}",
            # Deleting a CRD deletes its objects, so neither Helm nor Argo CD may do it.
            "annotations": {
                "helm.sh/resource-policy": "keep",
                "argocd.argoproj.io/sync-options": "Delete=false,Prune=false",
            },
        },
        "spec": {
            "group": GROUP,
            "scope": "Cluster" if model is Namespace else "Namespaced",
            "names": {"kind": model.__name__, **names, "categories": ["kubedag"]},
            "versions": [version],
        },
    }


def _dag_crd() -> Manifest:
    columns = [
        _printer_column("Ready", _condition_path("Ready", "status")),
        _printer_column("Reason", _condition_path("Ready", "reason")),
        _printer_column("Schedule", ".status.schedule.summary"),
        _printer_column("Next run", ".status.schedule.nextRun"),
        _printer_column("Last result", ".status.lastRun.phase"),
        _printer_column("Message", _condition_path("Ready", "message"), wide=True),
    ]
    names = {"plural": "dags", "singular": "dag", "shortNames": ["dg"]}
    return _build_crd(DAG, names, _dag_spec_schema(), DAGStatus, columns)


def _dagrun_crd() -> Manifest:
    spec = _model_schema(DAGRunSpec, "What to run. It cannot be changed.")
    spec["x-kubernetes-validations"] = [
        {
            "rule": "self == oldSelf",
            "message": "a DAGRun's spec cannot be changed. Create a new one",
        }
    ]
    columns = [
        _printer_column("DAG", ".spec.dag"),
        _printer_column("Phase", ".status.phase"),
        _printer_column("Reason", _condition_path("Succeeded", "reason")),
        _printer_column("Steps", ".status.progress"),
        _printer_column("Attempt", ".status.attempt", "integer", wide=True),
        _printer_column("Pod", ".status.podName", wide=True),
        _printer_column("Started by", ".metadata.annotations.kubedag\\.dev/started-by", wide=True),
        _printer_column("Store", ".status.store.state", wide=True),
        _printer_column("Message", _condition_path("Succeeded", "message"), wide=True),
    ]
    names = {"plural": "dagruns", "singular": "dagrun", "shortNames": ["dr"]}
    selectable = [
        {"jsonPath": path} for path in (".spec.dag", ".status.phase", ".status.finishedAt")
    ]
    return _build_crd(DAGRun, names, spec, DAGRunStatus, columns, selectableFields=selectable)


def _namespace_crd() -> Manifest:
    spec = _model_schema(NamespaceSpec, "The team's settings.")
    spec["properties"]["queues"] |= {
        "x-kubernetes-list-type": "map",
        "x-kubernetes-list-map-keys": ["name"],
    }
    defaults = json_schema_for(PodDefaults)
    fields = _to_descriptive_schema(defaults, defaults["$defs"], depth=2)
    spec["properties"]["podDefaults"] = fields | spec["properties"]["podDefaults"]
    columns = [
        _printer_column("Ready", _condition_path("Ready", "status")),
        _printer_column("Reason", _condition_path("Ready", "reason")),
        _printer_column("Description", ".spec.description"),
        _printer_column("Commit", ".status.gitSync.commit", wide=True),
        _printer_column("Sync error", ".status.gitSync.error", wide=True),
    ]
    names = {"plural": "dagnamespaces", "singular": "dagnamespace", "shortNames": ["dagns"]}
    return _build_crd(Namespace, names, spec, NamespaceStatus, columns)


def generated_files() -> dict[str, str]:
    """Return the text of each generated file, by its path from the repository's root."""
    files = {}
    for crd in (_dag_crd(), _dagrun_crd(), _namespace_crd()):
        for folder in _OUTPUT_FOLDERS:
            files[f"{folder}/{crd['spec']['names']['plural']}.yaml"] = _HEADER + to_yaml(crd)
    return files


if __name__ == "__main__":
    for relative, text in generated_files().items():
        path = Path(sys.argv[1], relative)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
