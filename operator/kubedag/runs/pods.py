"""Builds a run's pod from the pod template, and the claim for its workspace."""

from dataclasses import replace

from kubedag.resources.base import MANAGED_BY, Manifest
from kubedag.resources.dagrun import DAGRun
from kubedag.resources.pod import QUEUE_ANNOTATION, RUNNER_CONTAINER_NAME, settings_annotation
from kubedag.resources.pod_defaults import PodDefaults
from kubedag.resources.runner import Runner
from kubedag.runs import pod_resources
from kubedag.runs.containers import (
    StandbyContainer,
    build_step_container,
    find_standby_containers,
    shareable_mounts,
)
from kubedag.runs.freezing import child_metadata, pod_name
from kubedag.runs.mounts import SCRATCH_VOLUME_NAME, SHARED_SECRET_VOLUME_NAME
from kubedag.runs.pod_template import ContainerKind, PodTemplate, escape_variables
from kubedag.runs.volumes import RunVolumes
from kubedag.runs.volumes import git_secrets as git_secrets
from kubedag.settings import RunnerSettings
from kubedag_runner.containers.in_pods import BUSYBOX, READY_FILE, PodContainerSpec
from kubedag_runner.loading.plan import Plan
from kubedag_runner.loading.requirements import static_scope
from kubedag_runner.pod import layout
from kubedag_runner.protocol.arguments import (
    ContainerSetup,
    PendingResult,
    RunnerArguments,
    seed_argv,
)
from kubedag_runner.values.references import expand
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.step import Step

_DEFAULT_HANDLER_SECONDS = 30
_REPORTING_SECONDS = 30
_MAX_GRACE_SECONDS = 86400


