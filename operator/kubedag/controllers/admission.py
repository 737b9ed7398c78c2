"""What `kubectl apply` and `kubectl delete` are told at once.

Only errors and conveniences are here, because these checks are skipped while the operator is down.
What keeps teams apart is in the chart's admission policies, which the API server runs itself.
"""

import asyncio
from itertools import islice

from kubedag.cluster import kinds
from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.lease import Lease
from kubedag.controllers.context import Context
from kubedag.resources.base import Manifest
from kubedag.resources.namespace import Namespace
from kubedag.tenancy import naming
from kubedag.tenancy.config import check_dag, how_to_enable, tenant_of
from kubedag.tenancy.repositories import sync_repository
from kubedag_runner.clock import Clock
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import Source
from kubedag_runner.loading.warnings import warnings
from kubedag_runner.names import short_id
from kubedag_runner.workflow.problems import Invalid

_MAX_WARNINGS = 10
_CLAIM_SECONDS = 5


class Admission:
    """Each check raises KubedagError to refuse."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._claims: dict[str, Lease] = {}

    async def check_dag(self, namespace: str, name: str, spec: Manifest) -> list[str]:
        """Returns warnings."""
        tenant = self._context.tenant(namespace)
        base = tenant.base if tenant else None

        def check() -> list[str]:
            definition = check_dag(Source(name, spec), tenant)
            if tenant and (refusals := tenant.refusals(definition, base)):
                raise Invalid(refusals)
            return [str(each) for each in islice(warnings(definition, base, False), _MAX_WARNINGS)]

        found = await asyncio.to_thread(check)
        is_known = self._context.world.namespaces.get("", namespace) or namespace in self._claims
        return found if is_known else [*found, how_to_enable(namespace)]

    async def check_namespace(self, manifest: Manifest, *, is_new: bool, is_dry: bool) -> None:
        namespace, context = Namespace.model_validate(manifest), self._context
        tenant_of(namespace, context.settings)
        sync_repository(namespace, context.settings)
        if not is_new:
            return
        existing = [each.name for each in context.world.namespaces.list_in("")]
        naming.check_name(name := namespace.name, context.settings, existing)
        if is_dry:
            return
        # Its short ID is held until the object shows up, so that two which collide cannot both
        # pass, also where each asks another replica.
        claim = Lease(
            context.own_cluster,
            ObjectKey(context.settings.namespace, f"kubedag-id-{short_id(name)}"),
            name,
            Clock(),
        )
        if not await claim.acquire_or_renew():
            naming.check_name(name, context.settings, [claim.holder])
        self._claims[name] = claim
        asyncio.get_running_loop().call_later(
            _CLAIM_SECONDS, context.own_agenda.add, self._release, "/claims", name
        )

    async def _release(self, _lane: str, name: str) -> None:
        if claim := self._claims.pop(name, None):
            await claim.release()

    async def check_namespace_deletion(self, name: str) -> None:
        if not self._owns_its_namespace(name):
            return
        if await self._context.cluster.has_any(kinds.DAGS, name):
            raise KubedagError(
                f'The namespace "{name}" still has DAGs. Delete them first: '
                f"kubectl delete dags --all -n {name}"
            )
        has_runs = await self._context.cluster.has_any(kinds.RUNS, name)
        if has_runs or await self._context.server.has_history(name):
            raise KubedagError(
                f'The namespace "{name}" still has run history. Delete that first: '
                f"kubedag history delete --all -n {name}"
            )

    def _owns_its_namespace(self, name: str) -> bool:
        namespace = self._context.world.namespaces.get("", name)
        ready = namespace.status.condition("Ready") if namespace else None
        return not ready or ready.reason != "InvalidName"

    async def check_core_namespace_deletion(self, name: str) -> None:
        if await self._context.cluster.has_any(kinds.DAGS, name):
            raise KubedagError(
                f'The Kubernetes namespace "{name}" still holds DAGs, '
                "which would go with it. If you "
                f"mean that, first run: kubectl delete dags --all -n {name}. "
                "The Namespace resource "
                f"is `dagns/{name}`."
            )
