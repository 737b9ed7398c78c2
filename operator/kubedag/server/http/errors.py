"""How a refusal or a fault reaches the caller: a status, a code and one sentence."""

import json
import logging

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import Field, ValidationError
from starlette.exceptions import HTTPException

from kubedag.cluster.client import ApiError
from kubedag.cluster.dags import StaleEditError
from kubedag.gitsync.publishing import Conflict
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
EXPECTED_ERRORS = (
    HTTPException,
    RequestValidationError,
    ValidationError,
    KubedagError,
    ApiError,
    StoreError,
)
_log = logging.getLogger(__name__)


class Error(ApiModel):
    code: str = Field(description="For programs, such as `not_found`.")
    message: str = Field(description="The cause, for people.")


class HttpError(HTTPException):
    def __init__(self, status: int, message: str, code: str = "") -> None:
        super().__init__(status, message, {"WWW-Authenticate": "Bearer"} if status == 401 else None)
        self.code = code or CODES[status]


def to_http_error(error: Exception) -> HttpError:
    match error:
        case HttpError():
            return error
        case HTTPException(status_code=404):
            return HttpError(404, "There is no such route. /api/v1/openapi.json lists them.")
        case HTTPException():
            return HttpError(error.status_code if error.status_code in CODES else 400, error.detail)
        case RequestValidationError() | ValidationError():
            faults = [f"{format_path(tuple(e['loc']))}: {e['msg']}." for e in error.errors()[:10]]
            return HttpError(400, " ".join(faults)[:2000])
        case ApiError(code=409) if error.body.get("reason") == "AlreadyExists":
            return HttpError(409, f"{error.message}.", "already_exists")
        case ApiError(is_rejection=True):
            cause = error.message.rpartition("denied the request: ")[2].rpartition(
                "denied request: "
            )[2]
            return HttpError(400 if error.code == 422 else error.code, cause.strip())
        case ApiError() if "too large" in error.message or "larger than max" in error.message:
            return HttpError(413, "It is too large for Kubernetes, which stores about 1 MiB.")
        case ApiError():
            return HttpError(503, f"Kubernetes did not answer the server: {error.message}")
        case StaleEditError() | Conflict():
            return HttpError(409, str(error))
        case StoreError():
            # The cause names storage folders and hosts, which are not a tenant's business.
            _log.error("The run store failed: %s", error)
            return HttpError(
                503, "The run store is full or cannot be reached. The server's log has the cause."
            )
    return HttpError(400, str(error))


def answer_faults(app: FastAPI) -> None:
    async def answer(_request: Request, error: Exception) -> Response:
        refusal = to_http_error(error)
        body = json.dumps({"code": refusal.code, "message": refusal.detail})
        headers = error.headers if isinstance(error, HTTPException) else None
        return Response(body, refusal.status_code, headers, "application/json")

    for kind in EXPECTED_ERRORS:
        app.add_exception_handler(kind, answer)
