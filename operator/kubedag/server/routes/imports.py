"""Takes what a migration brings. It adds, and never replaces."""

import re
from datetime import UTC, datetime
from typing import Annotated

from fastapi import Query
from pydantic import AwareDatetime, Field

from kubedag.gitsync.state import Item, fingerprint
from kubedag.resources.base import ApiModel
from kubedag.server.http.errors import HttpError
from kubedag.server.http.routing import API, NAME, Call, Input, Routes, body_within, unaudited
from kubedag.store.conversations import Conversation, Conversations, Message
from kubedag.store.objects import each
from kubedag.store.runs import StoredRun
from kubedag.store.summary import Summary
from kubedag.tenancy.permissions import Permission
from kubedag_runner.names import short_id
from kubedag_runner.records import shipment
from kubedag_runner.records.folder import RECORD, run_path
from kubedag_runner.records.record import RunRecord

route = Routes("migration", f"{API}/namespaces/{{ns}}/imports")

_RUN = "/runs/{name}/{dagRunId}"
_ADMIN = Permission.UPDATE_NAMESPACE
CreatedAt = Annotated[AwareDatetime, Query(alias="createdAt")]


class Progress(ApiModel):
    is_finished: bool


class Novelty(ApiModel):
    is_new: bool


class ImportedRun(Input):
    attempts: int = Field(ge=1, le=10**4)


class ImportedItem(Input):
    name: str = Field(pattern=NAME)
    file: str = Field(max_length=1000, pattern=r"^[^./\x00][^/\x00]*(/[^./\x00][^/\x00]*)*$")
    base: str = Field(pattern="^sha256:[0-9a-f]{64}$")
    is_edited: bool


class ImportedSync(Input):
    items: list[ImportedItem]


class ImportedConversation(Input):
    user: str = Field(max_length=512)
    title: str
    created_at: AwareDatetime
    messages: list[Message]


def _mark(call: Call) -> str:
    return f"{short_id(call.namespace)}/migrated"


@route("GET", "", _ADMIN)
async def get_migration(call: Call) -> Progress:
    return Progress(is_finished=await call.backend.objects.size(_mark(call)) is not None)


@route("PUT", "", _ADMIN)
async def finish_migration(call: Call) -> Progress:
    await call.backend.objects.put(_mark(call), b"")
    return Progress(is_finished=True)


@route("GET", _RUN, _ADMIN)
async def is_run_new(call: Call) -> Novelty:
    run_id, archive = call.path("dagRunId"), call.backend.archive
    is_known = archive.runs.get(call.namespace, run_id) or await archive.history(
        call.namespace
    ).find(run_id)
    return Novelty(is_new=not is_known)


async def _stored(call: Call, created: datetime) -> StoredRun:
    dag, run_id = call.path("name"), call.path("dagRunId")
    if not 2000 <= created.year < 2200 or not re.fullmatch(NAME, run_id):
        raise HttpError(400, "The run's time or its ID is not one that a run can have.")
    if not (await is_run_new(call)).is_new:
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
    return StoredRun(call.backend.archive.history(call.namespace), summary)


@route("POST", f"{_RUN}/files", _ADMIN, status_code=204)
@unaudited
async def import_files(call: Call, created: CreatedAt) -> None:
    """Records and logs, packed as a pod sends them."""
    run = await _stored(call, created)
    await each(
        lambda piece: call.backend.objects.put(
            run.file(piece.key).part_key(piece.part), piece.data
        ),
        list(shipment.decode(await body_within(call.request, shipment.MAX_BATCH))),
    )


@route("PUT", _RUN, _ADMIN, status_code=204)
async def import_run(call: Call, created: CreatedAt, body: ImportedRun) -> None:
    """Enters it in the history, once its files are there."""
    run = await _stored(call, created)
    keys = (f"{run.folder}/attempt_{number}/{RECORD}" for number in (1, body.attempts))
    first, last = (
        RunRecord.from_json(text or b"") for text in await each(call.backend.objects.get, keys)
    )
    if not last.phase.is_final:
        raise HttpError(400, "Only a run that has ended can be entered in the history.")
    facts = {name: getattr(last, name) for name in ("phase", "reason", "message", "params")} | {
        "attempt": body.attempts,
        "trigger": first.trigger,
        "started_at": last.started_at or None,
        "finished_at": last.finished_at or created,
        "notes": ["Moved from Dagu."],
    }
    await run.history.save(Summary.model_validate(dict(run.summary) | facts), None)


@route("PUT", "/sync", _ADMIN, status_code=204)
async def import_sync_state(call: Call, body: ImportedSync) -> None:
    async with call.backend.git_sync.edit_record(call.namespace) as state:
        for item in body.items:
            dag = call.backend.dags.get(call.namespace, item.name)
            local = fingerprint(dag) if dag and not item.is_edited else ""
            state.items.setdefault(
                item.name, Item(file=item.file, base=item.base, remote=item.base, local=local)
            )


@route("PUT", "/conversations/{conversation}", _ADMIN)
async def import_conversation(call: Call, body: ImportedConversation) -> Novelty:
    store, name = (
        Conversations(call.backend.objects, call.namespace, body.user),
        call.path("conversation"),
    )
    if is_new := not await store.read(name):
        await store.save(
            Conversation(
                id=name, namespace=call.namespace, updated_at=body.created_at, **dict(body)
            )
        )
    return Novelty(is_new=is_new)
