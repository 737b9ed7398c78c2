"""The webhooks' TLS certificate. It is made at each start and never stored, so it cannot drift."""

from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

_SERVICE = "kubedag-webhook"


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


def _self_signed(host: str, key: ec.EllipticCurvePrivateKey, now: datetime) -> x509.Certificate:
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, _SERVICE)])
    return (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + timedelta(days=3650))
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(host)]), critical=False)
        .sign(key, hashes.SHA256())
    )
