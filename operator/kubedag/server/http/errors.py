"""Turns each expected error into an HTTP response: a status, a code and one sentence."""

import json
import logging

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import Field, ValidationError
from starlette.exceptions import HTTPException

from kubedag.cluster.dags import StaleEditError
from kubedag.cluster.errors import ApiError
from kubedag.gitsync.publishing import PublishConflictError
from kubedag.resources.base import ApiModel
from kubedag.store.objects import StoreError
from kubedag_runner.errors import KubedagError
from kubedag_runner.workflow.problems import format_path

CODES = {
    400: "bad_request",
    401: "unauthorized",
    403: "forbidden",
    404: "not_found",
    405: "method_not_allowed",
    409: "conflict",
    413: "payload_too_large",
    503: "unavailable",
}
"""The default error code of each HTTP status."""
EXPECTED_ERRORS = (
    HTTPException,
    RequestValidationError,
    ValidationError,
    KubedagError,
    ApiError,
    StoreError,
)
"""The errors that `to_http_error` can explain to a caller. Any other is a bug."""

_MAX_INVALID_FIELDS = 10
_MAX_MESSAGE_CHARS = 2000
_ADMISSION_PREFIXES = ("denied the request: ", "denied request: ")
"""What the API server puts before the message of an admission webhook, and of a policy."""
_log = logging.getLogger(__name__)


class Error(ApiModel):
    """The body of every response with an error status."""

    code: str = Field(description="For programs, such as `not_found`.")
    message: str = Field(description="The cause, for people.")


class HttpError(HTTPException):
    """An error that is ready to be sent. Its code defaults to that of its status."""

    def __init__(self, status: int, message: str, code: str = "") -> None:
        headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
        super().__init__(status, message, headers)
        self.code = code or CODES[status]


def to_http_error(error: Exception) -> HttpError:
    """Return what the caller is told of one of the `EXPECTED_ERRORS`."""
    match error:
        case HttpError():
            return error
        case HTTPException(status_code=404):
            return HttpError(404, "There is no such route. /api/v1/openapi.json lists them.")
        case HTTPException():
            status = error.status_code if error.status_code in CODES else 400
            return HttpError(status, error.detail)
        case RequestValidationError() | ValidationError():
            return _from_validation_error(error)
        case ApiError():
            return _from_kubernetes_error(error)
        case StaleEditError() | PublishConflictError():
            return HttpError(409, str(error))
        case StoreError():
            # The cause names storage folders and hosts, which are not a tenant's business.
            _log.error("The run store failed: %s", error)
            return HttpError(
                503, "The run store is full or cannot be reached. The server's log has the cause."
            )
    return HttpError(400, str(error))


def add_error_handlers(app: FastAPI) -> None:
    for error_type in EXPECTED_ERRORS:
        app.add_exception_handler(error_type, _respond_with_error)


async def _respond_with_error(_request: Request, error: Exception) -> Response:
    http_error = to_http_error(error)
    body = json.dumps({"code": http_error.code, "message": http_error.detail})
    headers = error.headers if isinstance(error, HTTPException) else None
    return Response(body, http_error.status_code, headers, "application/json")


def _from_validation_error(error: RequestValidationError | ValidationError) -> HttpError:
    sentences = [
        f"{format_path(tuple(detail['loc']))}: {detail['msg']}."
        for detail in error.errors()[:_MAX_INVALID_FIELDS]
    ]
    return HttpError(400, " ".join(sentences)[:_MAX_MESSAGE_CHARS])


def _from_kubernetes_error(error: ApiError) -> HttpError:
    message = error.message
    if error.code == 409 and error.body.get("reason") == "AlreadyExists":
        return HttpError(409, f"{message}.", "already_exists")
    if error.is_rejection:
        for prefix in _ADMISSION_PREFIXES:
            message = message.rpartition(prefix)[2]
        status = 400 if error.code == 422 else error.code
        return HttpError(status, message.strip())
    if "too large" in message or "larger than max" in message:
        return HttpError(413, "It is too large for Kubernetes, which stores about 1 MiB.")
    return HttpError(503, f"Kubernetes did not answer the server: {message}")
