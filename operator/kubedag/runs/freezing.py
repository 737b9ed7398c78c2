"""Freezes all that a run is made of, so that no later edit changes it or its retries."""

import base64
import gzip
import zlib
from collections.abc import Callable
from contextlib import suppress

from kubedag.resources.base import DAG_LABEL, RUN_LABEL, Manifest, owned_by, rfc3339
from kubedag.resources.dag import DAG
from kubedag.resources.dagrun import SCHEDULED_AT, TRIGGER, DAGRun
from kubedag.tenancy.config import Tenant
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import Definition
from kubedag_runner.loading.needs import called_names
from kubedag_runner.loading.plan import Plan
from kubedag_runner.names import resource_name, shorten
from kubedag_runner.pod.layout import PLAN_KEY
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow.problems import Invalid, suggest

_MAX_PACKED = 1000 * 1024
_MAX_UNPACKED = 16 * 1024 * 1024
_MAX_DAGS = 100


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


def freeze(
    run: DAGRun,
    tenant: Tenant,
    find: Callable[[str], DAG | None],
    check: Callable[[DAG], Definition],
) -> Plan:
    dag = find(run.spec.dag)
    if not dag:
        raise KubedagError(f'The DAG "{run.spec.dag}" was deleted while the run was admitted.')
    params = {name: as_text(value) for name, value in run.spec.params.items()}
    definitions = [check(dag)]
    if (document := run.spec.document) and document not in definitions[0].documents:
        raise KubedagError(
            f'spec.dags has no "{document}".{suggest(document, definitions[0].documents)}'
        )
    seen = {dag.name}
    for definition in definitions:
        given = params if definition is definitions[0] else None
        for name in map(resource_name, called_names(definition, given)):
            if name not in seen and len(definitions) < _MAX_DAGS and (called := find(name)):
                seen.add(name)
                # A broken one fails the step that calls it, if any does.
                with suppress(Invalid):
                    definitions.append(check(called))
    scheduled = run.time(SCHEDULED_AT)
    plan = Plan(
        run.namespace,
        [definition.source for definition in definitions],
        document=run.spec.document,
        params=params,
        base=tenant.base_data,
        default_working_dir=tenant.resource.spec.defaults.working_dir,
        trigger=run.metadata.annotations.get(TRIGGER, "manual"),
        scheduled_at=rfc3339(scheduled) if scheduled else "",
    )
    return plan.remember(*definitions)


def to_config_map(run: DAGRun, plan: Plan) -> Manifest:
    text = plan.to_json()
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


def from_config_map(manifest: Manifest) -> Plan:
    try:
        packed = base64.b64decode(manifest["binaryData"][PLAN_KEY])
        return Plan.from_json(zlib.decompressobj(wbits=31).decompress(packed, _MAX_UNPACKED))
    except (KeyError, zlib.error):
        raise KubedagError("The run's frozen definition is damaged.") from None
