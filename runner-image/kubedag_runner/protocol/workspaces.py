"""The endpoints from which a pod gets files: an earlier attempt's, its caller's, or git sync's.

Each download is a gzipped tar archive, which the runner checks against its SHA-256 digest.
"""

from pydantic import Field

from kubedag_runner.protocol.endpoints import Endpoint, JsonEndpoint
from kubedag_runner.protocol.message import Message


class SavedWorkspaceInfo(Message):
    """What the earlier attempts of a run have left for this one."""

    digest: str
    """The digest of the workspace archive, or empty if there is none to resume from."""
    note: str
    """Tells the user why finished steps run again, or is empty."""
    commits: dict[str, str]
    """The commit that each version of an action or a source meant in the earlier attempts."""
    evaluated: dict[str, str] = Field({}, exclude_if=lambda evaluated: not evaluated)
    """What the DAG's `eval` fields gave in them. It holds even if their files were not kept."""


class CallerFilesInfo(Message):
    """Describes the files that the calling run has stored for this sub-DAG."""

    digest: str


GET_SAVED_WORKSPACE = JsonEndpoint[None, SavedWorkspaceInfo](
    "GET", "/workspace", SavedWorkspaceInfo
)
DOWNLOAD_SAVED_WORKSPACE = Endpoint("GET", "/workspace/content")
DOWNLOAD_RECORD = Endpoint("GET", "/record")
"""Sends the current attempt's `status.json` as it is stored, or nothing if there is none."""
GET_CALLER_FILES = JsonEndpoint[None, CallerFilesInfo]("GET", "/inheritance", CallerFilesInfo)
DOWNLOAD_CALLER_FILES = Endpoint("GET", "/inheritance/content")
DOWNLOAD_SYNCED_FILES = Endpoint("GET", "/synced/{digest}")
