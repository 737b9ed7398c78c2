"""The errors of calls to the Kubernetes API, and what each kind means for the caller."""

from kubedag.resources.base import Manifest
from kubedag_runner.errors import may_be_api_server_startup
from kubedag_runner.values.text import parse_json

_MAX_ERROR_CHARACTERS = 200
_REJECTION_CODES = (400, 403, 404, 409, 413, 422)


class ApiError(Exception):
    """An error status from the API server. The code is 0 if it did not answer."""

    def __init__(self, code: int, message: str, body: Manifest | None = None) -> None:
        super().__init__(message)
        self.code = code
        self.message = message
        self.body = body or {}

    @property
    def is_rejection(self) -> bool:
        """Whether the request is at fault, not the API server or the control plane's own rights."""
        return self.code in _REJECTION_CODES and not may_be_api_server_startup(
            self.code, self.message
        )

    @property
    def is_already_exists(self) -> bool:
        """Whether the name is taken. A quota answers with the same code, and creates nothing."""
        return self.body.get("reason") == "AlreadyExists"

    @property
    def is_refusal(self) -> bool:
        """Whether validation, admission or a quota keeps the object out, or a webhook is down."""
        is_webhook_down = "failed calling webhook" in self.message
        return self.code in (400, 403, 422) or is_webhook_down


def parse_error(code: int, data: bytes) -> ApiError:
    """Read a Kubernetes `Status`, or whatever text a proxy in between has sent."""
    text = data.decode(errors="replace")
    status = parse_json(text)
    if isinstance(status, dict):
        return ApiError(code, str(status.get("message", code)), status)
    return ApiError(code, " ".join(text[:_MAX_ERROR_CHARACTERS].split()))
