"""Tells a refusal that may pass, such as a full quota, from one that waiting cannot help."""

_PERMANENT_PHRASES = (
    "PodSecurity",
    "must specify",
    "is invalid",
    "usage per Container",
    "usage per Pod",
    "ratio per Container",
    "ratio per Pod",
)
"""Kubernetes gives every admission refusal the same code, so only its message tells them apart."""


def is_permanent(message: str) -> bool:
    return any(phrase in message for phrase in _PERMANENT_PHRASES)
