"""A copy of the objects of one kind.

It is fed by watches and by the answers to its owner's writes. Resource versions decide which is
newer, so a decision never misses the write that came just before it.
"""

import asyncio
import logging
from collections import OrderedDict, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from pydantic import ValidationError

from kubedag.cluster.client import ApiError, Cluster
from kubedag.cluster.kinds import Kind
from kubedag.resources.base import NAMESPACE_LABEL, Manifest

T = TypeVar("T")

_TOMBSTONES = 10_000
_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class _Entry(Generic[T]):
    uid: str
    version: int
    value: T


class Table(Generic[T]):
    """The objects of one kind, grouped by the namespace that they belong to."""

    def __init__(self, kind: Kind, parse: Callable[[Manifest], T], labels: str = "") -> None:
        self.kind, self.labels, self._parse = kind, labels, parse
        self.on_change: Callable[[str, str, T | None, T | None], None] = lambda *_: None
        self._groups: dict[str, dict[str, _Entry[T]]] = defaultdict(dict)
        self._deleted: OrderedDict[str, int] = OrderedDict()

    def get(self, namespace: str, name: str) -> T | None:
        entry = self._groups.get(namespace, {}).get(name)
        return entry.value if entry else None

    def within(self, namespace: str) -> list[T]:
        return [entry.value for entry in self._groups.get(namespace, {}).values()]

    def put(self, manifest: Manifest) -> None:
        group, name, uid, version = _identity(manifest)
        old = self._groups[group].get(name)
        if version <= max(old.version if old else 0, self._deleted.get(uid, 0)):
            return
        try:
            value = self._parse(manifest)
        except ValidationError as error:
            _log.error(
                "%s %s/%s cannot be read, and is ignored: %s", self.kind.name, group, name, error
            )
            return
        self._groups[group][name] = _Entry(uid, version, value)
        self.on_change(group, name, old.value if old else None, value)

    def remove(self, manifest: Manifest) -> None:
        group, name, uid, version = _identity(manifest)
        self._deleted[uid] = version
        if len(self._deleted) > _TOMBSTONES:
            self._deleted.popitem(last=False)
        if (old := self._groups[group].get(name)) and old.uid == uid:
            self._drop(group, name)

    def replay(self) -> None:
        """Tells of each object as if it had just come."""
        for group, entries in self._groups.items():
            for name, entry in entries.items():
                self.on_change(group, name, None, entry.value)

    def has_lost(self, uid: str) -> bool:
        """Whether such an object was deleted a short while ago."""
        return uid in self._deleted

    def namespaces(self) -> list[str]:
        return [group for group, entries in self._groups.items() if entries]

    async def relist(self, cluster: Cluster) -> int:
        """Also finds what was deleted between two watches. Returns the listing's version."""
        uids, as_of = set(), 0
        async for page in cluster.pages(self.kind, labels=self.labels):
            as_of = int(page["metadata"]["resourceVersion"])
            for manifest in page["items"] or []:
                uids.add(manifest["metadata"]["uid"])
                self.put(manifest)
        self.keep_only(uids, as_of)
        return as_of

    async def follow(self, cluster: Cluster, version: int) -> None:
        """For ever, from a listing's version on."""
        while True:
            try:
                version = version or await self.relist(cluster)
                async for change, manifest in cluster.changes(self.kind, version):
                    version = int(manifest["metadata"]["resourceVersion"])
                    if change != "BOOKMARK":
                        (self.remove if change == "DELETED" else self.put)(manifest)
            except ApiError as error:
                _log.warning("The watch of %s broke: %s", self.kind.plural, error)
                version = 0 if error.code == 410 else version
                await asyncio.sleep(1)

    def keep_only(self, uids: set[str], as_of: int) -> None:
        for group, entries in list(self._groups.items()):
            for name in [n for n, e in entries.items() if e.uid not in uids and e.version <= as_of]:
                self._drop(group, name)

    def _drop(self, group: str, name: str) -> None:
        self.on_change(group, name, self._groups[group].pop(name).value, None)


def _identity(manifest: Manifest) -> tuple[str, str, str, int]:
    metadata = manifest["metadata"]
    # A ClusterRole has no namespace of its own, but is made for one.
    is_rbac = "roleRef" in manifest or "rules" in manifest
    owner = metadata.get("labels", {}).get(NAMESPACE_LABEL, "") if is_rbac else ""
    group = metadata.get("namespace") or owner
    return group, metadata["name"], metadata["uid"], int(metadata["resourceVersion"])
