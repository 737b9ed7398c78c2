"""Generates the CustomResourceDefinitions from the models. `make generate` runs it."""

import sys
from pathlib import Path
from typing import Any

from kubedag.resources.base import GROUP, VERSION, Manifest
from kubedag.resources.dag import DAG, DAGExtras, DAGStatus
from kubedag.resources.dagrun import DAGRun, DAGRunSpec, DAGRunStatus
from kubedag.resources.editor_schema import Schema, schema_of
from kubedag.resources.manifests import to_yaml
from kubedag.resources.namespace import Namespace, NamespaceSpec, NamespaceStatus
from kubedag.resources.runner import Runner
from kubedag_runner.names import MAX_NAME, NAMESPACE_PATTERN
from kubedag_runner.workflow.dag import Workflow

_OPEN = {"x-kubernetes-preserve-unknown-fields": True}
_KEPT = ("type", "format", "enum", "pattern", "minimum", "maximum", "minLength", "maxLength")
_KEPT_LIMITS = ("maxItems", "maxProperties", "required")
_HEADER = "# Generated from the models in kubedag.resources by `make generate`. Do not edit.\n"


def _resolved(schema: Schema, definitions: Schema) -> Schema:
    """Without `$ref`, and without the null of an optional field."""
    options = [each for each in schema.get("anyOf", []) if each.get("type") != "null"]
    if len(options) == 1:
        schema = options[0] | {key: value for key, value in schema.items() if key != "anyOf"}
    if "$ref" in schema:
        target = definitions[schema["$ref"].rpartition("/")[2]]
        schema = target | {key: value for key, value in schema.items() if key != "$ref"}
    return schema


def _structural(schema: Schema, definitions: Schema) -> Schema:
    """A schema that the API server enforces."""
    schema = _resolved(schema, definitions)
    result = {key: schema[key] for key in ("description", *_KEPT, *_KEPT_LIMITS) if key in schema}
    if "properties" in schema:
        result["properties"] = {
            k: _structural(v, definitions) for k, v in schema["properties"].items()
        }
    elif isinstance(values := schema.get("additionalProperties"), dict):
        result["additionalProperties"] = _structural(values, definitions)
    elif "items" in schema:
        result["items"] = _structural(schema["items"], definitions)
    elif schema.get("type") == "object":
        result |= _OPEN
    if schema.get("type") == "integer":
        result["format"] = "int64"
    return result


def _described(schema: Schema, definitions: Schema, depth: int) -> Schema:
    """A schema that only teaches `kubectl explain`.

    A workflow has many spellings, and the API server would drop or refuse those that a structural
    schema cannot express. So everything is let through, and the operator does the checking.
    """
    schema = _resolved(schema, definitions)
    result = {key: schema[key] for key in ("description",) if key in schema} | _OPEN
    if depth and "properties" in schema:
        fields = schema["properties"].items()
        result["properties"] = {k: _described(v, definitions, depth - 1) for k, v in fields}
    elif depth and "items" in schema and "$ref" in schema["items"]:
        result |= {"type": "array", "items": _described(schema["items"], definitions, depth)}
    return result


def _of(model: Any, description: str) -> Schema:
    schema = schema_of(model)
    return _structural(schema, schema.get("$defs", {})) | {"description": description}


def _workflow() -> Schema:
    workflow, runner = schema_of(Workflow), schema_of(Runner)
    fields = {
        name: _described(each, workflow["$defs"], 1)
        for name, each in workflow["properties"].items()
    }
    fields["runner"] = _described(runner, runner["$defs"], 2) | fields["runner"]
    for name, each in (extras := schema_of(DAGExtras))["properties"].items():
        fields[name] = _described(each, extras["$defs"], 1)
    description = "The body of a Dagu file, and `suspend`, `files`, `source`, `dags` and `runner`."
    return {"type": "object", "description": description, "properties": fields} | _OPEN


def _column(name: str, path: str, kind: str = "string", wide: bool = False) -> Manifest:
    return {"name": name, "type": kind, "jsonPath": path} | ({"priority": 1} if wide else {})


def _condition(kind: str, field: str) -> str:
    return f'.status.conditions[?(@.type=="{kind}")].{field}'


