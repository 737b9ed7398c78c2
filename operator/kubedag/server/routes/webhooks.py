"""Routes for webhooks. A webhook is a token that starts one DAG and can do nothing else."""

import hashlib
import hmac
import json
import re
import secrets
from typing import Annotated, Any, NamedTuple

from fastapi import Header
from pydantic import Field

from kubedag.resources.base import ApiModel, Time
from kubedag.resources.dagrun import STARTED_BY_ANNOTATION, TRIGGER_ANNOTATION
from kubedag.server.auth.authenticator import bearer_token
from kubedag.server.http.errors import EXPECTED_ERRORS, HttpError, to_http_error
from kubedag.server.http.path_params import NAME_PATTERN
from kubedag.server.routing.lookup import find_dag_manifest
from kubedag.server.routing.registry import Access, Call, Routes, read_limited_body
from kubedag.server.runs.creation import run_manifest
from kubedag.tenancy.permissions import Permission
from kubedag_runner.names import derive_run_name, namespace_short_id
from kubedag_runner.values.arguments import WEBHOOK_PAYLOAD
from kubedag_runner.values.text import MISSING, as_text, parse_json

route = Routes("webhooks")

_MAX_PAYLOAD_BYTES = 256 * 1024
_TOKEN_PREFIX = "kubedag_wh_"
_SHOWN_TOKEN_CHARS = len(_TOKEN_PREFIX) + 4
_WEBHOOK_USER = "kubedag:webhook"
_ANY_JSON_BODY: dict[str, Any] = {"requestBody": {"content": {"application/json": {"schema": {}}}}}

IdempotencyKey = Annotated[
    str, Header(alias="Idempotency-Key", description="One key starts one run.")
]


class Webhook(ApiModel):
    """A DAG's webhook, with only the beginning of its token."""

    dag_name: str
    token_prefix: str
    created_at: Time
    created_by: str


class IssuedWebhook(ApiModel):
    """A webhook with its new token."""

    webhook: Webhook
    token: str = Field(description="Shown this once. Only its hash is kept.")


class TriggeredRun(ApiModel):
    """The run that a webhook started."""

    dag_run_id: str
    dag_name: str


class _StoredWebhook(ApiModel):
    """A webhook in the store. It is a stored format."""

    version: int
    webhook: Webhook
    dag_uid: str
    """Keeps a token from passing to a later DAG of the same name."""
    token_hash: str


class _TriggerBody(NamedTuple):
    payload_json: str
    run_id: str
    """Empty unless the caller chose one."""


@route("GET", "/dags/{name}/webhook", Permission.READ_DAGS)
async def get_webhook(call: Call) -> Webhook:
    stored = await _find_webhook(call)
    return stored.webhook


@route("POST", "/dags/{name}/webhook", Permission.UPDATE_DAGS, status_code=201)
async def create_webhook(call: Call) -> IssuedWebhook:
    """Issue a token that starts this DAG. The caller must be allowed to start runs too."""
    await call.require(Permission.START_RUNS)
    dag_uid = await _find_dag_uid(call)
    if await _read_webhook(call, dag_uid):
        raise HttpError(
            409, "The DAG has a webhook already. Rotate its token for a new one.", "already_exists"
        )
    return await _issue_token(call, dag_uid)


@route("POST", "/dags/{name}/webhook/regenerate", Permission.UPDATE_DAGS)
async def rotate_webhook(call: Call) -> IssuedWebhook:
    """Issue a new token. The old one stops working at once."""
    await call.require(Permission.START_RUNS)
    stored = await _find_webhook(call)
    return await _issue_token(call, stored.dag_uid)


@route("DELETE", "/dags/{name}/webhook", Permission.UPDATE_DAGS, status_code=204)
async def delete_webhook(call: Call) -> None:
    await _find_webhook(call)
    await call.backend.objects.delete(_store_key(call))


