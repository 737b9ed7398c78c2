"""The operator's copy of the cluster.

It is fed by watches and by the answers to the operator's own writes. Resource versions decide
which is newer, so a decision never misses the write that came just before it.
"""

import logging
from collections import OrderedDict, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from pydantic import ValidationError

from kubedag.cluster import kinds
from kubedag.cluster.kinds import Kind
from kubedag.resources.base import MANAGED_BY, NAMESPACE_LABEL, RUN_LABEL, Manifest
from kubedag.resources.dag import DAG
from kubedag.resources.dagrun import RUNNER_FIELDS, DAGRun
from kubedag.resources.namespace import Namespace
from kubedag.resources.pod import Pod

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

    def keep_only(self, uids: set[str], as_of: int) -> None:
        """After a full listing. Kopf reports no deletion that happened between two watches."""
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


def _run(manifest: Manifest) -> DAGRun:
    """What a step writes in its status cannot make its run unreadable."""
    try:
        return DAGRun.model_validate(manifest)
    except ValidationError:
        status = {k: v for k, v in manifest.get("status", {}).items() if k not in RUNNER_FIELDS}
        return DAGRun.model_validate(manifest | {"status": status})


def _dag(manifest: Manifest) -> DAG:
    # The annotation of a client-side apply holds a second copy of the spec.
    return DAG.model_validate(manifest | {"metadata": manifest["metadata"] | {"annotations": {}}})


def _as_is(manifest: Manifest) -> Manifest:
    return manifest | {"metadata": manifest["metadata"] | {"managedFields": None}}


class World:
    def __init__(self) -> None:
        self.namespaces = Table(kinds.NAMESPACES, Namespace.model_validate)
        self.core_namespaces = Table(kinds.CORE_NAMESPACES, _as_is)
        self.dags = Table(kinds.DAGS, _dag)
        self.runs = Table(kinds.RUNS, _run)
        self.pods = Table(kinds.PODS, Pod.from_manifest, labels=RUN_LABEL)
        ours = ",".join([*(f"{key}={value}" for key, value in MANAGED_BY.items()), NAMESPACE_LABEL])
        self.access = {name: Table(kind, _as_is, ours) for name, kind in kinds.ACCESS.items()}

    def tables(self) -> list[Table[Any]]:
        own: list[Table[Any]] = [self.namespaces, self.dags, self.runs]
        return [*own, self.core_namespaces, self.pods, *self.access.values()]
