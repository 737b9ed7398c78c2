"""The state of a workload, which is a step's container in the run's pod or in a Job's pod."""

from enum import StrEnum
from urllib.parse import urlencode

from kubedag_runner.protocol.endpoints import Endpoint, JsonEndpoint
from kubedag_runner.protocol.message import Message

IDLE_LOG_SECONDS = 45
"""The server ends a log's stream after this much silence, so that silence is not an outage."""


class FailureReason(StrEnum):
    """Why a workload will never run, or was ended."""

    START_ERROR = "StartError"
    """The container runtime could not start its command."""
    IMAGE_UNAVAILABLE = "ImageUnavailable"
    CONFIG_ERROR = "ConfigError"
    """It refers to something that is missing, such as a key of a Secret."""
    POD_ENDING = "PodEnding"
    START_TIMEOUT = "StartTimeout"
    JOB_DELETED = "JobDeleted"
    JOB_FAILED = "JobFailed"
    POD_REFUSED = "PodRefused"
    """Admission will not let the Job create its pod."""
    POD_LOST = "PodLost"
    """The Job's pod was evicted, preempted or deleted."""
    DISK_LIMIT_EXCEEDED = "DiskLimitExceeded"


class WorkloadState(Message):
    """Where a workload stands. It is waiting to start while all fields have their defaults."""

    has_started: bool = False
    exit_code: int | None = None
    failure_reason: str = ""
    """A `FailureReason`, or one that a newer server has added."""
    failure: str = ""
    """Tells the user why it will never run."""
    blocker: str = ""
    """Kubernetes' reason why it has not started, while it still may."""
    is_out_of_memory: bool = False
    """Whether that is why it has its exit code."""
    allowed_restarts: int = 0
    """How often its step may start again after this failure."""
    has_log_timestamps: bool = False
    """Whether the server knows `LogEndpoint.path_since`. The first release's does not."""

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

    def path_since(self, time: str) -> str:
        """Return the path and query for the lines from an RFC 3339 time on, or for all.

        Each line then begins with its own time and a space, as the kubelet writes them.
        """
        query = {"timestamps": "true", "since": time} if time else {"timestamps": "true"}
        return f"{self.path}?{urlencode(query)}"
