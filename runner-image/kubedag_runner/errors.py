"""The errors that are the user's to fix. Each carries a finished sentence, never a traceback."""


class KubedagError(Exception):
    """Bad input or a failed piece of work, with a message that names the cause."""


class StepFailed(KubedagError):
    """A step's work ended badly. The exit code feeds `retry_policy` and `continue_on`."""

    def __init__(self, message: str, exit_code: int = 1) -> None:
        super().__init__(message)
        self.exit_code = exit_code


def explain_os_error(error: OSError) -> str:
    cause = error.strerror or str(error) or type(error).__name__
    return f"{error.filename}: {cause}." if error.filename else f"{cause}."


def may_be_starting_up(code: int, message: str) -> bool:
    """Until a restarted API server has read the roles and policies, it forbids everything.

    That reads like a missing role, so this is for calls that the chart always allows.
    """
    return code == 403 and ('forbidden: User "' in message or "not yet ready to handle" in message)
