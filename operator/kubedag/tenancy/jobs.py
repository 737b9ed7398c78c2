"""Restates a `k8s.run` step's options as `runner` settings, so one set of rules holds for both."""

from collections.abc import Set
from typing import Any

from pydantic import ValidationError
from pydantic.alias_generators import to_camel

from kubedag.resources.base import Manifest
from kubedag.resources.runner import Runner
from kubedag.resources.volumes import JobVolume
from kubedag_runner.protocol.job_options import JobOptions
from kubedag_runner.workflow.problems import InvalidWorkflowError, Problem, to_problems


def with_camel_case_keys(value: Any) -> Any:
    """Return a value with the keys of its nested mappings in Kubernetes' camelCase."""
    if not isinstance(value, dict):
        return value
    return {to_camel(key): with_camel_case_keys(item) for key, item in value.items()}


def as_runner_settings(job: JobOptions) -> Runner:
    """Return the `runner` settings that say the same as a step's options.

    Raises InvalidWorkflowError.
    """
    settings = {
        "image": job.image,
        "imagePullPolicy": job.image_pull_policy,
        "imagePullSecrets": [{"name": name} for name in job.image_pull_secrets],
        "resources": job.resources or None,
        "serviceAccountName": job.service_account or None,
        "nodeSelector": job.node_selector,
        "tolerations": job.tolerations,
        "volumes": _mounted_volumes(job),
        "labels": job.labels,
        "annotations": job.annotations,
        "priorityClassName": job.priority_class_name or None,
    }
    try:
        runner = Runner.model_validate(settings)
    except ValidationError as error:
        raise InvalidWorkflowError(to_problems(error, Runner)) from None
    return runner.replace(volumes=[JobVolume(**dict(volume)) for volume in runner.volumes])


def inherit_runner_settings(own: Runner, dag: Runner, shareable_claims: Set[str]) -> Runner:
    """Complete a Job's own settings with those of its DAG's `runner`.

    A Job exists to have other resources than the run's pod, so it inherits none. It inherits only
    the claims that two nodes can mount, and no node selector if it says where it wants to run.
    """
    own_paths = {volume.mount_path for volume in own.volumes}
    inherited_volumes = []
    for volume in dag.volumes:
        claim = volume.persistent_volume_claim
        can_be_mounted = not claim or claim.claim_name in shareable_claims
        if can_be_mounted and volume.mount_path not in own_paths:
            inherited_volumes.append(volume)
    chooses_node = own.node_selector or own.tolerations or own.resources
    return own.replace(
        image_pull_secrets=[*dag.image_pull_secrets, *own.image_pull_secrets],
        volumes=[*inherited_volumes, *own.volumes],
        labels=dag.labels | own.labels,
        annotations=dag.annotations | own.annotations,
        priority_class_name=own.priority_class_name or dag.priority_class_name,
        service_account_name=own.service_account_name or dag.service_account_name,
        node_selector=own.node_selector if chooses_node else dag.node_selector,
        tolerations=[*dag.tolerations, *own.tolerations],
        pod_retries=dag.pod_retries,
        start_timeout_seconds=dag.start_timeout_seconds,
    )


def _mounted_volumes(job: JobOptions) -> list[Manifest]:
    """Join each mount with its volume, because `runner.volumes` has the two in one entry."""
    volumes_by_name = {volume.get("name"): with_camel_case_keys(volume) for volume in job.volumes}
    mounted_names = [mount.name for mount in job.volume_mounts]
    for name in volumes_by_name:
        if name not in mounted_names:
            raise InvalidWorkflowError(
                [Problem(("volumes",), f'"{name}" is not in volume_mounts.')]
            )

    entries = []
    for mount in job.volume_mounts:
        entry = volumes_by_name.get(mount.name, {}) | with_camel_case_keys(mount.model_dump())
        claim = entry.get("persistentVolumeClaim")
        if isinstance(claim, dict):
            # A read-only claim becomes a read-only mount.
            entry["persistentVolumeClaim"] = dict(claim)
            if entry["persistentVolumeClaim"].pop("readOnly", None) is True:
                entry["readOnly"] = True
        entries.append(entry)
    return entries


def secrets_in_env(job: JobOptions) -> list[str]:
    """Return the Secrets that a step names in `env` and `env_from`."""
    references = [
        *(variable.value_from.secret_key_ref for variable in job.env if variable.value_from),
        *(source.secret_ref for source in job.env_from),
    ]
    return [reference.name for reference in references if reference]
