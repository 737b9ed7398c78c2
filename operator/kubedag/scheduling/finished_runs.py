"""Indexes the finished DAGRuns by DAG and by age, so that no decision has to scan them."""

from bisect import bisect_left, insort
from collections import Counter
from datetime import datetime

from kubedag.resources.finished_run import FinishedRun

DAGKey = tuple[str, str]
"""A namespace and the name of a DAG."""


class FinishedRunsOfDAG:
    """One DAG's finished runs, without those in which another run called it as a sub-DAG."""

    def __init__(self) -> None:
        self.generated: list[FinishedRun] = []
        """The runs that kubedag may delete, oldest first."""
        self._with_fixed_names: list[FinishedRun] = []
        self._names: set[str] = set()
        self.size = 0
        """How many DAGRuns these are, with the sub-DAG runs that they called."""

    def __contains__(self, name: str) -> bool:
        return name in self._names

    def __bool__(self) -> bool:
        return bool(self._names)

    @property
    def newest(self) -> FinishedRun | None:
        candidates = [*self.generated[-1:], *self._with_fixed_names[-1:]]
        return max(candidates, key=_age_order, default=None)

    def find_unscheduled_success(self, since: datetime) -> FinishedRun | None:
        """Return a run that no slot started, and that has succeeded since this time."""
        for runs in (self._with_fixed_names, self.generated):
            for run in reversed(runs):
                if run.finished_at < since:
                    break
                if run.has_succeeded and not run.slot:
                    return run
        return None

    def add(self, run: FinishedRun) -> None:
        insort(self._list_for(run), run, key=_age_order)
        self._names.add(run.name)

    def remove(self, run: FinishedRun) -> None:
        runs = self._list_for(run)
        del runs[bisect_left(runs, _age_order(run), key=_age_order)]
        self._names.remove(run.name)

    def _list_for(self, run: FinishedRun) -> list[FinishedRun]:
        return self.generated if run.is_generated else self._with_fixed_names


class FinishedRunIndex:
    """All finished runs of the cluster. `replace` keeps it equal to their informer."""

    def __init__(self) -> None:
        self.by_dag: dict[DAGKey, FinishedRunsOfDAG] = {}
        self.waiting_for_store: dict[str, FinishedRun] = {}
        """By UID, the runs whose pods live on only to upload their logs."""
        self.count_by_namespace: Counter[str] = Counter()
        self._sub_dag_counts: Counter[str] = Counter()
        self._top_level_runs: dict[str, FinishedRun] = {}

    def of_dag(self, namespace: str, name: str) -> FinishedRunsOfDAG:
        return self.by_dag.get((namespace, name)) or FinishedRunsOfDAG()

    def size_of(self, run: FinishedRun) -> int:
        """Return how many DAGRuns go when this one is deleted."""
        return 1 + self._sub_dag_counts[_family_key(run)]

    def replace(self, old: FinishedRun | None, new: FinishedRun | None) -> None:
        if old:
            self.waiting_for_store.pop(old.uid, None)
            self._count(old, -1)
        if new:
            if new.is_waiting_for_store:
                self.waiting_for_store[new.uid] = new
            self._count(new, 1)

    def _count(self, run: FinishedRun, change: int) -> None:
        self.count_by_namespace[run.namespace] += change
        family = _family_key(run)
        if run.is_sub_dag:
            self._count_sub_dag_run(family, change)
            return
        key = (run.namespace, run.dag)
        runs = self.by_dag.setdefault(key, FinishedRunsOfDAG())
        if change > 0:
            runs.add(run)
            # Two runs that share a family by chance do not both count its sub-DAG runs.
            is_owner = self._top_level_runs.setdefault(family, run) is run
        else:
            runs.remove(run)
            is_owner = self._top_level_runs.get(family) is run
            if is_owner:
                del self._top_level_runs[family]
        runs.size += change * (self.size_of(run) if is_owner else 1)
        if not runs:
            del self.by_dag[key]

    def _count_sub_dag_run(self, family: str, change: int) -> None:
        self._sub_dag_counts[family] += change
        if not self._sub_dag_counts[family]:
            del self._sub_dag_counts[family]
        caller = self._top_level_runs.get(family)
        if caller:
            self.by_dag[caller.namespace, caller.dag].size += change


def _family_key(run: FinishedRun) -> str:
    return f"{run.family}/{run.namespace}"


def _age_order(run: FinishedRun) -> tuple[datetime, int, str]:
    """Of two runs that finished in one second, the later in line is the newer."""
    return run.finished_at, run.ticket, run.name
