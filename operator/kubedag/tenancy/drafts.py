"""Validates a YAML text that is to become a DAG, from the editor, the API or a repository."""

from collections.abc import Callable
from dataclasses import dataclass

from kubedag.resources.base import Manifest
from kubedag.resources.conversion import normalize_for_storage
from kubedag.resources.dag import MAX_TEXT_BYTES
from kubedag.resources.runner import find_runner_problems
from kubedag.resources.spec_text import with_file_name
from kubedag.tenancy.config import Tenant
from kubedag_runner.loading.definition import Definition, shared_actions_of
from kubedag_runner.loading.files import load_text
from kubedag_runner.loading.warnings import find_warnings, no_dag_exists
from kubedag_runner.workflow.parsing import parse_yaml
from kubedag_runner.workflow.problems import MAX_LISTED_PROBLEMS, InvalidWorkflowError, Problem

_BYTE_ORDER_MARK = "\ufeff"


@dataclass(frozen=True, slots=True)
class Draft:
    """A valid DAG that is not stored yet."""

    spec: Manifest
    text: str | None
    """The text to keep beside the spec. None if it is too long, or is a whole resource."""
    warnings: list[str]
    is_resource: bool
    """Whether the text was a DAG resource, and not a Dagu file."""


def check_draft(
    text: str,
    file: str,
    tenant: Tenant | None,
    *,
    is_synced: bool = False,
    dag_exists: Callable[[str], bool] = no_dag_exists,
) -> Draft:
    """Validate a text, and name `file` in its problems. Raises InvalidWorkflowError.

    A synced DAG's text is read as the Dagu file that it is, so its maps keep their order.
    """
    yaml_text = text.removeprefix(_BYTE_ORDER_MARK)
    definition = _load_one_dag(yaml_text, file, tenant)
    base = tenant.base if tenant else None
    problems = find_runner_problems(definition)
    if tenant and not problems:
        problems = tenant.refusals(definition, base)
    if problems:
        raise InvalidWorkflowError(problems)

    spec = normalize_for_storage(definition.source.spec, preserve_env_order=is_synced)
    is_resource = _is_resource(yaml_text, file)
    is_too_long = len(text.encode(errors="replace")) > MAX_TEXT_BYTES
    return Draft(
        spec=with_file_name(spec, file) if is_synced else spec,
        text=None if is_resource or is_too_long else text,
        warnings=[
            str(warning) for warning in find_warnings(definition, base, dag_exists=dag_exists)
        ][:MAX_LISTED_PROBLEMS],
        is_resource=is_resource,
    )


def _load_one_dag(text: str, file: str, tenant: Tenant | None) -> Definition:
    shared_actions = shared_actions_of(tenant.base) if tenant else None
    definition, *others = load_text(text, file, None, shared_actions)
    first_line = f"{file}:1"
    if others:
        raise InvalidWorkflowError(
            [Problem((), "holds several DAG resources. Send one at a time.", first_line)]
        )
    if tenant and definition.namespace not in ("", tenant.resource.name):
        message = (
            f'names the namespace "{definition.namespace}", and this is "{tenant.resource.name}".'
        )
        raise InvalidWorkflowError([Problem(("metadata", "namespace"), message, first_line)])
    return definition


def _is_resource(text: str, file: str) -> bool:
    if "apiVersion" not in text:
        # This spares most texts a second parse.
        return False
    return any("apiVersion" in (document.data or ()) for document in parse_yaml(text, file))
