"""Where a step's container stands, in a run's pod or in a Job's, as its runner needs to know."""

import re
from datetime import timedelta

from kubedag.resources.base import ApiModel, Manifest
from kubedag.settings import RunnerSettings

_HOPELESS = ("InvalidImageName", "ErrImageNeverPull", "CreateContainerConfigError")
_PULLING = ("ErrImagePull", "ImagePullBackOff")
_NO_SUCH_IMAGE = re.compile(
    "not found|denied|unauthorized|authorization failed|manifest unknown", re.IGNORECASE
)


class State(ApiModel):
    has_started: bool = False
    exit_code: int | None = None
    failure: str = ""
    """Why it will never run."""


def state_of(pod: Manifest, name: str, waited: timedelta, settings: RunnerSettings) -> State:
    status = pod.get("status", {})
    listed = (*status.get("containerStatuses", []), *status.get("ephemeralContainerStatuses", []))
    own: Manifest = next((each for each in listed if each["name"] == name), {})
    state = own.get("state", {})
    if ended := state.get("terminated"):
        if ended.get("reason") == "StartError":
            cause = ended.get("message", "").rpartition("exec: ")[2]
            return State(exit_code=127, failure=f"{own['image']} cannot be started: {cause}")
        return State(has_started=True, exit_code=ended["exitCode"])
    if "running" in state:
        return State(has_started=True)
    reason, message = (state.get("waiting", {}).get(key, "") for key in ("reason", "message"))
    is_too_long = waited.total_seconds() > settings.image_pull_timeout_seconds
    if reason in _HOPELESS or (
        reason in _PULLING and (is_too_long or _NO_SUCH_IMAGE.search(message))
    ):
        advice = " For a private one, give a pull secret." * (reason in _PULLING)
        return State(
            failure=f"{own['image']} cannot be started. {reason}: {message.rstrip('.')}.{advice}"
        )
    is_stopping = (
        pod["spec"].get("activeDeadlineSeconds") == 1 or "deletionTimestamp" in pod["metadata"]
    )
    if is_stopping or status.get("phase") == "Failed":
        return State(failure="The pod is ending, and starts no further container.")
    if waited.total_seconds() > settings.start_timeout_seconds:
        causes = (
            c.get("message") for c in status.get("conditions", []) if c["type"] == "PodScheduled"
        )
        cause = message or next(causes, "") or ""
        return State(failure=f"The container did not start in time. {cause}".strip())
    return State()
