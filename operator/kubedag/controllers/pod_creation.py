"""Creates a run's pod, and first whatever that pod mounts."""

from kubedag.cluster import kinds
from kubedag.controllers.context import OperatorContext
from kubedag.resources.base import GROUP, MANAGED_BY, Manifest, owner_references
from kubedag.resources.dagrun import DAGRun
from kubedag.resources.pod import Pod
from kubedag.runs import pod_resources, pods
from kubedag.tenancy.config import Tenant
from kubedag.tenancy.pod_policy import CA_CONFIG_MAP, CA_KEY
from kubedag.tenancy.threads import run_off_loop
from kubedag.trust import combine_with_public_authorities
from kubedag_runner.loading.plan import Plan
from kubedag_runner.names import digest

_DIGEST_ANNOTATION = f"{GROUP}/digest"
_EPHEMERAL_SECRETS_VERSION = (1, 33)
"""From this version on, an ephemeral container can read a Secret that its pod did not name."""


async def create_pod(context: OperatorContext, run: DAGRun, plan: Plan, tenant: Tenant) -> Pod:
    """Create the pod of the run's current attempt. Raises ApiError if something is refused.

    Names are deterministic. A repeated create gets `AlreadyExists` and returns that object, so a
    restart of the operator cannot start a second pod.
    """
    cluster = context.cluster
    claim = pods.build_claim(run, plan)
    if claim:
        await cluster.create_or_get(kinds.VOLUME_CLAIMS, claim)
    if context.settings.ca_bundle:
        await _ensure_ca_bundle(context, tenant)
    manifest = await run_off_loop(
        run.namespace,
        pods.build_pod,
        run,
        plan,
        context.settings.runner,
        tenant.pod_policy.defaults,
    )
    if await context.kubernetes_version() < _EPHEMERAL_SECRETS_VERSION:
        pods.add_shared_secret(manifest)
    if pod_resources.standby_containers(manifest):
        await _fit_to_namespace(context, manifest)
    created = await cluster.create_or_get(kinds.PODS, manifest)
    context.cache.pods.update(created)
    return Pod.from_manifest(created)


async def _fit_to_namespace(context: OperatorContext, pod: Manifest) -> None:
    """Size the standby containers by what the namespace's admission demands and adds."""
    path = kinds.LIMIT_RANGES.path(pod["metadata"]["namespace"])
    limit_ranges = (await context.cluster.request("GET", path))["items"]
    standby = pod_resources.standby_containers(pod)
    has_limits = any(container["resources"]["limits"] for container in standby)
    if not limit_ranges and not has_limits:
        return
    probe = pod_resources.without_standby_containers(pod)
    admitted = await context.cluster.create_or_get(kinds.PODS, probe, is_dry_run=True)
    pod_resources.fit_standby_containers(pod, admitted, limit_ranges)


async def _ensure_ca_bundle(context: OperatorContext, tenant: Tenant) -> None:
    """Write the namespace's copy of the CA bundle, unless it is there and current."""
    namespace = tenant.resource.name
    bundle = combine_with_public_authorities(context.settings.ca_bundle)
    annotations = {_DIGEST_ANNOTATION: digest(bundle)}
    current = await context.cluster.get_metadata(kinds.CONFIG_MAPS, namespace, CA_CONFIG_MAP)
    if current and annotations.items() <= current.annotations.items():
        return
    metadata = {
        "name": CA_CONFIG_MAP,
        "namespace": namespace,
        "labels": MANAGED_BY,
        "annotations": annotations,
        "ownerReferences": owner_references("Namespace", tenant.resource),
    }
    config_map = {"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata}
    await context.cluster.apply(kinds.CONFIG_MAPS, config_map | {"data": {CA_KEY: bundle}})
