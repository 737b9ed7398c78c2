"""A namespace's configuration, and the check of a workflow against what it allows."""

from collections import OrderedDict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from kubedag.resources.dag import DAG
from kubedag.resources.namespace import RUNNER_ACCOUNT, Namespace
from kubedag.resources.runner import Runner, runner_problems, settings_problems
from kubedag.settings import Settings
from kubedag.tenancy.jobs import as_runner, secrets_in_env
from kubedag.tenancy.repositories import PLAIN_HTTP
from kubedag_runner.containers import in_pods
from kubedag_runner.loading.definition import Definition, Source, actions_of, define, define_base
from kubedag_runner.loading.needs import containers_in, packages_in
from kubedag_runner.steps.kubernetes import Job
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.inheritance import inherit, overlay
from kubedag_runner.workflow.origin import GitSource, Synced
from kubedag_runner.workflow.packages import PackageRules
from kubedag_runner.workflow.problems import FieldPath, Invalid, Problem
from kubedag_runner.workflow.step import Step

_DEFINITIONS_KEPT = 500


def check_dag(source: Source, tenant: "Tenant | None") -> Definition:
    """Everything but what the namespace allows. Without one, any action may be its base
    config's."""
    definition = define(source, shared=actions_of(tenant.base) if tenant else None)
    if problems := runner_problems(definition):
        raise Invalid(problems)
    return definition


class DefinitionCache:
    """Superseded by `kubedag.tenancy.validation.DefinitionCache`, which does not block."""

    def __init__(self) -> None:
        self._known: OrderedDict[tuple[object, ...], Definition | Invalid] = OrderedDict()

    def of(self, dag: DAG, tenant: "Tenant | None") -> Definition:
        """Raises Invalid."""
        shared = str((tenant.base_data or {}).get("actions")) if tenant else None
        key = (dag.metadata.uid, dag.metadata.generation, dag.source.synced, shared)
        if key not in self._known:
            try:
                self._known[key] = check_dag(dag.source, tenant)
            except Invalid as invalid:
                self._known[key] = invalid
        self._known.move_to_end(key)
        if len(self._known) > _DEFINITIONS_KEPT:
            self._known.popitem(last=False)
        if isinstance(found := self._known[key], Invalid):
            raise Invalid(found.problems)
        return found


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
    package_rules: PackageRules
    allows_plain_http: bool

    def refusals(self, definition: Definition, base: Workflow | None) -> list[Problem]:
        """What a definition asks for that this namespace does not allow."""
        return [
            *map(definition.locate, self._source_refusals(definition.origin)),
            *(
                definition.placed(document, problem)
                for document, workflow in definition.workflows()
                for problem in self.beyond_allowance(inherit(workflow, base, is_root=True))
            ),
        ]

    def _source_refusals(self, source: GitSource | Synced | None) -> Iterator[Problem]:
        if isinstance(source, GitSource):
            yield from self.secret_refusals(
                ("source", "secretName"), filter(None, [source.secret_name])
            )
            if source.reference.url.startswith("http://") and not self.allows_plain_http:
                yield Problem(("source", "repository"), f"{PLAIN_HTTP}.")

    def beyond_allowance(self, workflow: Workflow) -> Iterator[Problem]:
        runner = Runner.model_validate(workflow.runner)
        yield from (problem.under("runner") for problem in self._pod_refusals(runner))
        for secret in workflow.secrets:
            if secret.provider == "kubernetes":
                if secret.options.get("namespace", self.resource.name) != self.resource.name:
                    yield Problem(("secrets",), "a run reads Secrets of its own namespace only.")
                yield from self.secret_refusals(("secrets",), [secret.location[0]])
        for step, reference in packages_in(workflow):
            if refusal := self.package_rules.refusal(reference):
                yield _in_step(workflow, step, Problem(("action",), refusal))
        for user, spec, options, _ in containers_in(workflow):
            for objection in in_pods.unsupported_in_pod(spec, options):
                yield _in_step(workflow, user, Problem(("container",), objection))
        for step in workflow.all_steps():
            if step.kind in ("k8s.run", "kubernetes.run"):
                inputs = overlay(workflow.kubernetes, step.inputs)
                # What holds a reference is judged when the step runs.
                known = {k: v for k, v in inputs.items() if k != "command" and "$" not in str(v)}
                with suppress(ValidationError):
                    for problem in self.job_refusals(
                        Job.model_validate(known), is_whole="$" not in str(inputs)
                    ):
                        yield _in_step(workflow, step, problem.under("with"))

    def job_refusals(self, job: Job, *, is_whole: bool = True) -> Iterator[Problem]:
        if job.namespace not in ("", self.resource.name):
            yield Problem(("namespace",), "a Job runs in the run's own namespace. Leave it out.")
        yield from self.secret_refusals(("env",), secrets_in_env(job))
        try:
            yield from self._pod_refusals(as_runner(job))
        except Invalid as invalid:
            yield from invalid.problems if is_whole else ()

    def _pod_refusals(self, runner: Runner) -> Iterator[Problem]:
        account, allowed = runner.service_account_name, self.resource.spec.allowed_service_accounts
        if account and account not in (RUNNER_ACCOUNT, *allowed):
            yield Problem(
                ("serviceAccountName",), _not_listed(account, "ServiceAccounts", self.resource.name)
            )
        yield from self.secret_refusals(
            ("imagePullSecrets",), [s.name for s in runner.image_pull_secrets]
        )
        yield from self.secret_refusals(
            ("volumes",), [v.secret.secret_name for v in runner.volumes if v.secret]
        )

    def secret_refusals(self, path: FieldPath, names: Iterable[str]) -> Iterator[Problem]:
        allowed = self.resource.spec.allowed_secrets
        for name in names:
            if allowed is not None and name not in allowed:
                yield Problem(path, _not_listed(name, "Secrets", self.resource.name))


def _in_step(workflow: Workflow, step: Step | None, problem: Problem) -> Problem:
    if step and step in workflow.steps:
        return problem.under("steps", workflow.steps.index(step))
    return Problem((), f'the step "{step.name}": {problem}') if step else problem


def _not_listed(item: str, kind: str, namespace: str) -> str:
    return f'"{item}" is not in allowed{kind} of dagns/{namespace}. A global admin can add it.'


def tenant_of(namespace: Namespace, settings: Settings) -> Tenant:
    own = namespace.spec.base_config
    data = settings.base_config if own is None else own
    actions, allowed = namespace.spec.actions, namespace.spec.allowed_secrets
    for index, each in enumerate(actions.credentials):
        # A step can read it, so a namespace's admin must not reach further Secrets this way.
        if allowed is not None and each.secret_name not in allowed:
            message = _not_listed(each.secret_name, "Secrets", namespace.name)
            raise Invalid([Problem(("spec", "actions", "credentials", index), message)])
    rules = PackageRules(
        actions.github_mirror or settings.github_mirror,
        actions.allowed_sources,
        actions.require_commit,
        {each.sources: each.secret_name for each in actions.credentials},
    )
    base = check_base(data, "spec", "baseConfig")
    return Tenant(namespace, data or None, base, rules, settings.allow_plain_http_git)


def how_to_enable(name: str) -> str:
    return (
        f'The namespace "{name}" is not enabled for kubedag. A global admin enables it by applying '
        f"{{apiVersion: kubedag.dev/v1alpha1, kind: Namespace, metadata: {{name: {name}}}}}."
    )
