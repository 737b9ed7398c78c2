"""What the pure functions of this package tell the DAGRun controller to do."""

from dataclasses import dataclass
from datetime import datetime
from enum import Enum, auto

from kubedag.resources.dagrun import DAGRunStatus
from kubedag.runs.results import RunResult


class Action(Enum):
    """A call to the API server, other than the write of the run's status."""

    FREEZE_PLAN = auto()
    CREATE_POD = auto()
    STOP_POD = auto()
    """Sends SIGTERM to the pod's containers, and keeps the pod and its log."""
    DELETE_POD = auto()
    FORCE_DELETE_POD = auto()
    """Deletes the pod without waiting for its node."""


@dataclass(frozen=True, slots=True)
class Decision:
    """A run's next status, and what else to do about it."""

    status: DAGRunStatus
    action: Action | None = None
    requeue_at: datetime | None = None
    result: RunResult | None = None
    """How the attempt ended, if it ended with this decision. It becomes an Event and a metric."""
