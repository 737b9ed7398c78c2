"""Freezes all that a run is made of into a plan, so that no later edit changes it or its retries.

The plan is kept in an immutable ConfigMap, which the run's pods mount.
"""

import base64
import gzip
import hashlib
import zlib
from collections.abc import Callable
from dataclasses import asdict
from itertools import chain
from typing import NamedTuple

from kubedag.resources.base import DAG_LABEL, RUN_LABEL, Manifest, owner_references, rfc3339
from kubedag.resources.dagrun import (
    SCHEDULED_AT_ANNOTATION,
    STARTED_BY_ANNOTATION,
    TRIGGER_ANNOTATION,
    DAGRun,
    SubDAGCall,
)
from kubedag.resources.finished_run import FinishedRun
from kubedag.tenancy.config import Tenant
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import Definition, DefinitionSource, load_definition
from kubedag_runner.loading.plan import Plan
from kubedag_runner.loading.requirements import find_called_dags
from kubedag_runner.loading.sub_dag_names import candidate_names
from kubedag_runner.names import truncate_name
from kubedag_runner.pod.layout import PLAN_KEY
from kubedag_runner.values.arguments import parse_arguments
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow.problems import InvalidWorkflowError, did_you_mean

_MAX_COMPRESSED_BYTES = 1000 * 1024
MAX_PLAN_BYTES = 16 * 1024 * 1024
_MAX_DAGS = 100
_GZIP_FORMAT = 16 + zlib.MAX_WBITS

FindDefinition = Callable[[str], Definition | None]
"""Returns a DAG of the namespace by its name. It raises InvalidWorkflowError for a broken one."""


class FrozenPlan(NamedTuple):
    """A plan, and the exact JSON under which it is stored and digested."""

    plan: Plan
    text: bytes


def child_name(run: DAGRun | FinishedRun, suffix: str) -> str:
    """Name an object that a run owns. The name is deterministic, so creating it twice is safe."""
    return f"{truncate_name(run.name, 52).replace('.', '-')}-{run.metadata.uid[:5]}-{suffix}"


def pod_name(run: DAGRun) -> str:
    """Return the name of the pod of the run's current attempt, whether or not it exists."""
    attempt = run.status.attempt or 1
    return child_name(run, f"{attempt}h" if run.status.pending_result else str(attempt))


def child_metadata(run: DAGRun, suffix: str) -> Manifest:
    """Return the metadata of an object that a run owns.

    The run's own labels are not copied, because Argo CD prunes a child that has its parent's.
    """
    return {
        "name": child_name(run, suffix),
        "namespace": run.namespace,
        "labels": {RUN_LABEL: run.name, DAG_LABEL: run.spec.dag},
        "ownerReferences": owner_references("DAGRun", run),
    }


def freeze_plan(
    run: DAGRun, tenant: Tenant, find_in_namespace: FindDefinition, parent_plan: Plan | None = None
) -> FrozenPlan:
    """Collect the run's DAG, its sub-DAGs, its parameters and the namespace's settings.

    A sub-DAG's run takes what was frozen for its parent, as it would inside the parent's pod.
    """

    def find_definition(name: str) -> Definition | None:
        inherited = parent_plan.definition(name) if parent_plan else None
        return inherited or find_in_namespace(name)

    root = _find_root(run, find_definition)
    params = {name: as_text(value) for name, value in run.spec.params.items()}
    definitions = _with_sub_dags(root, params, find_definition)
    scheduled_at = run.annotation_time(SCHEDULED_AT_ANNOTATION)
    plan = Plan(
        run.namespace,
        [definition.source for definition in definitions],
        document=run.spec.document,
        params=params,
        params_json=_checked_params_json(run, params),
        typed_params={
            name: value for name, value in run.spec.params.items() if not isinstance(value, str)
        },
        base=parent_plan.base if parent_plan else tenant.base_data,
        default_working_dir=tenant.resource.spec.defaults.working_dir,
        default_working_dir_claim=tenant.resource.spec.defaults.working_dir_claim,
        package_rules=asdict(tenant.package_rules),
        trigger=run.metadata.annotations.get(TRIGGER_ANNOTATION, "manual"),
        started_by=run.metadata.annotations.get(STARTED_BY_ANNOTATION, ""),
        scheduled_at=rfc3339(scheduled_at) if scheduled_at else "",
    )
    call = run.sub_dag_call
    if call:
        _apply_call(plan, call)
    plan.cache_definitions(*definitions)
    return FrozenPlan(plan, plan.to_json())


