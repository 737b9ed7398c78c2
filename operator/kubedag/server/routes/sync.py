"""Routes for git sync: its status, pulling, comparing, discarding and publishing."""

import asyncio
import difflib
from typing import Self

from pydantic import Field

from kubedag.gitsync import publishing
from kubedag.gitsync.state import SyncRecord, SyncState, TrackedFile
from kubedag.resources.base import ApiModel
from kubedag.resources.dag import DAG
from kubedag.resources.namespace import GitSync
from kubedag.server.http.errors import HttpError
from kubedag.server.routing.registry import Call, RequestBody, Routes
from kubedag.tenancy.permissions import Permission
from kubedag.tenancy.repositories import sync_settings

route = Routes("git sync")

_ITEM_PATH = "/sync/items/{name}"
_MAX_NAMES_IN_COMMIT_MESSAGE = 3


class SyncItem(ApiModel):
    """How one DAG and its file stand to each other."""

    item_id: str = Field(description="The DAG's name.")
    file: str
    status: SyncState
    message: str

    @classmethod
    def compare(cls, name: str, dag: DAG | None, tracked: TrackedFile | None) -> Self:
        if not tracked:
            return cls(item_id=name, file="", status=SyncState.UNTRACKED, message="")
        if tracked.error:
            message = tracked.error
        elif not dag:
            message = "The DAG was deleted."
        elif not tracked.remote:
            message = "The file was deleted."
        else:
            message = ""
        return cls(item_id=name, file=tracked.file, status=tracked.sync_state(dag), message=message)


class SyncStatus(ApiModel):
    """A namespace's git sync settings, and the result of its last pull."""

    enabled: bool
    repository: str
    branch: str
    path: str
    push_enabled: bool
    last_sync_commit: str
    last_sync_at: str
    last_error: str = Field(description="Why the last pull failed.")
    problems: list[str] = Field(description="The files that it could not take, and why.")
    counts: dict[str, int]
    items: list[SyncItem]


class PullResult(SyncStatus):
    """The status after a pull, and what that pull changed."""

    changes: dict[str, str] = Field(description="By DAG: created, updated or deleted.")


class Diff(ApiModel):
    """A DAG's file as the repository has it, and as publishing would write it."""

    item_id: str
    file: str
    remote_content: str | None
    local_content: str | None
    diff: str = Field(description="What publishing would change, as a unified diff.")
    version: str


class PublishRequest(RequestBody):
    """How to commit the DAGs that are published."""

    message: str = Field("", max_length=10_000, pattern=r"^[^\x00]*$")
    force: bool = Field(
        False, description="Settles a conflict in the DAG's favour, with a new commit."
    )
    version: str = Field("", description="From the diff. If that is stale, the answer is 409.")


class PublishResult(ApiModel):
    """The commit that holds the published DAGs."""

    commit: str
    published: list[str]


@route("GET", "/sync/status", Permission.LIST_DAGS)
async def get_sync_status(call: Call) -> SyncStatus:
    """Compare the DAGs with the repository as of the last pull. It fetches nothing."""
    namespace = call.backend.namespaces.get("", call.namespace)
    settings = sync_settings(namespace, call.backend.settings) if namespace else None
    if settings:
        record = await call.backend.git_sync.read_record(call.namespace)
        items = _list_items(call, record)
    else:
        settings = GitSync(enabled=False)
        record = SyncRecord()
        items = []
    states = [item.status for item in items]
    return SyncStatus(
        enabled=settings.enabled,
        repository=settings.repository,
        branch=settings.branch,
        path=settings.path,
        push_enabled=settings.push_enabled,
        last_sync_commit=record.commit,
        last_sync_at=record.pulled_at,
        last_error=record.error,
        problems=record.problems,
        counts={state.value: states.count(state) for state in SyncState},
        items=items,
    )


@route("POST", "/sync/pull", Permission.UPDATE_DAGS)
async def pull(call: Call) -> PullResult:
    """Apply the branch's workflows to the DAGs. No edit is overwritten."""
    changes = await call.backend.git_sync.pull(call.namespace, call.user.username)
    return PullResult(**dict(await get_sync_status(call)), changes=changes)


