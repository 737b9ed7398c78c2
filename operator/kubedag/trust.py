"""Adds the chart's `caBundle` to the certificate authorities that the control plane trusts."""

import os
import ssl
import tempfile
from functools import cache
from pathlib import Path

from kubedag_runner.errors import KubedagError

CA_VARIABLES = (
    "SSL_CERT_FILE",
    "GIT_SSL_CAINFO",
    "REQUESTS_CA_BUNDLE",
    "NODE_EXTRA_CA_CERTS",
    "AWS_CA_BUNDLE",
)
"""The variables by which common programs find a bundle."""
_PUBLIC_AUTHORITIES = Path("/etc/ssl/certs/ca-certificates.crt")


@cache
def combine_with_public_authorities(ca_bundle: str) -> str:
    """Return one bundle with both, because most programs take a bundle in place of their own."""
    public = _PUBLIC_AUTHORITIES.read_text() if _PUBLIC_AUTHORITIES.exists() else ""
    return f"{public}{ca_bundle.strip()}\n"


def trust_ca_bundle(ca_bundle: str) -> None:
    """Have this process, and each that it starts, trust these authorities too."""
    if not ca_bundle:
        return
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=ca_bundle)
    except (ssl.SSLError, TypeError):
        raise KubedagError("caBundle must hold certificates as PEM, and nothing else.") from None
    with tempfile.NamedTemporaryFile("w", suffix=".crt", delete=False) as file:
        file.write(combine_with_public_authorities(ca_bundle))
    os.environ.update(dict.fromkeys(CA_VARIABLES, file.name))
