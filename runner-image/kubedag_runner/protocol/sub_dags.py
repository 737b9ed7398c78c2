"""The endpoints that start, await and stop a sub-DAG in a pod of its own."""

import json
from typing import Annotated

from pydantic import Field, PlainSerializer, PlainValidator

from kubedag_runner.protocol.endpoints import JsonEndpoint
from kubedag_runner.protocol.message import Empty, Message
from kubedag_runner.records.record import RunRecord


class SubDAGRequest(Message):
    """Asks for the DAGRun of a sub-DAG."""

    dag: str = Field(pattern=r"^[a-z0-9]([-a-z0-9.]{0,61}[a-z0-9])?$")
    document: str
    """One of that DAG's `dags`, or empty for the DAG itself."""
    params: dict[str, str]
    params_json: str | None
    item: str | None
    """In a fan-out, the value of `$ITEM`."""
    selector: dict[str, str]
    """The labels that the node of its pod must have."""
    directory: str
    """The calling step's working directory, which the sub-DAG inherits."""
    bundle: str = Field(pattern="^[0-9a-f]{64}$")
    """The digest of the archive that the caller has uploaded for it."""
    may_reuse: bool
    """The caller has resumed its workspace, so a success in an earlier attempt still counts."""
    is_package: bool = False
    """The sub-DAG is an action, and the archive is its package."""
    commits: dict[str, str] = {}
    """The commit that each version of an action means to the caller."""


class SubDAGStarted(Message):
    """Names the DAGRun of a sub-DAG."""

    name: str


def _read_record(value: object) -> RunRecord:
    """Read a record in its stored format, which has a version and ignores unknown fields."""
    if isinstance(value, RunRecord):
        return value
    return RunRecord.from_json(json.dumps(value).encode())


_StoredRecord = Annotated[
    RunRecord, PlainValidator(_read_record), PlainSerializer(RunRecord.to_data)
]


class SubDAGResult(Message):
    """The answer to one long poll for the end of a sub-DAG."""

    record: _StoredRecord | None
    """Its record without the steps, or None while it has not ended."""


START_SUB_DAG = JsonEndpoint[SubDAGRequest, SubDAGStarted](
    "PUT", "/children/{subDAGRunId}", SubDAGStarted
)
"""The parameter is the ID that the runner has given to the call."""
STOP_SUB_DAG = JsonEndpoint[SubDAGRequest, Empty]("PUT", "/children/{subDAGRunId}/stop", Empty)
"""Takes what `START_SUB_DAG` took, because the answer to that may never have arrived."""
AWAIT_SUB_DAG = JsonEndpoint[None, SubDAGResult]("GET", "/children/{subDAGRunId}", SubDAGResult)
"""The parameter is the name of the DAGRun."""
