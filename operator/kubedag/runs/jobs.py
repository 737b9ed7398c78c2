"""Builds the Job of a `k8s.run` step. Like a run's pod, it passes the `restricted` level."""

from kubedag.resources.base import MANAGED_BY, RUN_LABEL, Manifest, owned_by
from kubedag.resources.dagrun import DAGRun
from kubedag.resources.namespace import RUNNER_ACCOUNT
from kubedag.resources.pod import STARTED_BY_POD
from kubedag.runs.containers import literal
from kubedag.runs.pods import POD_SECURITY, placement
from kubedag.settings import RunnerSettings
from kubedag.tenancy.jobs import as_runner, camel
from kubedag_runner.steps.kubernetes import Job

CONTAINER = "step"
_SECONDS_TO_READ_ITS_LOG = 60


def hidden_values(run: DAGRun, name: str, values: dict[str, str]) -> Manifest:
    """A Secret for what must not stand in a pod's spec, which every viewer can read."""
    return {
        "apiVersion": "v1",
        "kind": "Secret",
        "metadata": _metadata(run, name),
        "immutable": True,
        "stringData": values,
    }


def _metadata(run: DAGRun, name: str) -> Manifest:
    labels = MANAGED_BY | {RUN_LABEL: run.name}
    return {
        "name": name,
        "namespace": run.namespace,
        "labels": labels,
        "ownerReferences": owned_by("DAGRun", run),
    }


def build_job(
    run: DAGRun,
    name: str,
    job: Job,
    command: list[str],
    hidden: dict[str, str],
    settings: RunnerSettings,
) -> Manifest:
    """`hidden` holds, by variable, the texts that come from the Secret of the same name."""
    runner, variables = as_runner(job), {text: variable for variable, text in hidden.items()}

    def written(text: str) -> str:
        return f"$({variables[text]})" if text in variables else literal(text)

    own = job.security_context.model_dump(
        include={"run_as_user", "run_as_group", "read_only_root_filesystem"}, exclude_none=True
    )
    container = {
        "name": CONTAINER,
        "image": runner.image,
        "imagePullPolicy": runner.image_pull_policy or None,
        "command": list(map(written, command)),
        "workingDir": job.working_dir,
        "env": [
            {"name": each.name}
            | (
                {"valueFrom": camel(each.value_from.model_dump(exclude_none=True))}
                if each.value_from
                else {"value": written(each.value)}
            )
            for each in job.env
        ],
        "envFrom": [camel(each.model_dump(exclude_none=True)) for each in job.env_from]
        + [{"secretRef": {"name": name}}] * bool(hidden),
        "resources": runner.resources.to_manifest() if runner.resources else settings.resources,
        "securityContext": camel(own)
        | {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
        "volumeMounts": [
            {
                "name": v.name,
                "mountPath": v.mount_path,
                "subPath": v.sub_path,
                "readOnly": v.read_only,
            }
            for v in runner.volumes
        ],
    }
    pod = {
        "restartPolicy": "Never",
        "serviceAccountName": runner.service_account_name or RUNNER_ACCOUNT,
        "automountServiceAccountToken": bool(runner.service_account_name),
        "enableServiceLinks": False,
        "terminationGracePeriodSeconds": job.termination_grace_period_seconds,
        "securityContext": POD_SECURITY | settings.pod_security_context,
        "imagePullSecrets": settings.image_pull_secrets
        + [s.to_manifest() for s in runner.image_pull_secrets],
        "containers": [container],
        "volumes": list({v.name: {"name": v.name} | v.source() for v in runner.volumes}.values()),
        "tolerations": [each.to_manifest() for each in runner.tolerations],
        **placement(run.namespace, runner.node_selector),
    }
    metadata = _metadata(run, name)
    about = {"labels": metadata["labels"], "annotations": {STARTED_BY_POD: run.status.pod_uid}}
    spec = {
        "backoffLimit": 0,
        "activeDeadlineSeconds": job.active_deadline or None,
        "ttlSecondsAfterFinished": None
        if (ttl := job.ttl_after_finished) is None
        else max(ttl, _SECONDS_TO_READ_ITS_LOG),
        "template": {"metadata": about, "spec": pod},
    }
    return {"apiVersion": "batch/v1", "kind": "Job", "metadata": metadata, "spec": spec}
