"""Decides whether a DAG can run in its namespace. Call these through `run_off_loop`."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

from kubedag.resources.dag import DAG
from kubedag.tenancy.config import Tenant, check_dag
from kubedag.tenancy.validation import DefinitionCache
from kubedag_runner.loading.definition import DefinitionSource
from kubedag_runner.loading.warnings import find_warnings
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.inheritance import apply_inheritance
from kubedag_runner.workflow.problems import InvalidWorkflowError

_MAX_ADMISSION_WARNINGS = 10


@dataclass(frozen=True, slots=True)
class Readiness:
    """The reason and message of a DAG's `Ready` condition."""

    reason: str
    message: str = ""
    workflow: Workflow | None = None
    """The workflow with its base config applied. It is set if, and only if, the DAG can run."""
    is_stalled: bool = False
    """Whether only a change by a person can help."""


def check_readiness(
    dag: DAG, tenant: Tenant | None, definitions: DefinitionCache, namespace_problem: str
) -> Readiness:
    """Check a stored DAG. `namespace_problem` is the message for when there is no tenant."""
    try:
        definition = definitions.load_blocking(dag, tenant)
    except InvalidWorkflowError as invalid:
        return Readiness("Invalid", str(invalid), is_stalled=True)
    if not tenant:
        return Readiness("NamespaceNotReady", namespace_problem)
    refusals = tenant.refusals(definition, tenant.base)
    if refusals:
        return Readiness("NotAllowed", str(InvalidWorkflowError(refusals)), is_stalled=True)
    workflow = apply_inheritance(definition.main, tenant.base, is_root=True)
    return Readiness("Suspended" if dag.is_suspended else "Valid", workflow=workflow)


def check_for_admission(
    source: DefinitionSource, tenant: Tenant | None, dag_exists: Callable[[str], bool]
) -> list[str]:
    """Check a DAG that is being applied, and return its warnings. Raises InvalidWorkflowError."""
    definition = check_dag(source, tenant)
    base = tenant.base if tenant else None
    refusals = tenant.refusals(definition, base) if tenant else []
    if refusals:
        raise InvalidWorkflowError(refusals)
    found = islice(find_warnings(definition, base, dag_exists=dag_exists), _MAX_ADMISSION_WARNINGS)
    return [str(warning) for warning in found]
