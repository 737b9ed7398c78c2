"""The parameters that a route's path may have, and the values that each takes.

They become parts of keys in the store and of paths in the Kubernetes API, so every request is
checked against them.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from kubedag.server.http.errors import HttpError

NAME_PATTERN = r"^[a-z0-9]([-a-z0-9.]{0,61}[a-z0-9])?$"
"""The name of a DAG or a DAGRun."""

_MAX_QUOTED_CHARS = 100


class _PathParam(NamedTuple):
    pattern: str
    noun: str


_PATH_PARAMS = {
    "ns": _PathParam(r"^[a-z0-9][-a-z0-9]{0,61}[a-z0-9]$", "a namespace"),
    "name": _PathParam(NAME_PATTERN, "a DAG"),
    "dagRunId": _PathParam(r"^[A-Za-z0-9][-A-Za-z0-9._]{0,79}$", "a run"),
    "subDAGRunId": _PathParam(r"^[a-z0-9][-a-z0-9.]{0,79}$", "a sub-DAG run"),
    "workload": _PathParam(r"^[a-z0-9][-a-z0-9]{0,39}$", "a container or a Job"),
    "digest": _PathParam(r"^[0-9a-f]{64}$", "a bundle"),
    "conversation": _PathParam(r"^[0-9a-f]{24}$", "a conversation"),
    "page": _PathParam(r"^[\s\S]{0,500}$", "a page"),
    "stepName": _PathParam(r"^[\s\S]{1,2000}$", "a step"),
}


def check_path_params(values: Mapping[str, str]) -> None:
    """Refuse the request with 400 if a value does not fit its parameter."""
    for name, value in values.items():
        param = _PATH_PARAMS[name]
        if not re.fullmatch(param.pattern, value):
            quoted = value[:_MAX_QUOTED_CHARS]
            raise HttpError(400, f'"{quoted}" cannot be the name of {param.noun}.')


def describe_path_params(path: str) -> list[dict[str, Any]]:
    """Return the OpenAPI description of each parameter in a route's path."""
    return [
        {
            "name": name,
            "in": "path",
            "required": True,
            "schema": {"type": "string", "pattern": _PATH_PARAMS[name].pattern},
            "description": f"The name of {_PATH_PARAMS[name].noun}.",
        }
        for name in re.findall(r"\{(\w+)", path)
    ]
