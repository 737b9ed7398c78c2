"""Builds and reads manifests, for the tests with a node and for those without."""

import textwrap
import uuid

import yaml

from kubedag.resources.base import API_VERSION
from kubedag_runner.names import namespace_short_id


def unique(prefix):
    return f"{prefix}-{uuid.uuid4().hex[:6]}"


def colliding_names():
    """Return two names of namespaces that have the same short ID."""
    names_by_id = {}
    while True:
        name = unique("c")
        other = names_by_id.setdefault(namespace_short_id(name), name)
        if other != name:
            return other, name


def manifest(kind, name, namespace=None, spec=None, **metadata):
    """Return one of kubedag's resources. `spec` may be YAML text."""
    if isinstance(spec, str):
        spec = yaml.safe_load(textwrap.dedent(spec))
    if name:
        metadata["name"] = name
    if namespace:
        metadata["namespace"] = namespace
    return {"apiVersion": API_VERSION, "kind": kind, "metadata": metadata, "spec": spec or {}}


def condition(resource, condition_type):
    """Return a condition of a resource, or one whose values are None."""
    conditions = (resource or {}).get("status", {}).get("conditions", [])
    missing = {"status": None, "reason": None, "message": None}
    return next((item for item in conditions if item["type"] == condition_type), missing)
