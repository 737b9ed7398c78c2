"""Defines the errors that a user can fix.

Each carries a complete sentence, which is shown without a traceback.
"""

from enum import StrEnum


class KubedagError(Exception):
    """Reports bad input or failed work, with a message that names the cause."""


class StepReason(StrEnum):
    """What Kubernetes or the kernel did to a step."""

    BLOCKED = "Blocked"
    """Its container or its Job cannot start yet."""
    OUT_OF_MEMORY = "OutOfMemory"
    DISK_LIMIT_EXCEEDED = "DiskLimitExceeded"
    POD_LOST = "PodLost"


class StepFailed(KubedagError):
    """Reports a failed step, with the exit code that `retry_policy` and `continue_on` match."""

    def __init__(
        self, message: str, exit_code: int = 1, *, reason: str = "", allowed_restarts: int = 0
    ) -> None:
        super().__init__(message)
        self.exit_code = exit_code
        self.reason = reason
        """A `StepReason`, if the cause lies in the step's pod and not in its command."""
        self.allowed_restarts = allowed_restarts
        """How often the step may start again after such a failure, apart from `retry_policy`."""


def describe_os_error(error: OSError) -> str:
    """Return the error as a sentence: the file's name and the cause, without the errno."""
    cause = error.strerror or str(error) or type(error).__name__
    return f"{error.filename}: {cause}." if error.filename else f"{cause}."


def may_be_api_server_startup(code: int, message: str) -> bool:
    """Return whether a 403 may come from an API server that is still starting.

    A restarted API server forbids everything until it has read the roles and admission policies.
    That looks the same as a missing role, so use this only for calls that the chart always allows.
    """
    if code != 403:
        return False
    return 'forbidden: User "' in message or "not yet ready to handle" in message


def is_quota_conflict(code: int, status: object) -> bool:
    """Return whether a create failed only because another one changed a quota at the same time.

    Nothing was created then, and the call can be repeated at once.
    """
    return code == 409 and isinstance(status, dict) and status.get("reason") == "Conflict"
