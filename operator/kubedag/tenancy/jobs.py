"""A `k8s.run` step in the terms of `runner`, so that one set of rules holds for both."""

from typing import Any

from pydantic import ValidationError
from pydantic.alias_generators import to_camel

from kubedag.resources.runner import Runner
from kubedag_runner.steps.kubernetes import Job
from kubedag_runner.workflow.problems import Invalid, Problem, explain


def camel(value: Any) -> Any:
    return (
        {to_camel(key): camel(item) for key, item in value.items()}
        if isinstance(value, dict)
        else value
    )


def as_runner(job: Job) -> Runner:
    """Raises Invalid."""
    sources = {volume.get("name"): camel(volume) for volume in job.volumes}
    if unused := [name for name in sources if name not in [m.name for m in job.volume_mounts]]:
        raise Invalid([Problem(("volumes",), f'"{unused[0]}" is not in volume_mounts.')])
    volumes = []
    for mount in job.volume_mounts:
        volume = sources.get(mount.name, {}) | camel(mount.model_dump())
        if isinstance(claim := volume.get("persistentVolumeClaim"), dict):
            volume["persistentVolumeClaim"] = {k: v for k, v in claim.items() if k != "readOnly"}
            volume["readOnly"] |= claim.get("readOnly") is True
        volumes.append(volume)
    settings = {
        "image": job.image,
        "imagePullPolicy": job.image_pull_policy,
        "imagePullSecrets": [{"name": name} for name in job.image_pull_secrets],
        "resources": job.resources or None,
        "serviceAccountName": job.service_account or None,
        "nodeSelector": job.node_selector,
        "tolerations": job.tolerations,
        "volumes": volumes,
    }
    try:
        return Runner.model_validate(settings)
    except ValidationError as error:
        raise Invalid(explain(error, Runner)) from None


def secrets_in_env(job: Job) -> list[str]:
    keys = [each.value_from.secret_key_ref for each in job.env if each.value_from]
    return [ref.name for ref in (*keys, *(each.secret_ref for each in job.env_from)) if ref]
