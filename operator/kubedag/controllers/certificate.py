"""The webhooks' TLS certificate. It is made at each start and never stored, so it cannot drift."""

import base64
import random
import re
from datetime import datetime, timedelta
from http import HTTPStatus
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from kubedag.cluster import kinds
from kubedag.cluster.client import ApiError, KubernetesClient
from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.workqueue import Requeue
from kubedag_runner.clock import Clock

WEBHOOK_CONFIGURATION = ObjectKey("", "kubedag")
"""The chart's validating and mutating webhook configurations both have this name."""

_SERVICE = "kubedag-webhook"
_MAX_OTHER_CERTIFICATES = 7
"""Each replica has its own. A running replica whose certificate is pushed out adds it again."""
_CHECK_INTERVAL = timedelta(seconds=30)
_MAX_CONFLICT_PAUSE_SECONDS = 0.2
_PEM_CERTIFICATE = re.compile(rb"-----BEGIN.*?END CERTIFICATE-----\n", re.DOTALL)


class WebhookCertificate(NamedTuple):
    """The files of one replica's self-signed certificate."""

    certificate_file: Path
    key_file: Path


def generate_certificate(namespace: str, directory: Path, now: datetime) -> WebhookCertificate:
    """Write a new key, and a certificate for the webhooks' Service, into a directory."""
    key = ec.generate_private_key(ec.SECP256R1())
    certificate = _self_signed(f"{_SERVICE}.{namespace}.svc", key, now)
    files = WebhookCertificate(directory / "tls.crt", directory / "tls.key")
    files.certificate_file.write_bytes(certificate.public_bytes(serialization.Encoding.PEM))
    files.key_file.write_bytes(
        key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
    )
    return files


class CertificatePublisher:
    """Keeps this replica's certificate in the webhook configurations."""

    def __init__(
        self, cluster: KubernetesClient, certificate: WebhookCertificate, clock: Clock
    ) -> None:
        self._cluster = cluster
        self._clock = clock
        self._pem = certificate.certificate_file.read_bytes()

    async def publish(self, configuration: ObjectKey) -> Requeue:
        """Add the certificate to each webhook's `caBundle`, so that the API server trusts it.

        This is repeated, because an upgrade or a sync may replace the configuration.
        """
        for kind in kinds.WEBHOOK_CONFIGURATIONS:
            while not await self._add_to_ca_bundles(kind, configuration.name):
                # Another replica is doing the same.
                await self._clock.sleep(random.random() * _MAX_CONFLICT_PAUSE_SECONDS)
        return Requeue(self._clock.now() + _CHECK_INTERVAL)

    async def _add_to_ca_bundles(self, kind: kinds.Kind, name: str) -> bool:
        """Return False if the configuration changed between the read and the write."""
        configuration = await self._cluster.request("GET", kind.path("", name))
        bundles = [
            base64.b64decode(webhook["clientConfig"].get("caBundle", ""))
            for webhook in configuration["webhooks"]
        ]
        if all(self._pem in bundle for bundle in bundles):
            return True

        others = list(dict.fromkeys(_PEM_CERTIFICATE.findall(b"".join(bundles))))
        certificates = [*others[-_MAX_OTHER_CERTIFICATES:], self._pem]
        ca_bundle = base64.b64encode(b"".join(certificates)).decode()
        patch = [
            {"op": "add", "path": f"/webhooks/{index}/clientConfig/caBundle", "value": ca_bundle}
            for index in range(len(bundles))
        ]
        version = configuration["metadata"]["resourceVersion"]
        patch.append({"op": "add", "path": "/metadata/resourceVersion", "value": version})
        try:
            await self._cluster.patch(kind, "", name, patch)
        except ApiError as error:
            if error.code != HTTPStatus.CONFLICT:
                raise
            return False
        return True


def _self_signed(host: str, key: ec.EllipticCurvePrivateKey, now: datetime) -> x509.Certificate:
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, _SERVICE)])
    return (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + timedelta(days=3650))
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(host)]), critical=False)
        .sign(key, hashes.SHA256())
    )
