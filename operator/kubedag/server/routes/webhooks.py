"""Webhooks: a token that starts one DAG and can do nothing else."""

import hashlib
import hmac
import json
import re
import secrets
from datetime import UTC, datetime
from typing import Annotated

from fastapi import Header
from pydantic import Field

from kubedag.resources.base import ApiModel, Manifest, Time
from kubedag.resources.dagrun import STARTED_BY, TRIGGER
from kubedag.server.auth.authorizer import bearer
from kubedag.server.http.errors import EXPECTED_ERRORS, HttpError, to_http_error
from kubedag.server.http.routing import NAME, Access, Call, Routes, body_within
from kubedag.server.routes.dags import dag_manifest
from kubedag.server.runs import creation
from kubedag.tenancy.permissions import Permission
from kubedag_runner.names import derived_name, short_id
from kubedag_runner.values.arguments import WEBHOOK_PAYLOAD
from kubedag_runner.values.text import MISSING, as_text, parse_json

route = Routes("webhooks")

MAX_PAYLOAD = 256 * 1024
_PREFIX = "kubedag_wh_"
_ANY_JSON: Manifest = {"requestBody": {"content": {"application/json": {"schema": {}}}}}


class Webhook(ApiModel):
    dag_name: str
    token_prefix: str
    created_at: Time
    created_by: str


class _Stored(ApiModel):
    """A stored format."""

    version: int
    webhook: Webhook
    dag_uid: str
    """So that a token does not pass to a later DAG of the same name."""
    token_hash: str


class Issued(ApiModel):
    webhook: Webhook
    token: str = Field(description="Shown this once. Only its hash is kept.")


class Triggered(ApiModel):
    dag_run_id: str
    dag_name: str


def _key(call: Call) -> str:
    return f"{short_id(call.namespace)}/webhooks/{call.path('name')}.json"


def _hash(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


async def _stored(call: Call, dag_uid: str) -> _Stored | None:
    text = await call.backend.objects.get(_key(call))
    stored = _Stored.model_validate_json(text) if text else None
    return stored if stored and stored.dag_uid == dag_uid else None


async def _existing(call: Call, dag: Manifest) -> _Stored:
    if not (stored := await _stored(call, dag["metadata"]["uid"])):
        raise HttpError(404, f'The DAG "{call.path("name")}" has no webhook.')
    return stored


async def _issue(call: Call, dag: Manifest) -> Issued:
    token = _PREFIX + secrets.token_urlsafe(32)
    webhook = Webhook(
        dag_name=call.path("name"),
        token_prefix=token[: len(_PREFIX) + 4],
        created_at=datetime.now(UTC),
        created_by=call.user.username,
    )
    stored = _Stored(
        version=1, webhook=webhook, dag_uid=dag["metadata"]["uid"], token_hash=_hash(token)
    )
    await call.backend.objects.put(_key(call), stored.model_dump_json(by_alias=True).encode())
    return Issued(webhook=webhook, token=token)


@route("GET", "/dags/{name}/webhook", Permission.READ_DAGS)
async def get_webhook(call: Call) -> Webhook:
    return (await _existing(call, await dag_manifest(call))).webhook


@route("POST", "/dags/{name}/webhook", Permission.UPDATE_DAGS, status_code=201)
async def create_webhook(call: Call) -> Issued:
    await call.require(Permission.START_RUNS)
    dag = await dag_manifest(call)
    if await _stored(call, dag["metadata"]["uid"]):
        raise HttpError(
            409, "The DAG has a webhook already. Rotate its token for a new one.", "already_exists"
        )
    return await _issue(call, dag)


@route("POST", "/dags/{name}/webhook/regenerate", Permission.UPDATE_DAGS)
async def rotate_webhook(call: Call) -> Issued:
    """The old token ends at once."""
    await call.require(Permission.START_RUNS)
    await _existing(call, dag := await dag_manifest(call))
    return await _issue(call, dag)


@route("DELETE", "/dags/{name}/webhook", Permission.UPDATE_DAGS, status_code=204)
async def delete_webhook(call: Call) -> None:
    await _existing(call, await dag_manifest(call))
    await call.backend.objects.delete(_key(call))


@route("POST", "/webhooks/{name}", Access.OWN_TOKEN, openapi_extra=_ANY_JSON)
async def trigger_webhook(
    call: Call,
    key: Annotated[
        str, Header(alias="Idempotency-Key", description="One key starts one run.")
    ] = "",
) -> Triggered:
    """Takes the webhook's token. The body, or its `payload`, becomes `WEBHOOK_PAYLOAD`."""
    name, given = call.path("name"), _hash(bearer(call.request.headers))
    # The copy is asked first, so that a stranger's request costs Kubernetes nothing.
    known = call.backend.dags.get(call.namespace, name)
    stored = await _stored(call, known.metadata.uid if known else "")
    if not stored or not hmac.compare_digest(stored.token_hash, given):
        raise HttpError(401, "This is not the token of a webhook at this address.")
    call.subject["user"] = "kubedag:webhook"
    payload, run_id = _read(await body_within(call.request, MAX_PAYLOAD))
    if key and not run_id:
        run_id = derived_name(name, stored.dag_uid, key)
    annotations = {TRIGGER: "webhook", STARTED_BY: "kubedag:webhook"}
    manifest = creation.run_manifest(
        call.namespace, run_id, annotations, dag=name, params={WEBHOOK_PAYLOAD: payload}
    )
    try:
        run_id = await creation.start(call.backend, manifest)
    except EXPECTED_ERRORS as error:
        if not key or to_http_error(error).code != "already_exists":
            raise
    call.subject["object"] = f"{name}/{run_id}"
    return Triggered(dag_run_id=run_id, dag_name=name)


def _read(body: bytes) -> tuple[str, str]:
    """The payload as JSON text, and the run's ID if the caller chose one."""
    text = body.decode("utf-8-sig", errors="replace").strip() or "{}"
    if (data := parse_json(text)) is MISSING:
        raise HttpError(400, "The body is not valid JSON.")
    fields = data if isinstance(data, dict) else {}
    if (run_id := as_text(fields.get("dagRunId"))) and not re.fullmatch(NAME, run_id):
        raise HttpError(400, "dagRunId: use up to 63 lower-case letters, digits, hyphens and dots.")
    return json.dumps(
        fields["payload"], ensure_ascii=False
    ) if "payload" in fields else text, run_id
