"""The webhook's certificate. It is made at each start and never stored, so it cannot drift."""

import asyncio
import base64
import random
import re
from datetime import datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from kubedag.cluster import kinds
from kubedag.cluster.client import ApiError, KubernetesClient
from kubedag.controllers.context import now

_CONFIGURATION = "kubedag"
_SERVICE = "kubedag-webhook"
_OTHERS_KEPT = 7
"""Each replica has its own. A living one that is pushed out adds itself again."""
_CHECK_INTERVAL = timedelta(seconds=30)


class Certificate:
    def __init__(self, cluster: KubernetesClient, namespace: str, directory: Path) -> None:
        self._cluster = cluster
        host, key = f"{_SERVICE}.{namespace}.svc", ec.generate_private_key(ec.SECP256R1())
        subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, _SERVICE)])
        certificate = (
            x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
            .not_valid_before(now() - timedelta(days=1))
            .not_valid_after(now() + timedelta(days=3650))
            .add_extension(x509.SubjectAlternativeName([x509.DNSName(host)]), critical=False)
            .sign(key, hashes.SHA256())
        )
        pem = serialization.Encoding.PEM
        self.file, self.key_file = directory / "tls.crt", directory / "tls.key"
        self.file.write_bytes(certificate.public_bytes(pem))
        self.key_file.write_bytes(
            key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        )

    async def publish(self, _lane: str, _name: str) -> datetime:
        """Tells the API server to trust it, and again if the configuration is ever replaced."""
        for kind in kinds.WEBHOOKS:
            # A conflict means that the other replica is doing the same.
            while not await self._trust(kind, self.file.read_bytes()):
                await asyncio.sleep(random.random() / 5)
        return now() + _CHECK_INTERVAL

    async def _trust(self, kind: kinds.Kind, own: bytes) -> bool:
        configuration = await self._cluster.request("GET", kind.path("", _CONFIGURATION))
        bundles = [
            base64.b64decode(each["clientConfig"].get("caBundle", ""))
            for each in configuration["webhooks"]
        ]
        if all(own in bundle for bundle in bundles):
            return True
        others = dict.fromkeys(
            re.findall(rb"-----BEGIN.*?END CERTIFICATE-----\n", b"".join(bundles), re.DOTALL)
        )
        value = base64.b64encode(b"".join([*list(others)[-_OTHERS_KEPT:], own])).decode()
        changes = {
            f"/webhooks/{index}/clientConfig/caBundle": value for index in range(len(bundles))
        }
        changes["/metadata/resourceVersion"] = configuration["metadata"]["resourceVersion"]
        try:
            await self._cluster.patch(
                kind,
                "",
                _CONFIGURATION,
                [{"op": "add", "path": p, "value": v} for p, v in changes.items()],
            )
        except ApiError as error:
            if error.code != 409:
                raise
            return False
        return True
