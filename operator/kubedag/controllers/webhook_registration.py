"""Writes into the webhook configurations what each side needs to trust the other.

The API server trusts a replica by its certificate. A replica knows the API server by a secret in
the audit webhook's path, which only those who may read webhook configurations can learn. A client
certificate would need a setting on the API server that managed clusters do not offer.
"""

import base64
import random
import re
import secrets
from datetime import timedelta
from http import HTTPStatus

from kubedag.cluster import kinds
from kubedag.cluster.client import KubernetesClient
from kubedag.cluster.errors import ApiError
from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.workqueue import Requeue
from kubedag.controllers.certificate import WebhookCertificate
from kubedag.resources.base import Manifest
from kubedag_runner.clock import Clock

WEBHOOK_CONFIGURATION = ObjectKey("", "kubedag")
"""The chart's validating and mutating webhook configurations both have this name."""
AUDIT_HANDLER = "audit"

_AUDIT_WEBHOOK = "audit-log.kubedag.dev"
_AUDIT_PATH = re.compile(rf"/{AUDIT_HANDLER}/(?P<secret>[0-9a-f]{{48}})")
_MAX_OTHER_CERTIFICATES = 7
"""Each replica has its own. A running replica whose certificate is pushed out adds it again."""
_CHECK_INTERVAL = timedelta(seconds=30)
_MIN_SECONDS_BETWEEN_CHECKS = 1
_MAX_CONFLICT_PAUSE_SECONDS = 0.2
_PEM_CERTIFICATE = re.compile(rb"-----BEGIN.*?END CERTIFICATE-----\n", re.DOTALL)


class WebhookRegistration:
    """Keeps this replica's certificate and the audit secret in the webhook configurations."""

    def __init__(
        self, cluster: KubernetesClient, certificate: WebhookCertificate, clock: Clock
    ) -> None:
        self.certificate = certificate
        self._cluster = cluster
        self._clock = clock
        self._pem = certificate.certificate_file.read_bytes()
        self._audit_secret = secrets.token_hex(24)
        """A replica gives its own up for one that is in the configuration already."""
        self._checked_at = clock.monotonic()

    async def publish(self, configuration: ObjectKey) -> Requeue:
        """Write both. This is repeated, as an upgrade or a sync may replace the configuration."""
        self._checked_at = self._clock.monotonic()
        for kind in kinds.WEBHOOK_CONFIGURATIONS:
            while not await self._update(kind, configuration.name):
                # Another replica is doing the same.
                await self._clock.sleep(random.random() * _MAX_CONFLICT_PAUSE_SECONDS)
        return Requeue(self._clock.now() + _CHECK_INTERVAL)

    async def is_from_api_server(self, secret: str) -> bool:
        """Return whether a call to the audit webhook knows the secret."""
        may_check = self._clock.monotonic() - self._checked_at >= _MIN_SECONDS_BETWEEN_CHECKS
        if may_check and not self._is_audit_secret(secret):
            # Another replica may have written a new one since.
            await self.publish(WEBHOOK_CONFIGURATION)
        return self._is_audit_secret(secret)

    def _is_audit_secret(self, secret: str) -> bool:
        return secrets.compare_digest(secret.encode(errors="replace"), self._audit_secret.encode())

    async def _update(self, kind: kinds.Kind, name: str) -> bool:
        """Return False if the configuration changed between the read and the write."""
        configuration = await self._cluster.request("GET", kind.path("", name))
        webhooks = configuration["webhooks"]
        patch = [*self._certificate_patch(webhooks), *self._audit_path_patch(webhooks)]
        if not patch:
            return True
        version = configuration["metadata"]["resourceVersion"]
        patch.append({"op": "add", "path": "/metadata/resourceVersion", "value": version})
        try:
            await self._cluster.patch(kind, "", name, patch)
        except ApiError as error:
            if error.code != HTTPStatus.CONFLICT:
                raise
            return False
        return True

    def _certificate_patch(self, webhooks: list[Manifest]) -> list[Manifest]:
        bundles = [base64.b64decode(item["clientConfig"].get("caBundle", "")) for item in webhooks]
        if all(self._pem in bundle for bundle in bundles):
            return []
        others = list(dict.fromkeys(_PEM_CERTIFICATE.findall(b"".join(bundles))))
        certificates = [*others[-_MAX_OTHER_CERTIFICATES:], self._pem]
        ca_bundle = base64.b64encode(b"".join(certificates)).decode()
        return [
            {"op": "add", "path": f"/webhooks/{index}/clientConfig/caBundle", "value": ca_bundle}
            for index in range(len(bundles))
        ]

    def _audit_path_patch(self, webhooks: list[Manifest]) -> list[Manifest]:
        for index, webhook in enumerate(webhooks):
            if webhook["name"] != _AUDIT_WEBHOOK:
                continue
            published = _AUDIT_PATH.fullmatch(webhook["clientConfig"]["service"].get("path", ""))
            if published:
                self._audit_secret = published["secret"]
                return []
            field = f"/webhooks/{index}/clientConfig/service/path"
            return [{"op": "add", "path": field, "value": f"/{AUDIT_HANDLER}/{self._audit_secret}"}]
        return []
