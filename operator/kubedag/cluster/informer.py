"""An in-memory cache of the objects of one kind, which tells its handlers of each change.

The cache is fed by a watch, and by the answers to its owner's writes. Resource versions decide
which of two copies is newer, so a decision never misses the write that came just before it.
"""

import logging
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

from pydantic import ValidationError

from kubedag.cluster.client import KubernetesClient
from kubedag.cluster.errors import ApiError
from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.kinds import Kind
from kubedag.resources.base import NAMESPACE_LABEL, Manifest
from kubedag_runner.clock import Clock

T = TypeVar("T")

ChangeHandler = Callable[[ObjectKey, T | None, T | None], None]
"""Takes a key, the old object and the new one. None stands for an object that does not exist."""

_MAX_TOMBSTONES = 10_000
_LAST_VERSION = 2**64
_WATCH_RETRY_SECONDS = 1
_log = logging.getLogger(__name__)


class _Identity(NamedTuple):
    key: ObjectKey
    uid: str
    version: int


@dataclass(frozen=True, slots=True)
class _Entry(Generic[T]):
    uid: str
    version: int
    value: T


class Informer(Generic[T]):
    """The objects of one kind, parsed and grouped by the namespace that they belong to."""

    def __init__(
        self,
        kind: Kind,
        parse: Callable[[Manifest], T],
        label_selector: str = "",
        field_selector: str = "",
    ) -> None:
        self.kind = kind
        self.label_selector = label_selector
        self.field_selector = field_selector
        self._parse = parse
        self._handlers: list[ChangeHandler[T]] = []
        self._by_namespace: dict[str, dict[str, _Entry[T]]] = defaultdict(dict)
        # The last version of each deleted UID, so that a late answer cannot bring the object back.
        self._tombstones: OrderedDict[str, int] = OrderedDict()
        self._listed_version = 0

    def add_handler(self, handler: ChangeHandler[T]) -> None:
        """Call `handler` after each change, whether a watch, a list or a write showed it."""
        self._handlers.append(handler)

    def get(self, namespace: str, name: str) -> T | None:
        entry = self._by_namespace.get(namespace, {}).get(name)
        return entry.value if entry else None

    def list_in(self, namespace: str) -> list[T]:
        return [entry.value for entry in self._by_namespace.get(namespace, {}).values()]

    def list_all(self) -> list[T]:
        return [value for namespace in self._by_namespace for value in self.list_in(namespace)]

    def was_deleted(self, uid: str) -> bool:
        """Whether an object with this UID was deleted a short while ago."""
        return uid in self._tombstones

    def has_seen(self, manifest: Manifest) -> bool:
        """Whether the cache has seen this version of an object, a newer one, or its deletion."""
        key, uid, version = _identify(manifest)
        cached = self._by_namespace.get(key.namespace, {}).get(key.name)
        return version <= max(cached.version if cached else 0, self._tombstones.get(uid, 0))

    def apply(self, event: Mapping[str, Any]) -> None:
        """Update the cache from one event of a watch."""
        if event["type"] == "DELETED":
            self.remove(event["object"])
        elif event["type"] != "BOOKMARK":
            self.update(event["object"])

    def update(self, manifest: Manifest) -> None:
        """Store an object, unless the cache has seen a newer version or its deletion."""
        if self.has_seen(manifest):
            return
        key, uid, version = _identify(manifest)
        old = self._by_namespace[key.namespace].get(key.name)
        try:
            value = self._parse(manifest)
        except ValidationError as error:
            _log.error("%s %s cannot be read, and is ignored: %s", self.kind.name, key, error)
            return
        self._by_namespace[key.namespace][key.name] = _Entry(uid, version, value)
        self._notify(key, old.value if old else None, value)

    def remove(self, manifest: Manifest) -> None:
        """Drop an object that is deleted, or has left the selector. A newer version stays."""
        key, uid, version = _identify(manifest)
        self._tombstones[uid] = max(version, self._tombstones.get(uid, 0))
        if len(self._tombstones) > _MAX_TOMBSTONES:
            self._tombstones.popitem(last=False)
        cached = self._by_namespace[key.namespace].get(key.name)
        if cached and cached.uid == uid and cached.version <= version:
            self._drop(key)

    def remove_for_good(self, manifest: Manifest) -> None:
        """Drop an object that the caller has just deleted, with any version that is on its way."""
        metadata = manifest["metadata"] | {"resourceVersion": _LAST_VERSION}
        self.remove(manifest | {"metadata": metadata})

    def replace_value(self, key: ObjectKey, value: T) -> None:
        """Hold another form of the same version of an object. No handler is called."""
        entries = self._by_namespace[key.namespace]
        entries[key.name] = replace(entries[key.name], value=value)

    def all_keys(self) -> list[ObjectKey]:
        return [
            ObjectKey(namespace, name)
            for namespace, entries in self._by_namespace.items()
            for name in entries
        ]

    async def relist(self, cluster: KubernetesClient) -> None:
        """List every object. This also finds those that were deleted between two watches."""
        listed_uids = set()
        version = 0
        async for page in cluster.list_pages(
            self.kind, labels=self.label_selector, fields=self.field_selector
        ):
            version = int(page["metadata"]["resourceVersion"])
            for manifest in page["items"] or []:
                listed_uids.add(manifest["metadata"]["uid"])
                self.update(manifest)
        self.keep_only(listed_uids, as_of=version)
        self._listed_version = version

    def keep_only(self, uids: set[str], as_of: int) -> None:
        """Drop the objects that a list at version `as_of` lacks, unless they are newer than it."""
        for key in self.all_keys():
            entry = self._by_namespace[key.namespace][key.name]
            if entry.uid not in uids and entry.version <= as_of:
                self._drop(key)

    async def watch(self, cluster: KubernetesClient, clock: Clock) -> None:
        """Keep the cache current for ever, starting where the last `relist` ended.

        An unreachable API server is retried here. Any other error ends the watch, so run it under
        a Supervisor. The restarted watch lists again.
        """
        version = self._take_listed_version()
        while True:
            try:
                if not version:
                    await self.relist(cluster)
                    version = self._take_listed_version()
                events = cluster.watch(self.kind, version, self.label_selector, self.field_selector)
                async for event in events:
                    version = int(event["object"]["metadata"]["resourceVersion"])
                    self.apply(event)
            except ApiError as error:
                _log.warning("The watch of %s broke: %s", self.kind.plural, error)
                is_version_expired = error.code == 410
                if is_version_expired:
                    version = 0
                await clock.sleep(_WATCH_RETRY_SECONDS)

    def _take_listed_version(self) -> int:
        version = self._listed_version
        self._listed_version = 0
        return version

    def _drop(self, key: ObjectKey) -> None:
        entry = self._by_namespace[key.namespace].pop(key.name)
        self._notify(key, entry.value, None)

    def _notify(self, key: ObjectKey, old: T | None, new: T | None) -> None:
        for handler in self._handlers:
            handler(key, old, new)


def _identify(manifest: Manifest) -> _Identity:
    metadata = manifest["metadata"]
    namespace = metadata.get("namespace", "")
    is_rbac = "roleRef" in manifest or "rules" in manifest
    if is_rbac and not namespace:
        # A ClusterRole or its binding has no namespace of its own, but is made for one.
        namespace = metadata.get("labels", {}).get(NAMESPACE_LABEL, "")
    key = ObjectKey(namespace, metadata["name"])
    return _Identity(key, metadata["uid"], int(metadata["resourceVersion"]))