@route("POST", f"{_ITEM_PATH}/discard", Permission.UPDATE_DAGS)
async def discard(call: Call) -> PullResult:
    """Pull, and make this DAG what the repository has. If its file is gone, so is the DAG."""
    git_sync = call.backend.git_sync
    name = call.path_param("name")
    record = await git_sync.read_record(call.namespace)
    if name not in record.items:
        raise HttpError(404, f'"{name}" has no file in the repository to go back to.')
    changes = await git_sync.pull(call.namespace, call.user.username, discarded_dag=name)
    record = await git_sync.read_record(call.namespace)
    tracked = record.items.get(name)
    if tracked and tracked.error:
        raise HttpError(409, f"The edit stays, because the file cannot be taken. {tracked.error}")
    return PullResult(**dict(await get_sync_status(call)), changes=changes)


@route("GET", f"{_ITEM_PATH}/diff", Permission.READ_DAGS)
async def get_diff(call: Call) -> Diff:
    """Fetch the branch, and show what publishing this DAG would change."""
    name = call.path_param("name")
    async with call.backend.git_sync.open_context(call.namespace, call.user.username) as context:
        commit = await context.repository.fetch()
        entries = await context.repository.list_entries(commit)
        comparison = await publishing.compare(context, name, entries)
    return Diff(
        item_id=name,
        file=comparison.file,
        remote_content=comparison.remote.get(comparison.file),
        local_content=comparison.local[comparison.file],
        diff=await asyncio.to_thread(_unified_diff, comparison),
        version=comparison.version,
    )


@route("POST", f"{_ITEM_PATH}/publish", Permission.UPDATE_DAGS)
async def publish(call: Call, body: PublishRequest | None = None) -> PublishResult:
    """Commit and push a DAG's file. For a DAG that was deleted, it deletes the file."""
    return await _publish(call, [call.path_param("name")], body or PublishRequest())


@route("POST", "/sync/publish-all", Permission.UPDATE_DAGS)
async def publish_all(call: Call, body: PublishRequest | None = None) -> PublishResult:
    """Publish all DAGs that are modified or untracked, in one commit."""
    body = body or PublishRequest()
    publishable_states = {SyncState.MODIFIED, SyncState.UNTRACKED}
    if body.force:
        publishable_states.add(SyncState.CONFLICT)
    items = _list_items(call, await call.backend.git_sync.read_record(call.namespace))
    names = [item.item_id for item in items if item.status in publishable_states]
    return await _publish(call, names, body)


def _list_items(call: Call, record: SyncRecord) -> list[SyncItem]:
    """List every tracked file, and every DAG that no other tool manages."""
    all_dags = call.backend.dags.list_in(call.namespace)
    dags = {dag.name: dag for dag in all_dags if not dag.managed_by}
    return [
        SyncItem.compare(name, dags.get(name), record.items.get(name))
        for name in sorted(dags.keys() | record.items.keys())
    ]


def _unified_diff(comparison: publishing.Comparison) -> str:
    """Diff the workflow's file, and then each inline file."""
    inline_files = [path for path in comparison.local if path != comparison.file]
    lines: list[str] = []
    for path in [comparison.file, *inline_files]:
        remote_lines = comparison.remote.get(path, "").splitlines()
        local_lines = (comparison.local[path] or "").splitlines()
        lines += difflib.unified_diff(
            remote_lines, local_lines, f"repository/{path}", f"cluster/{path}", lineterm=""
        )
    return "".join(f"{line}\n" for line in lines)


async def _publish(call: Call, names: list[str], body: PublishRequest) -> PublishResult:
    call.audit_fields["object"] = ", ".join(names)
    user = call.user.username
    message = body.message.strip() or _default_commit_message(names)
    async with call.backend.git_sync.open_context(call.namespace, user) as context:
        commit = await publishing.publish(
            context, names, user, message, force=body.force, reviewed_version=body.version
        )
    return PublishResult(commit=commit, published=names)


def _default_commit_message(names: list[str]) -> str:
    if len(names) > _MAX_NAMES_IN_COMMIT_MESSAGE:
        return f"Update {len(names)} workflows"
    return f"Update {', '.join(names)}"
