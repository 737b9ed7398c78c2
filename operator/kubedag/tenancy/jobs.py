"""Restates a `k8s.run` step's options as `runner` settings, so one set of rules holds for both."""

from typing import Any

from pydantic import ValidationError
from pydantic.alias_generators import to_camel

from kubedag.resources.base import Manifest
from kubedag.resources.runner import Runner
from kubedag_runner.steps.kubernetes import Job
from kubedag_runner.workflow.problems import Invalid, Problem, explain


def camel(value: Any) -> Any:
    """Return a value with the keys of its nested mappings in Kubernetes' camelCase."""
    if not isinstance(value, dict):
        return value
    return {to_camel(key): camel(item) for key, item in value.items()}


def as_runner(job: Job) -> Runner:
    """Return the `runner` settings that say the same as a step's options. Raises Invalid."""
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
        raise Invalid(explain(error, Runner)) from None


def _mounted_volumes(job: Job) -> list[Manifest]:
    """Join each mount with its volume, because `runner.volumes` has the two in one entry."""
    volumes_by_name = {volume.get("name"): camel(volume) for volume in job.volumes}
    mounted_names = [mount.name for mount in job.volume_mounts]
    for name in volumes_by_name:
        if name not in mounted_names:
            raise Invalid([Problem(("volumes",), f'"{name}" is not in volume_mounts.')])

    entries = []
    for mount in job.volume_mounts:
        entry = volumes_by_name.get(mount.name, {}) | camel(mount.model_dump())
        claim = entry.get("persistentVolumeClaim")
        if isinstance(claim, dict):
            # A read-only claim becomes a read-only mount.
            entry["persistentVolumeClaim"] = dict(claim)
            if entry["persistentVolumeClaim"].pop("readOnly", None) is True:
                entry["readOnly"] = True
        entries.append(entry)
    return entries


def secrets_in_env(job: Job) -> list[str]:
    """Return the Secrets that a step names in `env` and `env_from`."""
    references = [
        *(variable.value_from.secret_key_ref for variable in job.env if variable.value_from),
        *(source.secret_ref for source in job.env_from),
    ]
    return [reference.name for reference in references if reference]
