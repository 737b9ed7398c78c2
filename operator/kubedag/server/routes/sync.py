"""Git sync."""

import difflib
from collections import Counter

from pydantic import Field

from kubedag.gitsync import publishing
from kubedag.gitsync.state import SyncRecord, SyncState
from kubedag.resources.base import ApiModel
from kubedag.resources.namespace import GitSync
from kubedag.server.http.errors import HttpError
from kubedag.server.http.routing import Call, Input, Routes
from kubedag.tenancy.permissions import Permission
from kubedag.tenancy.repositories import sync_settings

route = Routes("git sync")

_ITEM = "/sync/items/{name}"


class SyncItem(ApiModel):
    item_id: str = Field(description="The DAG's name.")
    file: str
    status: SyncState
    message: str


class SyncStatus(ApiModel):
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


class Pulled(SyncStatus):
    changes: dict[str, str] = Field(description="By DAG: created, updated or deleted.")


class Diff(ApiModel):
    item_id: str
    file: str
    remote_content: str | None
    local_content: str | None
    diff: str = Field(description="What publishing would change, as a unified diff.")
    version: str


class Publication(Input):
    message: str = Field("", max_length=10_000, pattern=r"^[^\x00]*$")
    force: bool = Field(
        False, description="Settles a conflict in the DAG's favour, with a new commit."
    )

    version: str = Field("", description="From the diff. If that is stale, the answer is 409.")


class Published(ApiModel):
    commit: str
    published: list[str]


def _items(call: Call, state: SyncRecord) -> list[SyncItem]:
    dags = {
        dag.name: dag for dag in call.backend.dags.list_in(call.namespace) if not dag.managed_by
    }
    items = []
    for name in sorted(dags.keys() | state.items.keys()):
        item, standing, message = state.items.get(name), SyncState.UNTRACKED, ""
        if item:
            gone = (
                "The DAG was deleted."
                if name not in dags
                else ""
                if item.remote
                else "The file was deleted."
            )
            standing, message = item.standing(dags.get(name)), item.error or gone
        items.append(
            SyncItem(item_id=name, file=item.file if item else "", status=standing, message=message)
        )
    return items


@route("GET", "/sync/status", Permission.LIST_DAGS)
async def get_sync_status(call: Call) -> SyncStatus:
    """As of the last pull."""
    namespace = call.backend.namespaces.get("", call.namespace)
    found = sync_settings(namespace, call.backend.settings) if namespace else None
    state = await call.backend.git_sync.read_record(call.namespace) if found else SyncRecord()
    settings, items = found or GitSync(enabled=False), _items(call, state) if found else []
    return SyncStatus(
        **settings.model_dump(include={"enabled", "repository", "branch", "path", "push_enabled"}),
        last_sync_commit=state.commit,
        last_sync_at=state.pulled_at,
        last_error=state.error,
        problems=state.problems,
        counts=dict.fromkeys(map(str, SyncState), 0) | Counter(str(item.status) for item in items),
        items=items,
    )


@route("POST", "/sync/pull", Permission.UPDATE_DAGS)
async def pull(call: Call) -> Pulled:
    changes = await call.backend.git_sync.pull(call.namespace, call.user.username)
    return Pulled(**dict(await get_sync_status(call)), changes=changes)


@route("POST", f"{_ITEM}/discard", Permission.UPDATE_DAGS)
async def discard(call: Call) -> Pulled:
    """A pull that makes this DAG what the repository has. If its file is gone, so is the DAG."""
    name, syncing = call.path("name"), call.backend.git_sync
    if name not in (await syncing.read_record(call.namespace)).items:
        raise HttpError(404, f'"{name}" has no file in the repository to go back to.')
    changes = await syncing.pull(call.namespace, call.user.username, discarded_dag=name)
    if (item := (await syncing.read_record(call.namespace)).items.get(name)) and item.error:
        raise HttpError(409, f"The edit stays, because the file cannot be taken. {item.error}")
    return Pulled(**dict(await get_sync_status(call)), changes=changes)


@route("GET", f"{_ITEM}/diff", Permission.READ_DAGS)
async def get_diff(call: Call) -> Diff:
    async with call.backend.git_sync.open_context(call.namespace, call.user.username) as work:
        entries = await work.repository.entries(await work.repository.fetch())
        sides = await publishing.compare(work, call.path("name"), entries)
    lines = [
        line
        for path, text in sorted(sides.local.items(), key=lambda pair: pair[0] != sides.file)
        for line in difflib.unified_diff(
            sides.remote.get(path, "").splitlines(),
            (text or "").splitlines(),
            f"repository/{path}",
            f"cluster/{path}",
            lineterm="",
        )
    ]
    return Diff(
        item_id=call.path("name"),
        file=sides.file,
        remote_content=sides.remote.get(sides.file),
        local_content=sides.local[sides.file],
        diff="".join(f"{line}\n" for line in lines),
        version=sides.version,
    )


@route("POST", f"{_ITEM}/publish", Permission.UPDATE_DAGS)
async def publish(call: Call, body: Publication | None = None) -> Published:
    """For a DAG that was deleted, it deletes the file."""
    return await _publish(call, [call.path("name")], body or Publication())


@route("POST", "/sync/publish-all", Permission.UPDATE_DAGS)
async def publish_all(call: Call, body: Publication | None = None) -> Published:
    """All that are modified or untracked, in one commit."""
    body, state = body or Publication(), await call.backend.git_sync.read_record(call.namespace)
    wanted = {
        SyncState.MODIFIED,
        SyncState.UNTRACKED,
        *([SyncState.CONFLICT] if body.force else []),
    }
    return await _publish(
        call, [each.item_id for each in _items(call, state) if each.status in wanted], body
    )


async def _publish(call: Call, names: list[str], body: Publication) -> Published:
    call.subject["object"] = ", ".join(names)
    subject = ", ".join(names) if len(names) < 4 else f"{len(names)} workflows"
    async with call.backend.git_sync.open_context(call.namespace, call.user.username) as work:
        message = body.message.strip() or f"Update {subject}"
        commit = await publishing.publish(
            work, names, call.user.username, message, overrides=body.force, reviewed=body.version
        )
    return Published(commit=commit, published=names)
