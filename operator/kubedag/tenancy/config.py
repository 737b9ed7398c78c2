"""A namespace's validated configuration, and the checks of a workflow against it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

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
from kubedag_runner.workflow.origin import GitSource
from kubedag_runner.workflow.packages import PackageRules
from kubedag_runner.workflow.problems import FieldPath, Invalid, Problem
from kubedag_runner.workflow.step import Step

_JOB_STEP_TYPES = ("k8s.run", "kubernetes.run")


@dataclass(frozen=True, slots=True)
class Tenant:
    """A Namespace whose configuration is valid, with the chart's defaults applied."""

    resource: Namespace
    base_data: dict[str, Any] | None
    """The base config as it was written."""
    base: Workflow | None
    """The base config, validated."""
    package_rules: PackageRules
    allows_plain_http: bool

    def refusals(self, definition: Definition, base: Workflow | None) -> list[Problem]:
        """Return what a DAG asks for that this namespace does not allow."""
        problems: list[Problem] = []
        if isinstance(definition.origin, GitSource):
            problems += map(definition.locate, self._source_refusals(definition.origin))
        for document, workflow in definition.workflows():
            for problem in self._workflow_refusals(inherit(workflow, base, is_root=True)):
                problems.append(definition.placed(document, problem))
        return problems

    def job_refusals(self, job: Job, *, is_whole: bool = True) -> Iterator[Problem]:
        """Yield what a `k8s.run` step asks for that this namespace does not allow.

        Without `is_whole`, some of its options are not known yet, so it may look incomplete.
        """
        if job.namespace not in ("", self.resource.name):
            yield Problem(("namespace",), "a Job runs in the run's own namespace. Leave it out.")
        yield from self.secret_refusals(("env",), secrets_in_env(job))
        try:
            yield from self._pod_refusals(as_runner(job))
        except Invalid as invalid:
            if is_whole:
                yield from invalid.problems

    def secret_refusals(self, path: FieldPath, names: Iterable[str]) -> Iterator[Problem]:
        """Yield a problem for each Secret that is not in `allowedSecrets`, if that list is set."""
        allowed = self.resource.spec.allowed_secrets
        for name in names:
            if allowed is not None and name not in allowed:
                yield Problem(path, _not_in_allow_list(name, "allowedSecrets", self.resource.name))

    def _source_refusals(self, source: GitSource) -> Iterator[Problem]:
        if source.secret_name:
            yield from self.secret_refusals(("source", "secretName"), [source.secret_name])
        if source.reference.url.startswith("http://") and not self.allows_plain_http:
            yield Problem(("source", "repository"), f"{PLAIN_HTTP}.")

    def _workflow_refusals(self, workflow: Workflow) -> Iterator[Problem]:
        for problem in self._pod_refusals(Runner.model_validate(workflow.runner)):
            yield problem.under("runner")
        yield from self._workflow_secret_refusals(workflow)
        for step, reference in packages_in(workflow):
            refusal = self.package_rules.refusal(reference)
            if refusal:
                yield _in_step(workflow, step, Problem(("action",), refusal))
        for container in containers_in(workflow):
            for message in in_pods.unsupported_in_pod(container.spec, container.options):
                yield _in_step(workflow, container.step, Problem(("container",), message))
        for step in workflow.all_steps():
            if step.kind in _JOB_STEP_TYPES:
                for problem in self._job_step_refusals(workflow, step):
                    yield _in_step(workflow, step, problem.under("with"))

    def _workflow_secret_refusals(self, workflow: Workflow) -> Iterator[Problem]:
        own_namespace = self.resource.name
        for secret in workflow.secrets:
            if secret.provider != "kubernetes":
                continue
            if secret.options.get("namespace", own_namespace) != own_namespace:
                yield Problem(("secrets",), "a run reads Secrets of its own namespace only.")
            secret_name, _key = secret.location
            yield from self.secret_refusals(("secrets",), [secret_name])

    def _job_step_refusals(self, workflow: Workflow, step: Step) -> Iterator[Problem]:
        """Check the options that hold no reference. The server checks all when the step runs."""
        options = overlay(workflow.kubernetes, step.inputs)
        literal_options = {
            name: value
            for name, value in options.items()
            if name != "command" and "$" not in str(value)
        }
        try:
            job = Job.model_validate(literal_options)
        except ValidationError:
            return
        yield from self.job_refusals(job, is_whole="$" not in str(options))

    def _pod_refusals(self, runner: Runner) -> Iterator[Problem]:
        account = runner.service_account_name
        allowed_accounts = (RUNNER_ACCOUNT, *self.resource.spec.allowed_service_accounts)
        if account and account not in allowed_accounts:
            message = _not_in_allow_list(account, "allowedServiceAccounts", self.resource.name)
            yield Problem(("serviceAccountName",), message)
        pull_secrets = [secret.name for secret in runner.image_pull_secrets]
        yield from self.secret_refusals(("imagePullSecrets",), pull_secrets)
        mounted_secrets = [volume.secret.secret_name for volume in runner.volumes if volume.secret]
        yield from self.secret_refusals(("volumes",), mounted_secrets)


