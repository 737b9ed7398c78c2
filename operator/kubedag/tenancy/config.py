"""A namespace's validated configuration, and the checks of a workflow against it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from kubedag.resources.namespace import RUNNER_SERVICE_ACCOUNT, Defaults, Namespace
from kubedag.resources.runner import Runner, find_pod_settings_problems, find_runner_problems
from kubedag.resources.volumes import Volume, working_dir_volume
from kubedag.settings import Settings
from kubedag.tenancy.jobs import as_runner_settings, secrets_in_env
from kubedag.tenancy.pod_policy import PodPolicy, not_in_allow_list
from kubedag.tenancy.repositories import PLAIN_HTTP_REFUSED
from kubedag_runner.containers import in_pods
from kubedag_runner.loading.definition import (
    Definition,
    DefinitionSource,
    load_base_config,
    load_definition,
    shared_actions_of,
)
from kubedag_runner.loading.requirements import find_containers, find_packages
from kubedag_runner.protocol.job_options import JobOptions
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.inheritance import apply_inheritance, merge_mappings
from kubedag_runner.workflow.origin import GitSource
from kubedag_runner.workflow.packages import PackageRules
from kubedag_runner.workflow.problems import FieldPath, InvalidWorkflowError, Problem, to_problems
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
    pod_policy: PodPolicy

    def refusals(self, definition: Definition, base: Workflow | None) -> list[Problem]:
        """Return what a DAG asks for that this namespace does not allow."""
        problems: list[Problem] = []
        if isinstance(definition.origin, GitSource):
            problems += map(definition.locator, self._source_refusals(definition.origin))
        for document, workflow in definition.workflows():
            for problem in self._workflow_refusals(apply_inheritance(workflow, base, is_root=True)):
                problems.append(definition.locate_problem(document, problem))
        return problems

    def job_refusals(self, job: JobOptions, *, is_whole: bool = True) -> Iterator[Problem]:
        """Yield what a `k8s.run` step asks for that this namespace does not allow.

        Without `is_whole`, some of its options are not known yet, so it may look incomplete.
        """
        if job.namespace not in ("", self.resource.name):
            yield Problem(("namespace",), "a Job runs in the run's own namespace. Leave it out.")
        yield from self.secret_refusals(("env",), secrets_in_env(job))
        try:
            yield from self._pod_refusals(as_runner_settings(job))
        except InvalidWorkflowError as invalid:
            if is_whole:
                yield from invalid.problems

    def secret_refusals(self, path: FieldPath, names: Iterable[str]) -> Iterator[Problem]:
        """Yield a problem for each Secret that is not in `allowedSecrets`, if that list is set."""
        allowed = self.resource.spec.allowed_secrets
        for name in names:
            if allowed is not None and name not in allowed:
                yield Problem(path, not_in_allow_list(name, "allowedSecrets", self.resource.name))

    def _source_refusals(self, source: GitSource) -> Iterator[Problem]:
        if source.secret_name:
            yield from self.secret_refusals(("source", "secretName"), [source.secret_name])
        if source.reference.url.startswith("http://") and not self.allows_plain_http:
            yield Problem(("source", "repository"), f"{PLAIN_HTTP_REFUSED}.")

    def _workflow_refusals(self, workflow: Workflow) -> Iterator[Problem]:
        # The DAG's settings and the base config's are valid apart, but may clash once merged.
        clashes = list(find_pod_settings_problems(workflow))
        if clashes:
            yield from clashes
            return
        for problem in self._pod_refusals(Runner.model_validate(workflow.runner)):
            yield problem.nested_under("runner")
        yield from self._workflow_secret_refusals(workflow)
        for step, reference in find_packages(workflow):
            refusal = self.package_rules.find_violation(reference)
            if refusal:
                yield _in_step(workflow, step, Problem(("action",), refusal))
        for container in find_containers(workflow):
            for message in in_pods.unsupported_in_pod(container.spec, container.options):
                yield _in_step(workflow, container.step, Problem(("container",), message))
        for step in workflow.all_steps():
            if step.kind in _JOB_STEP_TYPES:
                for problem in self._job_step_refusals(workflow, step):
                    yield _in_step(workflow, step, problem.nested_under("with"))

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
        options = merge_mappings(workflow.kubernetes, step.inputs)
        literal_options = {
            name: value
            for name, value in options.items()
            if name != "command" and "$" not in str(value)
        }
        try:
            job = JobOptions.model_validate(literal_options)
        except ValidationError:
            return
        yield from self.job_refusals(job, is_whole="$" not in str(options))

    def _pod_refusals(self, runner: Runner) -> Iterator[Problem]:
        account = runner.service_account_name
        allowed_accounts = (RUNNER_SERVICE_ACCOUNT, *self.resource.spec.allowed_service_accounts)
        if account and account not in allowed_accounts:
            message = not_in_allow_list(account, "allowedServiceAccounts", self.resource.name)
            yield Problem(("serviceAccountName",), message)
        pull_secrets = [secret.name for secret in runner.image_pull_secrets]
        yield from self.secret_refusals(("imagePullSecrets",), pull_secrets)
        mounted_secrets = [volume.secret.secret_name for volume in runner.volumes if volume.secret]
        yield from self.secret_refusals(("volumes",), mounted_secrets)
        yield from self.pod_policy.refusals(runner)


def _in_step(workflow: Workflow, step: Step | None, problem: Problem) -> Problem:
    """Place a problem at its step's path, or name the step if it is a handler or is nested."""
    if not step:
        return problem
    if step in workflow.steps:
        return problem.nested_under("steps", workflow.steps.index(step))
    return Problem((), f'the step "{step.name}": {problem}')