def _crd(
    model: Any, names: Manifest, spec: Schema, status: Any, columns: list[Manifest], **version: Any
) -> Manifest:
    name: Schema = {"type": "string", "maxLength": MAX_NAME}
    is_global = model is Namespace
    properties = {
        "apiVersion": {"type": "string"},
        "kind": {"type": "string"},
        "metadata": {
            "type": "object",
            "properties": {"name": name | ({"pattern": NAMESPACE_PATTERN} if is_global else {})},
        },
        "spec": spec,
        "status": _of(status, "What kubedag has observed. Users do not write it."),
    }
    schema = {"type": "object", "description": model.__doc__, "properties": properties}
    version = {
        "name": VERSION,
        "served": True,
        "storage": True,
        "subresources": {"status": {}},
        "additionalPrinterColumns": [
            *columns,
            _column("Age", ".metadata.creationTimestamp", "date"),
        ],
        **version,
        "schema": {"openAPIV3Schema": schema | ({} if is_global else {"required": ["spec"]})},
    }
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {
            "name": f"{names['plural']}.{GROUP}",
            "annotations": {
                "helm.sh/resource-policy": "keep",
                "argocd.argoproj.io/sync-options": "Delete=false,Prune=false",
            },
        },
        "spec": {
            "group": GROUP,
            "scope": "Cluster" if is_global else "Namespaced",
            "names": {"kind": model.__name__, **names, "categories": ["kubedag"]},
            "versions": [version],
        },
    }


def _dag() -> Manifest:
    columns = [
        _column("Ready", _condition("Ready", "status")),
        _column("Reason", _condition("Ready", "reason")),
        _column("Schedule", ".status.schedule.summary"),
        _column("Next run", ".status.schedule.nextRun"),
        _column("Last result", ".status.lastRun.phase"),
        _column("Message", _condition("Ready", "message"), wide=True),
    ]
    names = {"plural": "dags", "singular": "dag", "shortNames": ["dg"]}
    return _crd(DAG, names, _workflow(), DAGStatus, columns)


def _dagrun() -> Manifest:
    spec = _of(DAGRunSpec, "What to run. It cannot be changed.")
    spec["x-kubernetes-validations"] = [
        {
            "rule": "self == oldSelf",
            "message": "a DAGRun's spec cannot be changed. Create a new one",
        }
    ]
    columns = [
        _column("DAG", ".spec.dag"),
        _column("Phase", ".status.phase"),
        _column("Reason", _condition("Succeeded", "reason")),
        _column("Steps", ".status.progress"),
        _column("Attempt", ".status.attempt", "integer", wide=True),
        _column("Pod", ".status.podName", wide=True),
        _column("Started by", ".metadata.annotations.kubedag\\.dev/started-by", wide=True),
        _column("Store", ".status.store.state", wide=True),
        _column("Message", _condition("Succeeded", "message"), wide=True),
    ]
    names = {"plural": "dagruns", "singular": "dagrun", "shortNames": ["dr"]}
    selectable = [{"jsonPath": ".spec.dag"}, {"jsonPath": ".status.phase"}]
    return _crd(DAGRun, names, spec, DAGRunStatus, columns, selectableFields=selectable)


def _namespace() -> Manifest:
    spec = _of(NamespaceSpec, "The team's settings.")
    spec["properties"]["queues"] |= {
        "x-kubernetes-list-type": "map",
        "x-kubernetes-list-map-keys": ["name"],
    }
    columns = [
        _column("Ready", _condition("Ready", "status")),
        _column("Reason", _condition("Ready", "reason")),
        _column("Description", ".spec.description"),
        _column("Commit", ".status.gitSync.commit", wide=True),
        _column("Sync error", ".status.gitSync.error", wide=True),
    ]
    names = {"plural": "dagnamespaces", "singular": "dagnamespace", "shortNames": ["dagns"]}
    return _crd(Namespace, names, spec, NamespaceStatus, columns)


def generated_files() -> dict[str, str]:
    """By path. The chart holds them as templates, because Helm never upgrades a `crds/` folder."""
    files = {}
    for crd in (_dag(), _dagrun(), _namespace()):
        for folder in ("crds", "charts/kubedag/templates/crds"):
            files[f"{folder}/{crd['spec']['names']['plural']}.yaml"] = _HEADER + to_yaml(crd)
    return files


if __name__ == "__main__":
    for relative, text in generated_files().items():
        path = Path(sys.argv[1], relative)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
