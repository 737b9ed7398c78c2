"""Checks a text that is to become a DAG."""

from dataclasses import dataclass

from kubedag.resources.base import Manifest
from kubedag.resources.conversion import storable
from kubedag.resources.dag import MAX_TEXT
from kubedag.resources.runner import runner_problems
from kubedag.resources.texts import named
from kubedag.tenancy.config import Tenant
from kubedag_runner.loading.definition import actions_of
from kubedag_runner.loading.files import load_text
from kubedag_runner.loading.warnings import warnings
from kubedag_runner.workflow.parsing import parse
from kubedag_runner.workflow.problems import MAX_LISTED, Invalid, Problem


@dataclass(frozen=True, slots=True)
class Draft:
    spec: Manifest
    text: str | None
    """To keep beside the spec. None for a text that is too long, or is a whole resource."""
    warnings: list[str]
    is_resource: bool


def check_draft(text: str, file: str, tenant: Tenant | None, *, is_synced: bool = False) -> Draft:
    """A synced DAG's text is read as the Dagu file that it is. Raises Invalid."""
    base, plain = tenant.base if tenant else None, text.removeprefix("\ufeff")
    definition, *others = load_text(plain, file, None, actions_of(base) if tenant else None)
    if others:
        raise Invalid(
            [Problem((), "holds several DAG resources. Send one at a time.", f"{file}:1")]
        )
    if tenant and definition.namespace not in ("", own := tenant.resource.name):
        message = f'names the namespace "{definition.namespace}", and this is "{own}".'
        raise Invalid([Problem(("metadata", "namespace"), message, f"{file}:1")])
    if problems := runner_problems(definition) or (tenant and tenant.refusals(definition, base)):
        raise Invalid(problems)
    spec = storable(definition.source.spec, keeps_order=is_synced)
    is_resource = "apiVersion" in text and any(
        "apiVersion" in (d.data or ()) for d in parse(plain, file)
    )
    return Draft(
        named(spec, file) if is_synced else spec,
        None if is_resource or len(text.encode(errors="replace")) > MAX_TEXT else text,
        [str(each) for each in warnings(definition, base, False)][:MAX_LISTED],
        is_resource,
    )