def load_tenant(namespace: Namespace, settings: Settings) -> Tenant:
    """Validate a Namespace's configuration. Raises InvalidWorkflowError."""
    _check_action_credentials(namespace)
    _check_working_dir_claim(namespace.spec.defaults)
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
        base=check_base_config(base_data, "spec", "baseConfig"),
        package_rules=package_rules,
        allows_plain_http=settings.allow_plain_http_git,
        pod_policy=PodPolicy.load(namespace.name, namespace.spec, settings),
    )


def _check_working_dir_claim(defaults: Defaults) -> None:
    if not defaults.working_dir_claim:
        return
    try:
        working_dir_volume(defaults.working_dir, defaults.working_dir_claim)
    except ValidationError as error:
        problem = to_problems(error, Volume)[0]
        field = "workingDirClaim"
        message = problem.message
        if problem.path == ("mountPath",):
            field = "workingDir"
            message = f"is where workingDirClaim is mounted, so it is required and {message}"
        raise InvalidWorkflowError([Problem(("spec", "defaults", field), message)]) from None


def _check_action_credentials(namespace: Namespace) -> None:
    """A step can read these Secrets, so a namespace's admin must not reach more this way."""
    allowed = namespace.spec.allowed_secrets
    for index, credentials in enumerate(namespace.spec.actions.credentials):
        if allowed is not None and credentials.secret_name not in allowed:
            message = not_in_allow_list(credentials.secret_name, "allowedSecrets", namespace.name)
            raise InvalidWorkflowError(
                [Problem(("spec", "actions", "credentials", index), message)]
            )


def check_dag(source: DefinitionSource, tenant: Tenant | None) -> Definition:
    """Validate a DAG, apart from what its namespace allows. Raises InvalidWorkflowError.

    Without a tenant an unknown action passes, since the base config may yet define it.
    """
    definition = load_definition(source, shared=shared_actions_of(tenant.base) if tenant else None)
    problems = find_runner_problems(definition)
    if problems:
        raise InvalidWorkflowError(problems)
    return definition


def check_base_config(data: dict[str, Any] | None, *path: str) -> Workflow | None:
    """Validate a base config, and report its problems under `path`. Raises InvalidWorkflowError."""
    if not data:
        return None
    base = load_base_config(data, lambda problem: problem.nested_under(*path), sorted_keys=True)
    problems = [problem.nested_under(*path) for problem in find_pod_settings_problems(base)]
    if problems:
        raise InvalidWorkflowError(problems)
    return base


def how_to_enable(name: str) -> str:
    """Return the message for a Kubernetes namespace that has no Namespace resource."""
    return (
        f'The namespace "{name}" is not enabled for kubedag. A global admin enables it by applying '
        f"{{apiVersion: kubedag.dev/v1alpha1, kind: Namespace, metadata: {{name: {name}}}}}."
    )
