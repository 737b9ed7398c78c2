"""The part of a pod's state that the operator needs. It keeps no more than this in memory."""

import json
import re
from dataclasses import dataclass
from datetime import datetime
from typing import Self

from kubedag.resources.base import DAG_LABEL, GROUP, RUN_LABEL, Manifest, Metadata
from kubedag.resources.runner import Runner

RUNNER_CONTAINER_NAME = "runner"
JOB_CONTAINER_NAME = "step"
QUEUE_ANNOTATION = f"{GROUP}/queue"
"""The annotation that names the queue whose slot the pod holds."""
STARTED_BY_POD_ANNOTATION = f"{GROUP}/started-by-pod"
"""The annotation on the pod of a `k8s.run` step, with the UID of the pod whose step that is."""
SETTINGS_ANNOTATION = f"{GROUP}/runner"
"""The annotation with the `runner` settings that a pod was made with, as JSON. The server reads it
for the pod's containers and Jobs. No step can change it."""
STOP_DEADLINE_SECONDS = 1
"""The operator stops a pod by setting its `activeDeadlineSeconds` to this."""

_NORMAL_WAITING_REASONS = (None, "ContainerCreating", "PodInitializing")
_OWN_DISK_LIMIT = re.compile(
    "Usage of EmptyDir volume .* exceeds the limit"
    "|ephemeral local storage usage exceeds the total limit"
    "|exceeded its local ephemeral storage limit"
)


@dataclass(frozen=True, slots=True)
class Termination:
    """How a container or a pod ended, in Kubernetes' words."""

    exit_code: int
    reason: str
    message: str

    @classmethod
    def from_state(cls, state: Manifest) -> Self:
        """Read a container's terminated state, a pod's condition or a pod's status."""
        return cls(state.get("exitCode", 1), state.get("reason", ""), state.get("message", ""))

    @property
    def is_over_disk_limit(self) -> bool:
        """Whether the kubelet evicted the pod for a limit of its own, and not the node's pressure.

        It gives both the same reason, so only the message tells them apart.
        """
        return bool(_OWN_DISK_LIMIT.search(self.message))


@dataclass(frozen=True, slots=True)
class StartProblem:
    """Why a pod has not started, in Kubernetes' words."""

    reason: str
    message: str
    since: datetime

    def __str__(self) -> str:
        return f"{self.reason}: {self.message}"


@dataclass(frozen=True, slots=True)
class Pod:
    """A run's pod, or the pod of one of its `k8s.run` Jobs."""

    metadata: Metadata
    run_uid: str
    """The UID of the DAGRun that owns the pod, if one does."""
    job: str
    """The name of the Job that owns the pod, if one does."""
    has_started: bool
    termination: Termination | None
    """How the runner or the Job's command ended, or how the pod did if that never ran."""
    disruption: Termination | None
    """Why Kubernetes ended the pod, if it did: an eviction, a preemption or a deadline."""
    start_problem: StartProblem | None
    has_running_containers: bool
    is_being_stopped: bool
    is_scheduled: bool = False
    claim_names: tuple[str, ...] = ()
    has_sidecars: bool = False
    """Whether admission has added containers that will not end by themselves."""

    @classmethod
    def from_manifest(cls, manifest: Manifest) -> Self:
        metadata = Metadata.model_validate(manifest["metadata"])
        spec = manifest["spec"]
        status = manifest.get("status", {})
        job = _owner(manifest, "Job").get("name", "")
        main_name = JOB_CONTAINER_NAME if job else RUNNER_CONTAINER_NAME
        main_status = _find(status.get("containerStatuses", []), "name", main_name)
        main_state = main_status.get("state", {})
        has_run = bool(main_state.get("terminated", {}).get("containerID"))
        return cls(
            metadata=metadata,
            run_uid=_owner(manifest, "DAGRun").get("uid", ""),
            job=job,
            has_started="running" in main_state or has_run,
            termination=_termination(status, main_state),
            disruption=_disruption(status),
            start_problem=_start_problem(status, main_status, metadata.creation_timestamp),
            has_running_containers=not _has_final_phase(status),
            is_being_stopped=spec.get("activeDeadlineSeconds") == STOP_DEADLINE_SECONDS,
            is_scheduled="nodeName" in spec,
            claim_names=tuple(
                volume["persistentVolumeClaim"]["claimName"]
                for volume in spec.get("volumes", [])
                if "persistentVolumeClaim" in volume
            ),
            has_sidecars=any(
                _is_sidecar(container["name"], main_name) for container in spec["containers"]
            ),
        )

    @property
    def name(self) -> str:
        return self.metadata.name

    @property
    def run(self) -> str:
        return self.metadata.labels.get(RUN_LABEL, "")

    @property
    def dag(self) -> str:
        return self.metadata.labels.get(DAG_LABEL, "")

    @property
    def queue(self) -> str:
        return self.metadata.annotations.get(QUEUE_ANNOTATION, "")


