"""Deletes what the store holds for a Namespace that is gone."""

from kubedag.store.objects import ObjectStore
from kubedag_runner.names import namespace_short_id


def migration_marker_key(namespace: str) -> str:
    """Return the key of the empty object which says that a migration from Dagu has finished."""
    return f"{namespace_short_id(namespace)}/migrated"


async def delete_namespace_data(objects: ObjectStore, namespace: str) -> None:
    """Delete a namespace's sync state, conversations and migration marker.

    The next Namespace of this name then starts afresh. The audit log stays until it expires.
    """
    for folder in ("gitsync", "conversations"):
        await objects.delete_folder(f"{namespace_short_id(namespace)}/{folder}")
    await objects.delete(migration_marker_key(namespace))