def build_pod(run: DAGRun, plan: Plan, settings: RunnerSettings, defaults: PodDefaults) -> Manifest:
    """Return the pod for the run's current attempt."""
    runner = Runner.model_validate(plan.workflow.runner)
    template = PodTemplate.resolve(settings, plan.namespace, defaults, runner)
    template = replace(template, node_selector=template.node_selector | _worker_selector(plan))
    volumes = RunVolumes(run, plan, template.volumes)
    standby = []
    if volumes.has_containers:
        standby = find_standby_containers(plan, volumes.mounts, volumes.persistent_directories)

    arguments = _runner_arguments(run, settings, volumes, [step.spec for step in standby])
    own_container = _runner_container(template, arguments, volumes.mounts)
    own_container["resources"] = pod_resources.for_runner(
        template.resources, holds_devices=not any(step.holds_devices for step in standby)
    )
    containers = [own_container, *(_standby(template, step, volumes.mounts) for step in standby)]
    grace_seconds = _grace_seconds(plan.workflow)
    spec = template.pod_spec(
        containers, volumes.volumes, grace_seconds=grace_seconds, mounts_token=True
    )
    spec["initContainers"] = _init_containers(template, volumes)
    if volumes.has_containers:
        # This lets the runner signal a container's entrypoint, which Kubernetes cannot do.
        spec["shareProcessNamespace"] = True
    run_timeout = plan.workflow.timeout_sec
    if run_timeout:
        # The runner keeps the time itself. This is for a runner that a step has frozen.
        start_timeout = settings.overridden_by(runner).start_timeout_seconds
        spec["activeDeadlineSeconds"] = run_timeout + grace_seconds + start_timeout
    metadata = template.pod_metadata(_pod_metadata(run, runner))
    return {"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec}


def add_shared_secret(pod: Manifest) -> None:
    """Name the Secret for the entrypoints of the containers that are added later, if any can be."""
    if pod["spec"].get("shareProcessNamespace"):
        secret = {"secretName": f"{pod['metadata']['name']}-entrypoints", "optional": True}
        pod["spec"]["volumes"].append({"name": SHARED_SECRET_VOLUME_NAME, "secret": secret})


def build_claim(run: DAGRun, plan: Plan) -> Manifest | None:
    """Return the PersistentVolumeClaim that `runner.workspace` asks for, if it does."""
    workspace = Runner.model_validate(plan.workflow.runner).workspace
    if not workspace:
        return None
    spec = {
        "accessModes": ["ReadWriteOnce"],
        "storageClassName": workspace.storage_class_name,
        "resources": {"requests": {"storage": workspace.size}},
    }
    return {"metadata": child_metadata(run, "") | {"name": run.status.volume_name}, "spec": spec}


def _pod_metadata(run: DAGRun, runner: Runner) -> Manifest:
    metadata: Manifest = child_metadata(run, "") | {"name": pod_name(run)}
    metadata["labels"] |= MANAGED_BY | {"app.kubernetes.io/component": "runner"}
    metadata["annotations"] = {
        QUEUE_ANNOTATION: run.status.queue,
        "kubectl.kubernetes.io/default-container": RUNNER_CONTAINER_NAME,
        **settings_annotation(runner),
    }
    return metadata


def _runner_arguments(
    run: DAGRun, settings: RunnerSettings, volumes: RunVolumes, standby: list[PodContainerSpec]
) -> RunnerArguments:
    pending = run.status.pending_result
    container_setup = None
    if volumes.has_containers:
        mounts = shareable_mounts(volumes.mounts)
        container_setup = ContainerSetup(
            volumes={path: "subPath" not in mount for path, mount in mounts.items()},
            standby=[step.standby_name for step in standby],
            sources=[mount.source for step in standby for mount in step.mounts],
        )
    return RunnerArguments(
        namespace=run.namespace,
        run=run.name,
        attempt=run.status.attempt,
        store=settings.store.for_runner(),
        will_be_retried=run.status.retry_delay_seconds is not None,
        may_resume=run.status.may_resume and not pending,
        has_workspace_volume=bool(run.status.volume_name),
        ephemeral_directories=volumes.ephemeral_directories,
        containers=container_setup,
        may_leave_handlers=run.status.has_handlers and not pending,
        pending_result=PendingResult(**dict(pending)) if pending else None,
    )


def _runner_container(
    template: PodTemplate, arguments: RunnerArguments, mounts: list[Manifest]
) -> Manifest:
    fields: Manifest = {
        "name": RUNNER_CONTAINER_NAME,
        "args": [escape_variables(word) for word in arguments.to_argv()],
        "env": [{"name": "HOME", "value": layout.HOME}],
        "workingDir": "/",
        "volumeMounts": mounts,
        "terminationMessagePolicy": "FallbackToLogsOnError",
    }
    if arguments.containers:
        # With a shared process namespace tini is not process 1, and must ask to get the orphans.
        fields["env"].append({"name": "TINI_SUBREAPER", "value": "1"})
    if arguments.containers and arguments.containers.standby:
        # The kubelet starts the next container only after this hook. An init container would cost
        # the run two seconds.
        wait_for_runner = f"until [ -e {READY_FILE} ]; do {BUSYBOX} usleep 10000; done"
        command = [BUSYBOX, "sh", "-c", wait_for_runner]
        fields["lifecycle"] = {"postStart": {"exec": {"command": command}}}
    return template.container(ContainerKind.RUNNER, fields)


def _standby(template: PodTemplate, step: StandbyContainer, mounts: list[Manifest]) -> Manifest:
    container = build_step_container(template, step.spec.standby_name, step.spec, mounts)
    resources = pod_resources.for_standby(template.resources, holds_devices=step.holds_devices)
    return container | {"resources": resources}


def _init_containers(template: PodTemplate, volumes: RunVolumes) -> list[Manifest]:
    """Return the container that fills the scratch directories. See `kubedag_runner.pod.scratch`."""
    if not volumes.scratch_directories:
        return []
    fields = {
        "name": "scratch",
        "args": [escape_variables(word) for word in seed_argv(volumes.scratch_directories)],
        "volumeMounts": [{"name": SCRATCH_VOLUME_NAME, "mountPath": layout.SCRATCH_VOLUME}],
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "resources": pod_resources.for_runner(template.resources, holds_devices=False),
    }
    return [template.container(ContainerKind.RUNNER, fields)]


def _grace_seconds(workflow: Workflow) -> int:
    """Return time enough to end the steps, run the handlers, store the workspace and report."""
    seconds = workflow.max_clean_up_time_sec + _REPORTING_SECONDS
    if any(step.repeat_policy for step in workflow.all_steps()):
        # A repeat first gets that long to end by itself.
        seconds += workflow.max_clean_up_time_sec
    handlers = workflow.handler_on
    seconds += max(_handler_seconds(handlers.abort), _handler_seconds(handlers.failure))
    seconds += _handler_seconds(handlers.exit)
    return min(seconds, _MAX_GRACE_SECONDS)


def _handler_seconds(handler: Step | None) -> int:
    if not handler:
        return 0
    return handler.timeout_sec or _DEFAULT_HANDLER_SECONDS


def _worker_selector(plan: Plan) -> dict[str, str]:
    """Return the DAG's `worker_selector`, filled in, with the calling step's on top."""
    scope = static_scope(plan.workflow, plan.params)
    selector = {
        expand(key, scope): expand(value, scope)
        for key, value in plan.workflow.worker_selector.items()
    }
    return selector | plan.worker_selector
