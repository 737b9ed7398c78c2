"""The webhook's certificate. It is made at each start and never stored, so it cannot drift."""

import base64
from datetime import datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from kubedag.cluster import kinds
from kubedag.cluster.client import Cluster
from kubedag.controllers.context import now

_CONFIGURATION = "kubedag"
_SERVICE = "kubedag-webhook"
_CHECK_INTERVAL = timedelta(seconds=30)


class Certificate:
    def __init__(self, cluster: Cluster, namespace: str, directory: Path) -> None:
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
        bundle = base64.b64encode(self.file.read_bytes()).decode()
        for kind in kinds.WEBHOOKS:
            await self._trust(kind, bundle)
        return now() + _CHECK_INTERVAL

    async def _trust(self, kind: kinds.Kind, bundle: str) -> None:
        configuration = await self._cluster.request("GET", kind.path("", _CONFIGURATION))
        patch = [
            {"op": "add", "path": f"/webhooks/{index}/clientConfig/caBundle", "value": bundle}
            for index, webhook in enumerate(configuration["webhooks"])
            if webhook["clientConfig"].get("caBundle") != bundle
        ]
        if patch:
            await self._cluster.patch(kind, "", _CONFIGURATION, patch)
