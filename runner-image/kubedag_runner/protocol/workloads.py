"""The state of a workload, which is a step's container in the run's pod or in a Job's pod."""

from enum import StrEnum

from kubedag_runner.protocol.endpoints import Endpoint, JsonEndpoint
from kubedag_runner.protocol.message import Message


class FailureReason(StrEnum):
    """Why a workload will never run."""

    START_ERROR = "StartError"
    """The container runtime could not start its command."""
    IMAGE_UNAVAILABLE = "ImageUnavailable"
    CONFIG_ERROR = "ConfigError"
    """It refers to something that is missing, such as a key of a Secret."""
    POD_ENDING = "PodEnding"
    START_TIMEOUT = "StartTimeout"
    JOB_DELETED = "JobDeleted"
    JOB_FAILED = "JobFailed"


class WorkloadState(Message):
    """Where a workload stands. It is waiting to start while all fields have their defaults."""

    has_started: bool = False
    exit_code: int | None = None
    failure_reason: str = ""
    """A `FailureReason`, or one that a newer server has added."""
    failure: str = ""
    """Tells the user why it will never run."""

    @property
    def has_failed(self) -> bool:
        # The first release's server sends no reason.
        return bool(self.failure_reason or self.failure)


StateEndpoint = JsonEndpoint[None, WorkloadState]


class LogEndpoint(Endpoint):
    """Streams a workload's stdout and stderr, which Kubernetes gives as one stream."""

    def path_from(self, offset: int) -> str:
        """Return the path and query that skip the first `offset` bytes."""
        return f"{self.path}?skip={offset}"
