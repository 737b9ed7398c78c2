"""Decides which names a Namespace may have."""

from collections.abc import Iterable
from datetime import datetime

from kubedag.resources.namespace import Namespace
from kubedag.settings import Settings
from kubedag_runner.errors import KubedagError
from kubedag_runner.names import DEFAULT_NAMESPACE, check_namespace, namespace_short_id

INVALID_NAME = "InvalidName"
"""The reason in the `Ready` condition of a Namespace whose name cannot be used."""


def check_name(name: str, settings: Settings, taken: Iterable[str]) -> None:
    """Raise KubedagError if the name is reserved, or shares its short ID with one in `taken`."""
    check_namespace(name)
    if name == settings.namespace:
        raise KubedagError(f'"{name}" is where kubedag itself runs. Choose another name.')
    if name == DEFAULT_NAMESPACE:
        return
    for other in [DEFAULT_NAMESPACE, *taken]:
        if other != name and namespace_short_id(other) == namespace_short_id(name):
            raise KubedagError(
                f'"{name}" would share its storage folder with the namespace "{other}", because '
                "their short IDs collide. Choose another name."
            )


def was_name_refused(namespace: Namespace) -> bool:
    ready = namespace.status.condition("Ready")
    return ready is not None and ready.reason == INVALID_NAME


def older_namespaces(namespace: Namespace, others: Iterable[Namespace]) -> list[str]:
    """Return the names that would win a collision of short IDs with this Namespace."""
    own_rank = _rank(namespace)
    return [other.name for other in others if _rank(other) < own_rank]


def _rank(namespace: Namespace) -> tuple[bool, datetime, str]:
    """Sort a Namespace whose name was accepted first, and otherwise the older one."""
    was_checked = namespace.status.condition("Ready") is not None
    was_accepted = was_checked and not was_name_refused(namespace)
    return (not was_accepted, namespace.metadata.creation_timestamp, namespace.name)
