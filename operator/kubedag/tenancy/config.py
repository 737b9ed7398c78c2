"""A namespace's configuration, and the check of a workflow against what it allows."""

from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from kubedag.resources.dag import DAG
from kubedag.resources.namespace import RUNNER_ACCOUNT, Namespace
from kubedag.resources.runner import Runner, runner_problems, settings_problems
from kubedag.settings import Settings
from kubedag_runner.loading.definition import Definition, Source, define, define_base
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.inheritance import inherit
from kubedag_runner.workflow.problems import FieldPath, Invalid, Problem

_DEFINITIONS_KEPT = 500


def check_dag(source: Source) -> Definition:
    """Everything that does not depend on the namespace."""
    definition = define(source)
    if problems := runner_problems(definition):
        raise Invalid(problems)
    return definition


class Definitions:
    """The DAGs that were checked last."""

    def __init__(self) -> None:
        self._known: OrderedDict[tuple[str, int], Definition] = OrderedDict()

    def of(self, dag: DAG) -> Definition:
        """Raises Invalid."""
        key = dag.metadata.uid, dag.metadata.generation
        definition = self._known[key] = self._known.get(key) or check_dag(dag.source)
        self._known.move_to_end(key)
        if len(self._known) > _DEFINITIONS_KEPT:
            self._known.popitem(last=False)
        return definition


def check_base(data: dict[str, Any] | None, *path: str) -> Workflow | None:
    if not data:
        return None
    base = define_base(data, lambda problem: problem.under(*path), sorted_keys=True)
    if problems := [problem.under(*path) for problem in settings_problems(base)]:
        raise Invalid(problems)
    return base


@dataclass(frozen=True, slots=True)
class Tenant:
    """A Namespace whose configuration is sound."""

    resource: Namespace
    base_data: dict[str, Any] | None
    base: Workflow | None

    def refusals(self, definition: Definition, base: Workflow | None) -> list[Problem]:
        """What a definition asks for that this namespace does not allow."""
        return [
            definition.placed(document, problem)
            for document, workflow in definition.workflows()
            for problem in self.beyond_allowance(inherit(workflow, base, is_root=True))
        ]

    def beyond_allowance(self, workflow: Workflow) -> Iterator[Problem]:
        spec, name = self.resource.spec, self.resource.name
        runner = Runner.model_validate(workflow.runner)
        account = runner.service_account_name
        if account and account not in (RUNNER_ACCOUNT, *spec.allowed_service_accounts):
            yield Problem(
                ("runner", "serviceAccountName"), _not_listed(account, "ServiceAccounts", name)
            )
        secrets: list[tuple[FieldPath, str]] = [
            *((("runner", "imagePullSecrets"), each.name) for each in runner.image_pull_secrets),
            *((("runner", "volumes"), v.secret.secret_name) for v in runner.volumes if v.secret),
        ]
        for secret in workflow.secrets:
            if secret.provider == "kubernetes":
                secrets.append((("secrets",), secret.location[0]))
                if secret.options.get("namespace", name) != name:
                    yield Problem(("secrets",), "a run reads Secrets of its own namespace only.")
        for path, secret_name in secrets:
            if spec.allowed_secrets is not None and secret_name not in spec.allowed_secrets:
                yield Problem(path, _not_listed(secret_name, "Secrets", name))


def _not_listed(item: str, kind: str, namespace: str) -> str:
    return f'"{item}" is not in allowed{kind} of dagns/{namespace}. A global admin can add it.'


def tenant_of(namespace: Namespace, settings: Settings) -> Tenant:
    own = namespace.spec.base_config
    data = settings.base_config if own is None else own
    return Tenant(namespace, data or None, check_base(data, "spec", "baseConfig"))


def how_to_enable(name: str) -> str:
    return (
        f'The namespace "{name}" is not enabled for kubedag. A global admin enables it by applying '
        f"{{apiVersion: kubedag.dev/v1alpha1, kind: Namespace, metadata: {{name: {name}}}}}."
    )
