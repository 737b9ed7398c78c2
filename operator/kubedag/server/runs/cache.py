"""The server's cache of DAGRuns. Of a run that the store has, it keeps a few fields."""

import sys
from collections import defaultdict
from typing import NamedTuple

from kubedag.cluster import kinds
from kubedag.cluster.informer import Informer
from kubedag.cluster.keys import ObjectKey
from kubedag.resources.base import Manifest
from kubedag.resources.dagrun import DAGRun
from kubedag.store.summary import run_folder

_UNCACHED_STATUS_FIELDS = ("steps", "outputs")


class RunIdentity(NamedTuple):
    """Ties a DAGRun to its place in the store, and tells whether the summary there is current."""

    uid: str
    dag: str
    folder: str
    attempt: int
    phase: str

    @classmethod
    def of(cls, run: "DAGRun | RunIdentity") -> "RunIdentity":
        if not isinstance(run, DAGRun):
            return run
        dag = sys.intern(run.spec.dag)
        phase = sys.intern(run.status.phase or "")
        return cls(run.metadata.uid, dag, run_folder(run), run.status.attempt, phase)


CachedRun = DAGRun | RunIdentity


class RunCache(Informer[CachedRun]):
    """Holds a DAGRun whole until `shrink` is called, or only its identity if it comes settled."""

    def __init__(self) -> None:
        super().__init__(kinds.RUNS, self._parse_run)
        self._whole: dict[str, dict[str, DAGRun]] = defaultdict(dict)
        self.add_handler(self._on_change)

    def get_whole(self, namespace: str, name: str) -> DAGRun | None:
        """Return a run that has not settled, or has only just."""
        return self._whole.get(namespace, {}).get(name)

    def list_whole_in(self, namespace: str) -> list[DAGRun]:
        return list(self._whole.get(namespace, {}).values())

    def get_identity(self, namespace: str, name: str) -> RunIdentity | None:
        run = self.get(namespace, name)
        return RunIdentity.of(run) if run else None

    def shrink(self, run: DAGRun) -> None:
        """Keep only the identity of a settled run, unless it has changed since."""
        if self.get_whole(run.namespace, run.name) is run:
            del self._whole[run.namespace][run.name]
            self.replace_value(ObjectKey(run.namespace, run.name), RunIdentity.of(run))

    def _parse_run(self, manifest: Manifest) -> CachedRun:
        run = parse_without_details(manifest)
        if run.is_settled and not self.get_whole(run.namespace, run.name):
            return RunIdentity.of(run)
        return run

    def _on_change(self, key: ObjectKey, _old: CachedRun | None, new: CachedRun | None) -> None:
        if isinstance(new, DAGRun):
            self._whole[key.namespace][key.name] = new
        else:
            self._whole[key.namespace].pop(key.name, None)


def parse_without_details(manifest: Manifest) -> DAGRun:
    """Parse a DAGRun without the large parts of its status, which no summary needs."""
    status = manifest.get("status", {})
    status = {key: value for key, value in status.items() if key not in _UNCACHED_STATUS_FIELDS}
    return DAGRun.for_cache(manifest | {"status": status})
