"""Freezes all that a run is made of, so that no later edit changes it or its retries."""

import base64
import gzip
import hashlib
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict

from kubedag.resources.base import DAG_LABEL, RUN_LABEL, Manifest, owned_by, rfc3339
from kubedag.resources.dagrun import SCHEDULED_AT, STARTED_BY, TRIGGER, DAGRun
from kubedag.tenancy.config import Tenant
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import Definition, Source, define
from kubedag_runner.loading.needs import called_names
from kubedag_runner.loading.plan import Plan
from kubedag_runner.names import resource_name, shorten
from kubedag_runner.pod.layout import PLAN_KEY
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow.problems import Invalid, suggest

_MAX_PACKED = 1000 * 1024
_MAX_UNPACKED = 16 * 1024 * 1024
_MAX_DAGS = 100

Find = Callable[[str], Definition | None]
"""A DAG of the namespace. It raises Invalid for a broken one."""


def child_name(run: DAGRun, suffix: str) -> str:
    """Derived from the run, so that making it a second time meets the first."""
    return f"{shorten(run.name, 52).replace('.', '-')}-{run.metadata.uid[:5]}-{suffix}"


def child_metadata(run: DAGRun, suffix: str) -> Manifest:
    """The labels are listed, not copied: Argo CD prunes a child that has its parent's."""
    return {
        "name": child_name(run, suffix),
        "namespace": run.namespace,
        "labels": {RUN_LABEL: run.name, DAG_LABEL: run.spec.dag},
        "ownerReferences": owned_by("DAGRun", run),
    }


def freeze_plan(run: DAGRun, tenant: Tenant, find: Find, caller: Plan | None = None) -> Plan:
    """A sub-DAG is made of what was frozen for its caller, as it would be in the caller's pod."""

    def definition_of(name: str) -> Definition | None:
        return (caller and caller.definition(name)) or find(name)

    is_package = bool(run.call and run.call.is_package)
    stand_in = Source(run.spec.dag, {"steps": [{"action": "noop"}]})
    if not (root := define(stand_in) if is_package else definition_of(run.spec.dag)):
        raise KubedagError(f'The DAG "{run.spec.dag}" was deleted while the run was admitted.')
    if (document := run.spec.document) and document not in root.documents:
        raise KubedagError(f'spec.dags has no "{document}".{suggest(document, root.documents)}')
    params = {name: as_text(value) for name, value in run.spec.params.items()}
    definitions, seen = [root], {root.name}
    for definition in definitions:
        for name in map(
            resource_name, called_names(definition, params if definition is root else None)
        ):
            # A broken one fails the step that calls it, if any does.
            with suppress(Invalid):
                if name not in seen and len(definitions) < _MAX_DAGS:
                    seen.add(name)
                    definitions += filter(None, [definition_of(name)])
    scheduled, annotations = run.time(SCHEDULED_AT), run.metadata.annotations
    plan = Plan(
        run.namespace,
        [definition.source for definition in definitions],
        document=run.spec.document,
        params=params,
        base=caller.base if caller else tenant.base_data,
        default_working_dir=tenant.resource.spec.defaults.working_dir,
        package_rules=asdict(tenant.package_rules),
        trigger=annotations.get(TRIGGER, "manual"),
        started_by=annotations.get(STARTED_BY, ""),
        scheduled_at=rfc3339(scheduled) if scheduled else "",
    )
    if call := run.call:
        plan.parent, plan.inherited_dir, plan.item = call.parent, call.directory, call.item
        plan.worker_selector, plan.params_json = call.selector, call.params_json
        plan.is_package, plan.commits = call.is_package, call.commits
    return plan.remember(*definitions)


def plan_digest(text: bytes) -> str:
    return hashlib.sha256(text).hexdigest()


def to_config_map(run: DAGRun, text: bytes) -> Manifest:
    packed = gzip.compress(text, compresslevel=6, mtime=0)
    if len(packed) > _MAX_PACKED or len(text) > _MAX_UNPACKED:
        raise KubedagError("The DAG and its sub-DAGs pass the limit of 1,000 KiB, compressed.")
    return {
        "apiVersion": "v1",
        "kind": "ConfigMap",
        "metadata": child_metadata(run, "plan"),
        "immutable": True,
        "binaryData": {PLAN_KEY: base64.b64encode(packed).decode()},
    }


def from_config_map(manifest: Manifest) -> bytes:
    try:
        packed = base64.b64decode(manifest["binaryData"][PLAN_KEY])
        return zlib.decompressobj(wbits=31).decompress(packed, _MAX_UNPACKED)
    except (KeyError, zlib.error):
        raise KubedagError("The run's frozen definition is damaged.") from None
