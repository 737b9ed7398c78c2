"""Routes by which `kubedag migrate` uploads a Dagu installation's data. They never replace any."""

import re
from datetime import UTC, datetime
from typing import Annotated

from fastapi import Query
from pydantic import AwareDatetime, Field

from kubedag.gitsync.state import TrackedFile, fingerprint
from kubedag.resources.base import ApiModel
from kubedag.server.http.errors import HttpError
from kubedag.server.http.path_params import NAME_PATTERN
from kubedag.server.namespaces.cleanup import migration_marker_key
from kubedag.server.routing.registry import (
    NAMESPACE_PREFIX,
    Call,
    RequestBody,
    Routes,
    read_limited_body,
    unaudited,
)
from kubedag.store.conversations import Conversation, ConversationStore, Message
from kubedag.store.runs import StoredRun
from kubedag.store.summary import Summary
from kubedag.tenancy.permissions import Permission
from kubedag_runner.protocol import uploads
from kubedag_runner.records.folder import RECORD_FILE, run_path
from kubedag_runner.records.record import RunRecord

route = Routes("migration", f"{NAMESPACE_PREFIX}/imports")

_RUN_PATH = "/runs/{name}/{dagRunId}"
_POSSIBLE_YEARS = range(2000, 2200)

CreatedAt = Annotated[AwareDatetime, Query(alias="createdAt")]


class MigrationStatus(ApiModel):
    """Whether a migration into the namespace has finished."""

    is_finished: bool


class ImportStatus(ApiModel):
    """Whether a run or a conversation is new to the namespace."""

    is_new: bool


class ImportedRun(RequestBody):
    """A run whose files have been uploaded."""

    attempts: int = Field(ge=1, le=10**4)


class ImportedItem(RequestBody):
    """A DAG that Dagu's git sync tracked, with the digest of its file at the last pull."""

    name: str = Field(pattern=NAME_PATTERN)
    file: str = Field(max_length=1000, pattern=r"^[^./\x00][^/\x00]*(/[^./\x00][^/\x00]*)*$")
    base: str = Field(pattern="^sha256:[0-9a-f]{64}$")
    is_edited: bool


class ImportedSync(RequestBody):
    """The state of Dagu's git sync."""

    items: list[ImportedItem]


class ImportedConversation(RequestBody):
    """A user's conversation with Dagu's agent."""

    user: str = Field(max_length=512)
    title: str
    created_at: AwareDatetime
    messages: list[Message]


@route("GET", "", Permission.UPDATE_NAMESPACE)
async def get_migration(call: Call) -> MigrationStatus:
    marker_size = await call.backend.objects.size(migration_marker_key(call.namespace))
    return MigrationStatus(is_finished=marker_size is not None)


@route("PUT", "", Permission.UPDATE_NAMESPACE)
async def finish_migration(call: Call) -> MigrationStatus:
    await call.backend.objects.put(migration_marker_key(call.namespace), b"")
    return MigrationStatus(is_finished=True)


@route("GET", _RUN_PATH, Permission.UPDATE_NAMESPACE)
async def is_run_new(call: Call) -> ImportStatus:
    return ImportStatus(is_new=not await _run_exists(call))


@route("POST", f"{_RUN_PATH}/files", Permission.UPDATE_NAMESPACE, status_code=204)
@unaudited
async def import_files(call: Call, created: CreatedAt) -> None:
    """Store a run's records and logs, packed as a pod sends them."""
    run = await _prepare_new_run(call, created)
    body = await read_limited_body(call.request, uploads.MAX_BODY_BYTES)
    pieces = list(uploads.decode(body, offset_unit=uploads.PART_BYTES))
    await call.backend.uploads.store_unnumbered(run.summary, pieces)


@route("PUT", _RUN_PATH, Permission.UPDATE_NAMESPACE, status_code=204)
async def import_run(call: Call, created: CreatedAt, body: ImportedRun) -> None:
    """Enter a run in the history, once its files are there."""
    run = await _prepare_new_run(call, created)
    first_attempt = await _read_record(run, 1)
    last_attempt = await _read_record(run, body.attempts)
    if not last_attempt.phase.is_final:
        raise HttpError(400, "Only a run that has ended can be entered in the history.")
    result = {
        "attempt": body.attempts,
        "trigger": first_attempt.trigger,
        "phase": last_attempt.phase,
        "reason": last_attempt.reason,
        "message": last_attempt.message,
        "params": last_attempt.params,
        "started_at": last_attempt.started_at or None,
        "finished_at": last_attempt.finished_at or created,
        "notes": ["Moved from Dagu."],
    }
    summary = Summary.model_validate(dict(run.summary) | result)
    await run.history.save(summary, None)
    call.backend.compactor.compact_soon(summary)


@route("PUT", "/sync", Permission.UPDATE_NAMESPACE, status_code=204)
async def import_sync_state(call: Call, body: ImportedSync) -> None:
    """Track the files that Dagu's git sync tracked, so that unpublished edits survive a pull."""
    async with call.backend.git_sync.edit_record(call.namespace) as record:
        for item in body.items:
            dag = call.backend.dags.get(call.namespace, item.name)
            # No DAG has the empty fingerprint, so an edited one shows as modified.
            local = fingerprint(dag) if dag and not item.is_edited else ""
            tracked = TrackedFile(file=item.file, base=item.base, remote=item.base, local=local)
            record.items.setdefault(item.name, tracked)


@route("PUT", "/conversations/{conversation}", Permission.UPDATE_NAMESPACE)
async def import_conversation(call: Call, body: ImportedConversation) -> ImportStatus:
    store = ConversationStore(call.backend.objects, call.namespace, body.user)
    conversation_id = call.path_param("conversation")
    if await store.read(conversation_id):
        return ImportStatus(is_new=False)
    conversation = Conversation(
        id=conversation_id, namespace=call.namespace, updated_at=body.created_at, **dict(body)
    )
    await store.save(conversation)
    return ImportStatus(is_new=True)


async def _run_exists(call: Call) -> bool:
    archiver = call.backend.archiver
    run_id = call.path_param("dagRunId")
    if archiver.runs.get(call.namespace, run_id):
        return True
    return await archiver.history(call.namespace).find_summary(run_id) is not None


async def _prepare_new_run(call: Call, created: datetime) -> StoredRun:
    """Return where the run that the path names will be stored. Refuse one that exists."""
    dag = call.path_param("name")
    run_id = call.path_param("dagRunId")
    if created.year not in _POSSIBLE_YEARS or not re.fullmatch(NAME_PATTERN, run_id):
        raise HttpError(400, "The run's time or its ID is not one that a run can have.")
    if await _run_exists(call):
        raise HttpError(409, f'The namespace already has a run "{run_id}".', "already_exists")
    summary = Summary(
        namespace=call.namespace,
        dag=dag,
        run_id=run_id,
        folder=f"{run_path(call.namespace, created.astimezone(UTC), dag, run_id)}_migrated",
        uid="",
        created_at=created,
        order=created.microsecond,
    )
    return StoredRun.open(call.backend.archiver.history(call.namespace), summary)


async def _read_record(run: StoredRun, attempt: int) -> RunRecord:
    return RunRecord.from_json(await run.file(f"attempt_{attempt}/{RECORD_FILE}").read_all())
