"""Restates a `k8s.run` step's options as `runner` settings, so one set of rules holds for both."""

from typing import Any

from pydantic import ValidationError
from pydantic.alias_generators import to_camel

from kubedag.resources.base import Manifest
from kubedag.resources.runner import Runner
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
    }
    try:
        return Runner.model_validate(settings)
    except ValidationError as error:
        raise InvalidWorkflowError(to_problems(error, Runner)) from None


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
