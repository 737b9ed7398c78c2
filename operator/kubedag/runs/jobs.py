"""Builds the Job of a `k8s.run` step from the pod template."""

from typing import NamedTuple

from kubedag.resources.base import DAG_LABEL, MANAGED_BY, RUN_LABEL, Manifest, owner_references
from kubedag.resources.dagrun import DAGRun
from kubedag.resources.pod import JOB_CONTAINER_NAME, STARTED_BY_POD_ANNOTATION, settings_annotation
from kubedag.resources.pod_defaults import PodDefaults
from kubedag.resources.runner import Runner
from kubedag.runs.mounts import build_volumes
from kubedag.runs.pod_template import ContainerKind, PodTemplate, escape_variables
from kubedag.settings import RunnerSettings
from kubedag.tenancy.jobs import with_camel_case_keys
from kubedag_runner.protocol.job_options import JobOptions

_MIN_TTL_SECONDS = 60
"""A finished Job stays at least this long, so that the runner can read its log."""
_FAIL_ON_DISRUPTION = {
    "rules": [{"action": "FailJob", "onPodConditions": [{"type": "DisruptionTarget"}]}]
}
"""With this, the Job's condition says that its pod was evicted, also when that pod is gone."""


class JobSpec(NamedTuple):
    """What one `k8s.run` step asks for."""

    name: str
    options: JobOptions
    runner: Runner
    """The options that `runner` has too, with what they inherit from the DAG."""
    command: list[str]
    secret_values: dict[str, str]
    """The content of the Secret that has the Job's name."""


def build_secret(run: DAGRun, name: str, values: dict[str, str]) -> Manifest:
    """Return a Secret for values that must not be in a pod's spec, which every viewer can read."""
    return {
        "apiVersion": "v1",
        "kind": "Secret",
        "metadata": _metadata(run, name),
        "immutable": True,
        "stringData": values,
    }


def build_job(
    run: DAGRun, job: JobSpec, settings: RunnerSettings, defaults: PodDefaults
) -> Manifest:
    template = PodTemplate.resolve(settings, run.namespace, defaults, job.runner)
    volumes, mounts = build_volumes(template.volumes)
    fields = _container_fields(job) | {"volumeMounts": mounts, "resources": template.resources}
    pod_spec = template.pod_spec(
        [template.container(ContainerKind.STEP, fields)],
        volumes,
        grace_seconds=job.options.termination_grace_period_seconds,
        mounts_token=bool(job.runner.service_account_name),
    )
    metadata = _metadata(run, job.name) | {"annotations": settings_annotation(job.runner)}
    pod_annotations = {
        STARTED_BY_POD_ANNOTATION: run.status.pod_uid,
        "kubectl.kubernetes.io/default-container": JOB_CONTAINER_NAME,
    }
    pod_metadata = {"labels": metadata["labels"], "annotations": pod_annotations}
    ttl = job.options.ttl_after_finished
    spec = {
        "backoffLimit": 0,
        "podFailurePolicy": _FAIL_ON_DISRUPTION,
        "activeDeadlineSeconds": job.options.active_deadline or None,
        "ttlSecondsAfterFinished": None if ttl is None else max(ttl, _MIN_TTL_SECONDS),
        "template": {"metadata": template.pod_metadata(pod_metadata), "spec": pod_spec},
    }
    return {"apiVersion": "batch/v1", "kind": "Job", "metadata": metadata, "spec": spec}


def _metadata(run: DAGRun, name: str) -> Manifest:
    return {
        "name": name,
        "namespace": run.namespace,
        "labels": MANAGED_BY | {RUN_LABEL: run.name, DAG_LABEL: run.spec.dag},
        "ownerReferences": owner_references("DAGRun", run),
    }


def _container_fields(job: JobSpec) -> Manifest:
    options = job.options
    variable_of = {value: variable for variable, value in job.secret_values.items()}

    def for_pod_spec(text: str) -> str:
        """Return a reference that the kubelet expands for a secret text, and any other escaped."""
        if text in variable_of:
            return f"$({variable_of[text]})"
        return escape_variables(text)

    env: list[Manifest] = []
    for variable in options.env:
        if variable.value_from:
            source = with_camel_case_keys(variable.value_from.model_dump(exclude_none=True))
            env.append({"name": variable.name, "valueFrom": source})
        else:
            env.append({"name": variable.name, "value": for_pod_spec(variable.value)})
    env_from = [
        with_camel_case_keys(source.model_dump(exclude_none=True)) for source in options.env_from
    ]
    if job.secret_values:
        env_from.append({"secretRef": {"name": job.name}})
    security_context = options.security_context.model_dump(
        include={"run_as_user", "run_as_group", "read_only_root_filesystem"}, exclude_none=True
    )
    return {
        "name": JOB_CONTAINER_NAME,
        "image": job.runner.image,
        "imagePullPolicy": options.image_pull_policy or None,
        "command": [for_pod_spec(word) for word in job.command],
        "workingDir": options.working_dir,
        "env": env,
        "envFrom": env_from,
        "securityContext": with_camel_case_keys(security_context),
    }
