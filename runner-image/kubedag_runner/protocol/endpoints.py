"""Describes an endpoint of the server, so that the route and its caller share one definition.

The endpoints themselves stand beside their models, in `workspaces`, `sub_dags`, `containers` and
`jobs`. Only `UPLOAD_FILES` is here, because every run calls it and it needs no model.
"""

import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Generic, Self, TypeVar

if TYPE_CHECKING:
    from kubedag_runner.protocol.message import Message

RequestT = TypeVar("RequestT", bound="Message | None")
ResponseT = TypeVar("ResponseT", bound="Message")

PATH_PREFIX = "/pod/v1/runs/{dagRunId}"
TOKEN_AUDIENCE = "kubedag-store"
"""The audience of a pod's token for these endpoints. Kubernetes and the REST API refuse it."""


@dataclass(frozen=True)
class Endpoint:
    """A method and a path below `PATH_PREFIX`. A path has at most one `{parameter}`."""

    method: str
    path: str

    def at(self, name: str) -> Self:
        """Return this endpoint with `name` in the place of its path's parameter."""
        return replace(self, path=re.sub(r"\{\w+\}", lambda _: name, self.path))


@dataclass(frozen=True)
class JsonEndpoint(Endpoint, Generic[RequestT, ResponseT]):
    """An endpoint that takes a `RequestT`, or no body for None, and returns a `ResponseT`."""

    response: type[ResponseT]


UPLOAD_FILES = Endpoint("POST", "/files")
"""Stores parts of the run's files. The module `uploads` defines the request's body."""
