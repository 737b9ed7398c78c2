"""The key by which informers and work queues refer to an object."""

from typing import NamedTuple


class ObjectKey(NamedTuple):
    """An object's namespace and name. A cluster-scoped object has an empty namespace."""

    namespace: str
    name: str = ""

    def __str__(self) -> str:
        return "/".join(part for part in self if part)
