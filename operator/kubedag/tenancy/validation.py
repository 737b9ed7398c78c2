"""Caches the outcome of validating DAGs and Namespaces, and validates them off the event loop."""

import threading
from collections import OrderedDict
from collections.abc import Hashable

from kubedag.resources.dag import DAG
from kubedag.resources.namespace import Namespace
from kubedag.settings import Settings
from kubedag.tenancy.config import Tenant, check_dag, load_tenant
from kubedag.tenancy.threads import run_off_loop
from kubedag_runner.loading.definition import Definition
from kubedag_runner.workflow.problems import InvalidWorkflowError

_MAX_CACHED_DEFINITIONS = 500


class DefinitionCache:
    """The outcome of validating the DAGs that were used last. Threads may share it."""

    def __init__(self) -> None:
        self._outcomes: OrderedDict[Hashable, Definition | InvalidWorkflowError] = OrderedDict()
        self._lock = threading.Lock()

    async def load(self, dag: DAG, tenant: Tenant | None) -> Definition:
        """Return the DAG's definition, validating it in a thread if needed.

        Raises InvalidWorkflowError.
        """
        outcome = self._look_up(_cache_key(dag, tenant))
        if outcome:
            return _unwrap(outcome)
        return await run_off_loop(dag.namespace, self.load_blocking, dag, tenant)

    def load_blocking(self, dag: DAG, tenant: Tenant | None) -> Definition:
        """Do what `load` does, for code that already runs under `run_off_loop`."""
        key = _cache_key(dag, tenant)
        outcome = self._look_up(key)
        if not outcome:
            try:
                outcome = check_dag(dag.source, tenant)
            except InvalidWorkflowError as invalid:
                outcome = invalid
            self._store(key, outcome)
        return _unwrap(outcome)

    def _look_up(self, key: Hashable) -> Definition | InvalidWorkflowError | None:
        with self._lock:
            if key in self._outcomes:
                self._outcomes.move_to_end(key)
            return self._outcomes.get(key)

    def _store(self, key: Hashable, outcome: Definition | InvalidWorkflowError) -> None:
        with self._lock:
            self._outcomes[key] = outcome
            if len(self._outcomes) > _MAX_CACHED_DEFINITIONS:
                self._outcomes.popitem(last=False)


def _cache_key(dag: DAG, tenant: Tenant | None) -> Hashable:
    """Return all that a DAG's validity depends on, which includes the base config's actions."""
    shared_actions = str((tenant.base_data or {}).get("actions")) if tenant else None
    return (dag.metadata.uid, dag.metadata.generation, dag.source.synced, shared_actions)


def _unwrap(outcome: Definition | InvalidWorkflowError) -> Definition:
    if isinstance(outcome, InvalidWorkflowError):
        # A new exception each time, or the cached one would collect tracebacks.
        raise InvalidWorkflowError(outcome.problems)
    return outcome


class TenantCache:
    """The validated configuration of each Namespace, at the version that was last asked for."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._tenants: dict[str, Tenant] = {}

    async def load(self, namespace: Namespace) -> Tenant:
        """Return the Namespace's tenant, validating it in a thread if needed.

        Raises InvalidWorkflowError.
        """
        tenant = self._tenants.get(namespace.name)
        if tenant and tenant.resource is namespace:
            return tenant
        tenant = await run_off_loop(namespace.name, load_tenant, namespace, self._settings)
        self._tenants[namespace.name] = tenant
        return tenant

    def forget(self, name: str) -> None:
        self._tenants.pop(name, None)
