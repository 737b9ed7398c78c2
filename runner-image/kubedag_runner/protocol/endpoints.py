"""Describes an endpoint of the server, so that the route and its caller share one definition.

The endpoints themselves stand beside their models, in `workspaces`, `sub_dags`, `containers` and
`jobs`. Only the uploads are here, because every run makes them and they need no model.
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


UPLOAD_PIECES = Endpoint("POST", "/pieces")
"""Takes pieces of the run's files. The module `uploads` defines the request's body.

The query has `sequence`, which counts the pod's uploads. A preview also has `follows`, the number
of the last upload that was stored. The answer is `{"stored": true}` or `{"stored": false}`.
"""
UPLOAD_FILES = Endpoint("POST", "/files")
"""The same for a runner of release 0.1.0, which sends whole parts and no previews."""