@route("POST", "/webhooks/{name}", Access.OWN_TOKEN, openapi_extra=_ANY_JSON_BODY)
async def trigger_webhook(call: Call, idempotency_key: IdempotencyKey = "") -> TriggeredRun:
    """Start a run by the webhook's token. The body, or its `payload`, becomes `WEBHOOK_PAYLOAD`."""
    dag = call.path_param("name")
    stored = await _authenticate(call)
    call.audit_fields["user"] = _WEBHOOK_USER
    payload_json, run_id = _parse_body(await read_limited_body(call.request, _MAX_PAYLOAD_BYTES))
    if idempotency_key and not run_id:
        run_id = derive_run_name(dag, stored.dag_uid, idempotency_key)
    annotations = {TRIGGER_ANNOTATION: "webhook", STARTED_BY_ANNOTATION: _WEBHOOK_USER}
    manifest = run_manifest(
        call.namespace, run_id, annotations, dag=dag, params={WEBHOOK_PAYLOAD: payload_json}
    )
    try:
        run_id = await call.backend.run_creator.create(manifest)
    except EXPECTED_ERRORS as error:
        is_repeated_delivery = idempotency_key and to_http_error(error).code == "already_exists"
        if not is_repeated_delivery:
            raise
    call.audit_fields["object"] = f"{dag}/{run_id}"
    return TriggeredRun(dag_run_id=run_id, dag_name=dag)


async def _authenticate(call: Call) -> _StoredWebhook:
    """Return the webhook whose token the request has, or refuse the request with 401."""
    token_hash = _hash_token(bearer_token(call.request.headers))
    # The DAG comes from the cache, so that a stranger's request costs Kubernetes nothing.
    dag = call.backend.dags.get(call.namespace, call.path_param("name"))
    stored = await _read_webhook(call, dag.metadata.uid if dag else "")
    if not stored or not hmac.compare_digest(stored.token_hash, token_hash):
        raise HttpError(401, "This is not the token of a webhook at this address.")
    return stored


def _parse_body(body: bytes) -> _TriggerBody:
    text = body.decode("utf-8-sig", errors="replace").strip() or "{}"
    data = parse_json(text)
    if data is MISSING:
        raise HttpError(400, "The body is not valid JSON.")
    fields = data if isinstance(data, dict) else {}
    run_id = as_text(fields.get("dagRunId"))
    if run_id and not re.fullmatch(NAME_PATTERN, run_id):
        raise HttpError(400, "dagRunId: use up to 63 lower-case letters, digits, hyphens and dots.")
    # Any further field shows that `payload` is the sender's own, and not an envelope's.
    is_envelope = "payload" in fields and fields.keys() <= {"dagRunId", "payload"}
    if is_envelope:
        text = json.dumps(fields["payload"], ensure_ascii=False)
    return _TriggerBody(text, run_id)


async def _find_dag_uid(call: Call) -> str:
    manifest = await find_dag_manifest(call)
    return str(manifest["metadata"]["uid"])


async def _find_webhook(call: Call) -> _StoredWebhook:
    """Return the webhook of the DAG in the path, or refuse the request with 404."""
    stored = await _read_webhook(call, await _find_dag_uid(call))
    if not stored:
        raise HttpError(404, f'The DAG "{call.path_param("name")}" has no webhook.')
    return stored


async def _read_webhook(call: Call, dag_uid: str) -> _StoredWebhook | None:
    text = await call.backend.objects.get(_store_key(call))
    if not text:
        return None
    stored = _StoredWebhook.model_validate_json(text)
    return stored if stored.dag_uid == dag_uid else None


async def _issue_token(call: Call, dag_uid: str) -> IssuedWebhook:
    token = _TOKEN_PREFIX + secrets.token_urlsafe(32)
    webhook = Webhook(
        dag_name=call.path_param("name"),
        token_prefix=token[:_SHOWN_TOKEN_CHARS],
        created_at=call.backend.clock.now(),
        created_by=call.user.username,
    )
    stored = _StoredWebhook(
        version=1, webhook=webhook, dag_uid=dag_uid, token_hash=_hash_token(token)
    )
    await call.backend.objects.put(_store_key(call), stored.model_dump_json(by_alias=True).encode())
    return IssuedWebhook(webhook=webhook, token=token)


def _store_key(call: Call) -> str:
    return f"{namespace_short_id(call.namespace)}/webhooks/{call.path_param('name')}.json"


def _hash_token(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()