def _in_step(workflow: Workflow, step: Step | None, problem: Problem) -> Problem:
    """Place a problem at its step's path, or name the step if it is a handler or is nested."""
    if not step:
        return problem
    if step in workflow.steps:
        return problem.under("steps", workflow.steps.index(step))
    return Problem((), f'the step "{step.name}": {problem}')


def _not_in_allow_list(item: str, field: str, namespace: str) -> str:
    return f'"{item}" is not in {field} of dagns/{namespace}. A global admin can add it.'


def tenant_of(namespace: Namespace, settings: Settings) -> Tenant:
    """Validate a Namespace's configuration. Raises Invalid."""
    _check_action_credentials(namespace)
    actions = namespace.spec.actions
    package_rules = PackageRules(
        actions.github_mirror or settings.github_mirror,
        actions.allowed_sources,
        actions.require_commit,
        {credentials.sources: credentials.secret_name for credentials in actions.credentials},
    )
    base_data = namespace.spec.base_config
    if base_data is None:
        base_data = settings.base_config
    return Tenant(
        resource=namespace,
        base_data=base_data or None,
        base=check_base(base_data, "spec", "baseConfig"),
        package_rules=package_rules,
        allows_plain_http=settings.allow_plain_http_git,
    )


def _check_action_credentials(namespace: Namespace) -> None:
    """A step can read these Secrets, so a namespace's admin must not reach more this way."""
    allowed = namespace.spec.allowed_secrets
    for index, credentials in enumerate(namespace.spec.actions.credentials):
        if allowed is not None and credentials.secret_name not in allowed:
            message = _not_in_allow_list(credentials.secret_name, "allowedSecrets", namespace.name)
            raise Invalid([Problem(("spec", "actions", "credentials", index), message)])


def check_dag(source: Source, tenant: Tenant | None) -> Definition:
    """Validate a DAG, apart from what its namespace allows. Raises Invalid.

    Without a tenant an unknown action passes, since the base config may yet define it.
    """
    definition = define(source, shared=actions_of(tenant.base) if tenant else None)
    problems = runner_problems(definition)
    if problems:
        raise Invalid(problems)
    return definition


def check_base(data: dict[str, Any] | None, *path: str) -> Workflow | None:
    """Validate a base config, and report its problems under `path`. Raises Invalid."""
    if not data:
        return None
    base = define_base(data, lambda problem: problem.under(*path), sorted_keys=True)
    problems = [problem.under(*path) for problem in settings_problems(base)]
    if problems:
        raise Invalid(problems)
    return base


def how_to_enable(name: str) -> str:
    """Return the message for a Kubernetes namespace that has no Namespace resource."""
    return (
        f'The namespace "{name}" is not enabled for kubedag. A global admin enables it by applying '
        f"{{apiVersion: kubedag.dev/v1alpha1, kind: Namespace, metadata: {{name: {name}}}}}."
    )
