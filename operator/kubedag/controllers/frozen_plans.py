"""Stores a run's frozen plan in a ConfigMap, and loads it again for later attempts."""

from datetime import timedelta
from http import HTTPStatus

from kubedag.cluster import kinds
from kubedag.cluster.errors import ApiError
from kubedag.controllers.context import OperatorContext
from kubedag.resources.dagrun import DAGRun
from kubedag.runs import freezing
from kubedag.runs.freezing import FrozenPlan
from kubedag.tenancy.config import Tenant
from kubedag.tenancy.threads import run_off_loop
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import Definition

_RESTORE_TIMEOUT = timedelta(seconds=30)
"""To retry a deleted run, the server creates its DAGRun, and its ConfigMap within this time."""


class FrozenPlans:
    """Creates and reads the immutable ConfigMap that holds each run's plan."""

    def __init__(self, context: OperatorContext) -> None:
        self._context = context
        self._cache = context.cache
        self._cluster = context.cluster

    async def freeze(self, run: DAGRun, tenant: Tenant | None, *, has_pod: bool) -> FrozenPlan:
        """Freeze the DAG as it is now, unless the run already has a plan.

        Raises KubedagError if the DAG is invalid or too large.
        """
        if has_pod or run.earlier_attempts or not tenant:
            return await self.load(run)

        def find_definition(name: str) -> Definition | None:
            dag = self._cache.dags.get(run.namespace, name)
            return self._context.definitions.load_blocking(dag, tenant) if dag else None

        parent = self._cache.parent_of(run)
        parent_plan = (await self.load(parent)).plan if parent else None
        frozen = await run_off_loop(
            run.namespace, freezing.freeze_plan, run, tenant, find_definition, parent_plan
        )
        config_map = await run_off_loop(run.namespace, freezing.to_config_map, run, frozen.text)
        stored = await self._cluster.create_or_get(kinds.CONFIG_MAPS, config_map)
        if stored.get("binaryData") == config_map["binaryData"]:
            return frozen
        # An earlier reconcile froze another version of the DAG, and that one counts.
        return await run_off_loop(run.namespace, freezing.from_config_map, stored)

    async def load(self, run: DAGRun) -> FrozenPlan:
        """Read the run's plan. Raises KubedagError if its ConfigMap is gone or damaged."""
        name = freezing.child_name(run, "plan")
        stored = await self._cluster.get(kinds.CONFIG_MAPS, run.namespace, name)
        if stored:
            return await run_off_loop(run.namespace, freezing.from_config_map, stored)
        restore_deadline = run.metadata.creation_timestamp + _RESTORE_TIMEOUT
        if run.earlier_attempts and self._context.clock.now() < restore_deadline:
            message = "the server has yet to restore the frozen definition"
            raise ApiError(HTTPStatus.NOT_FOUND, message)
        raise KubedagError(f"The ConfigMap {name}, which held the frozen definition, is gone.")
