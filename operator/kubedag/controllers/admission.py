"""Turns the errors of admission handlers into the API server's answer to `kubectl`."""

from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus

import kopf

from kubedag_runner.errors import KubedagError


@contextmanager
def deny_on_error(status: HTTPStatus) -> Iterator[None]:
    """Deny the request, with this status, if the block raises KubedagError."""
    try:
        yield
    except KubedagError as error:
        message = str(error)
        if "\n" in message:
            # kubectl prints a prefix of its own, so a list of problems starts on a new line.
            message = f"\n{message}"
        raise kopf.AdmissionError(message, code=status.value) from None
