"""Builds the Job of a `k8s.run` step from the pod template."""

from kubedag.resources.base import MANAGED_BY, RUN_LABEL, Manifest, owner_references
from kubedag.resources.dagrun import DAGRun
from kubedag.resources.pod import STARTED_BY_POD_ANNOTATION
from kubedag.resources.runner import Runner
from kubedag.runs.pod_template import JOB_CONTAINER, PodTemplate, escape_variables
from kubedag.settings import RunnerSettings
from kubedag.tenancy.jobs import as_runner_settings, with_camel_case_keys
from kubedag_runner.protocol.job_options import JobOptions

CONTAINER_NAME = "step"
_MIN_TTL_SECONDS = 60
"""A finished Job stays at least this long, so that the runner can read its log."""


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
    run: DAGRun,
    name: str,
    job: JobOptions,
    command: list[str],
    secret_values: dict[str, str],
    settings: RunnerSettings,
) -> Manifest:
    """Return the Job. `secret_values` is the content of the Secret that has the Job's name.

    The step's options take the place of the DAG's `runner`, none of which reaches a Job.
    """
    options = as_runner_settings(job)
    template = PodTemplate.resolve(settings, run.namespace, options)
    fields = _container_fields(name, job, options, command, secret_values)
    # One volume can be mounted more than once.
    volumes = {volume.name: {"name": volume.name} | volume.source() for volume in options.volumes}
    pod_spec = template.pod_spec(
        [template.container(JOB_CONTAINER, fields)],
        list(volumes.values()),
        grace_seconds=job.termination_grace_period_seconds,
        mounts_token=bool(options.service_account_name),
    )
    metadata = _metadata(run, name)
    pod_metadata = {
        "labels": metadata["labels"],
        "annotations": {STARTED_BY_POD_ANNOTATION: run.status.pod_uid},
    }
    ttl = job.ttl_after_finished
    spec = {
        "backoffLimit": 0,
        "activeDeadlineSeconds": job.active_deadline or None,
        "ttlSecondsAfterFinished": None if ttl is None else max(ttl, _MIN_TTL_SECONDS),
        "template": {"metadata": pod_metadata, "spec": pod_spec},
    }
    return {"apiVersion": "batch/v1", "kind": "Job", "metadata": metadata, "spec": spec}


def _metadata(run: DAGRun, name: str) -> Manifest:
    return {
        "name": name,
        "namespace": run.namespace,
        "labels": MANAGED_BY | {RUN_LABEL: run.name},
        "ownerReferences": owner_references("DAGRun", run),
    }


def _container_fields(
    secret_name: str,
    job: JobOptions,
    options: Runner,
    command: list[str],
    secret_values: dict[str, str],
) -> Manifest:
    variable_of = {value: variable for variable, value in secret_values.items()}

    def for_pod_spec(text: str) -> str:
        """Return a reference that the kubelet expands for a secret text, and any other escaped."""
        if text in variable_of:
            return f"$({variable_of[text]})"
        return escape_variables(text)

    env: list[Manifest] = []
    for variable in job.env:
        if variable.value_from:
            source = with_camel_case_keys(variable.value_from.model_dump(exclude_none=True))
            env.append({"name": variable.name, "valueFrom": source})
        else:
            env.append({"name": variable.name, "value": for_pod_spec(variable.value)})
    env_from = [
        with_camel_case_keys(source.model_dump(exclude_none=True)) for source in job.env_from
    ]
    if secret_values:
        env_from.append({"secretRef": {"name": secret_name}})
    security_context = job.security_context.model_dump(
        include={"run_as_user", "run_as_group", "read_only_root_filesystem"}, exclude_none=True
    )
    mounts = [
        {
            "name": volume.name,
            "mountPath": volume.mount_path,
            "subPath": volume.sub_path,
            "readOnly": volume.read_only,
        }
        for volume in options.volumes
    ]
    return {
        "name": CONTAINER_NAME,
        "image": options.image,
        "imagePullPolicy": options.image_pull_policy or None,
        "command": [for_pod_spec(word) for word in command],
        "workingDir": job.working_dir,
        "env": env,
        "envFrom": env_from,
        "securityContext": with_camel_case_keys(security_context),
        "volumeMounts": mounts,
    }