def is_standby_container(name: str) -> bool:
    return name.startswith("standby-")


def _is_sidecar(name: str, main_name: str) -> bool:
    return name != main_name and not is_standby_container(name)


def runner_container(pod: Manifest) -> Manifest:
    """Return the runner's container. It is not the first where a mesh has put its sidecar there."""
    return _find(pod["spec"]["containers"], "name", RUNNER_CONTAINER_NAME)


def runner_settings(pod: Manifest) -> Runner:
    """Return the settings that a pod was made with. One from release 0.1.0 has none recorded."""
    text = pod["metadata"].get("annotations", {}).get(SETTINGS_ANNOTATION, "{}")
    return Runner.model_validate_json(text, extra="ignore")


def settings_annotation(runner: Runner) -> dict[str, str]:
    return {SETTINGS_ANNOTATION: json.dumps(runner.to_manifest())}


def _find(items: list[Manifest], key: str, value: str) -> Manifest:
    """Return the first item that has this value, or an empty one."""
    return next((item for item in items if item[key] == value), {})


def _owner(manifest: Manifest, kind: str) -> Manifest:
    return _find(manifest["metadata"].get("ownerReferences", []), "kind", kind)


def _condition(status: Manifest, condition_type: str) -> Manifest:
    return _find(status.get("conditions", []), "type", condition_type)


def _has_final_phase(status: Manifest) -> bool:
    return status.get("phase") in ("Succeeded", "Failed")


def _termination(status: Manifest, main_state: Manifest) -> Termination | None:
    if "terminated" in main_state:
        return Termination.from_state(main_state["terminated"])
    if not _has_final_phase(status):
        return None
    for init_container in status.get("initContainerStatuses", []):
        terminated = init_container["state"].get("terminated", {})
        if terminated.get("exitCode"):
            return Termination.from_state(terminated)
    return Termination.from_state(status)


def _disruption(status: Manifest) -> Termination | None:
    """The kubelet gives its cause in the pod's status, and the control plane in a condition."""
    if status.get("reason"):
        return Termination.from_state(status)
    condition = _condition(status, "DisruptionTarget")
    if condition.get("status") == "True":
        return Termination.from_state(condition)
    return None


def _start_problem(
    status: Manifest, main_status: Manifest, created_at: datetime
) -> StartProblem | None:
    scheduled = _condition(status, "PodScheduled")
    # A gate is how a queueing system such as Kueue holds a pod back.
    if scheduled.get("reason") in ("Unschedulable", "SchedulingGated"):
        return StartProblem("Unschedulable", scheduled.get("message", ""), created_at)
    start_time = status.get("startTime")
    since = datetime.fromisoformat(start_time) if start_time else created_at
    for container in [*status.get("initContainerStatuses", []), main_status]:
        waiting = container.get("state", {}).get("waiting", {})
        if waiting.get("reason") not in _NORMAL_WAITING_REASONS:
            return StartProblem(waiting["reason"], waiting.get("message", ""), since)
    return None
