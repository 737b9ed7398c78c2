"""Makes the TLS contexts with which kubedag checks a server."""

import ssl
from collections.abc import Mapping
from functools import cache
from pathlib import Path

from kubedag_runner.errors import KubedagError


def client_tls(cafile: Path | None = None, cadata: str | None = None) -> ssl.SSLContext:
    """Return a context that trusts these authorities, or else the machine's."""
    return relax(ssl.create_default_context(cafile=cafile, cadata=cadata))


def relax(context: ssl.SSLContext) -> ssl.SSLContext:
    """Accept the certificates that Go and curl accept. The chain and the name are still checked.

    Python 3.13 also demands extensions that older EKS clusters and many company CAs lack.
    """
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def tls_for(network: Mapping[str, str]) -> ssl.SSLContext:
    """Return a context that trusts the machine's authorities, and those in SSL_CERT_FILE."""
    path = network.get("SSL_CERT_FILE")
    if not path:
        return _machine_tls()
    context = client_tls()
    try:
        context.load_verify_locations(path)
    except ssl.SSLError:
        raise KubedagError(f"SSL_CERT_FILE: {path} holds no certificate as PEM.") from None
    except OSError as error:
        raise KubedagError(f"SSL_CERT_FILE: {path}: {error.strerror}.") from None
    return context


@cache
def _machine_tls() -> ssl.SSLContext:
    return client_tls()
