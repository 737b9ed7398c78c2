"""Stores a run's frozen plan in a ConfigMap, and loads it again for later attempts.

The ConfigMap of a finished run is deleted, and a retry gets the plan back from the run store.
"""

import logging
from contextlib import suppress
from datetime import timedelta
from http import HTTPStatus

from kubedag.cluster import kinds
from kubedag.cluster.errors import ApiError
from kubedag.controllers.context import OperatorContext
from kubedag.controllers.server_client import ServerError
from kubedag.resources.base import Manifest
from kubedag.resources.dagrun import DAGRun
from kubedag.resources.finished_run import FinishedRun
from kubedag.runs import freezing
from kubedag.runs.freezing import FrozenPlan
from kubedag.tenancy.config import Tenant
from kubedag.tenancy.threads import run_off_loop
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import Definition

_RESTORE_TIMEOUT = timedelta(seconds=30)
"""To retry a deleted run, the server creates its DAGRun, and its ConfigMap within this time."""
_log = logging.getLogger(__name__)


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
        """Read the run's plan, and restore its ConfigMap if that was collected.

        Raises KubedagError if the plan is lost or damaged, and ServerError if the store is down.
        """
        name = freezing.child_name(run, "plan")
        stored = await self._cluster.get(kinds.CONFIG_MAPS, run.namespace, name)
        if not stored and run.status.attempt > 1:
            stored = await self._restore(run)
        if stored:
            return await run_off_loop(run.namespace, freezing.from_config_map, stored)
        restore_deadline = run.metadata.creation_timestamp + _RESTORE_TIMEOUT
        if run.earlier_attempts and self._context.clock.now() < restore_deadline:
            message = "the server has yet to restore the frozen definition"
            raise ApiError(HTTPStatus.NOT_FOUND, message)
        raise KubedagError(f"The ConfigMap {name}, which held the frozen definition, is gone.")

    async def _restore(self, run: DAGRun) -> Manifest | None:
        text = await self._context.server.fetch_plan(run.namespace, run.name)
        if freezing.plan_digest(text) != run.status.plan_digest:
            return None
        config_map = await run_off_loop(run.namespace, freezing.to_config_map, run, text)
        return await self._cluster.create_or_get(kinds.CONFIG_MAPS, config_map)

    async def ensure_stored(self, run: FinishedRun) -> bool:
        """Return whether the store has a finished run's summary, and its plan if it ever had one.

        The plan of a run whose pod never started is sent now. Raises ServerError during an outage.
        """
        server = self._context.server
        try:
            state = await server.describe_stored_run(run.namespace, run.name)
            if state.uid != run.uid or not state.is_settled:
                return False
            plan = None if state.has_plan else await self._read_text(run)
            if plan:
                await server.store_plan(run.namespace, run.name, plan)
        except ServerError as error:
            if not error.is_about_the_run:
                raise
            _log.warning("%s", error)
            return False
        return True

    async def _read_text(self, run: FinishedRun) -> bytes | None:
        name = freezing.child_name(run, "plan")
        stored = await self._cluster.get(kinds.CONFIG_MAPS, run.namespace, name)
        with suppress(KubedagError):
            if stored:
                return (await run_off_loop(run.namespace, freezing.from_config_map, stored)).text
        return None