def _checked_params_json(run: DAGRun, params: dict[str, str]) -> str | None:
    """Return `spec.paramsJson`. It must say the same as `spec.params`, which the run checks."""
    text = run.spec.params_json
    if not text:
        return None
    arguments = parse_arguments(text)
    if arguments.json is None or arguments.values != params:
        raise KubedagError("spec.paramsJson must be JSON with the same values as spec.params.")
    return text


def _find_root(run: DAGRun, find_definition: FindDefinition) -> Definition:
    call = run.sub_dag_call
    root: Definition | None
    if call and call.is_package:
        # An action's workflow reaches its pod in a bundle, so the plan holds a placeholder.
        root = load_definition(DefinitionSource(run.spec.dag, {"steps": [{"action": "noop"}]}))
    else:
        root = find_definition(run.spec.dag)
    if not root:
        raise KubedagError(f'The DAG "{run.spec.dag}" was deleted while the run was admitted.')
    document = run.spec.document
    if document and document not in root.documents:
        raise KubedagError(
            f'spec.dags has no "{document}".{did_you_mean(document, root.documents)}'
        )
    return root


def _with_sub_dags(
    root: Definition, params: dict[str, str], find_definition: FindDefinition
) -> list[Definition]:
    """Return the root and every DAG that it is known to call, directly or not."""
    definitions = [root]
    seen_names = {root.name}
    # The list grows during the loop, which makes this a breadth-first search.
    for caller in definitions:
        called_names = find_called_dags(caller, params if caller is root else None)
        for name in chain.from_iterable(map(candidate_names, called_names)):
            if name in seen_names or len(definitions) >= _MAX_DAGS:
                continue
            seen_names.add(name)
            try:
                definition = find_definition(name)
            except InvalidWorkflowError:
                # A broken DAG fails the step that calls it, if any does.
                continue
            if definition:
                definitions.append(definition)
    return definitions


def _apply_call(plan: Plan, call: SubDAGCall) -> None:
    """Add what the calling step hands to a sub-DAG in a pod of its own."""
    plan.parent = call.parent
    plan.inherited_dir = call.directory
    plan.item = call.item
    plan.worker_selector = call.selector
    plan.params_json = call.params_json
    plan.is_package = call.is_package
    plan.commits = call.commits


def plan_digest(text: bytes) -> str:
    return hashlib.sha256(text).hexdigest()


def to_config_map(run: DAGRun, text: bytes) -> Manifest:
    """Return the ConfigMap for a plan's JSON. Raises KubedagError if it does not fit."""
    compressed = gzip.compress(text, compresslevel=6, mtime=0)
    if len(compressed) > _MAX_COMPRESSED_BYTES or len(text) > MAX_PLAN_BYTES:
        raise KubedagError("The DAG and its sub-DAGs pass the limit of 1,000 KiB, compressed.")
    return {
        "apiVersion": "v1",
        "kind": "ConfigMap",
        "metadata": child_metadata(run, "plan"),
        "immutable": True,
        "binaryData": {PLAN_KEY: base64.b64encode(compressed).decode()},
    }


def from_config_map(manifest: Manifest) -> FrozenPlan:
    """Read the plan in a ConfigMap. Raises KubedagError if it is damaged."""
    try:
        compressed = base64.b64decode(manifest["binaryData"][PLAN_KEY])
        text = zlib.decompressobj(wbits=_GZIP_FORMAT).decompress(compressed, MAX_PLAN_BYTES)
    except (KeyError, zlib.error):
        raise KubedagError("The run's frozen definition is damaged.") from None
    return FrozenPlan(Plan.from_json(text), text)
