"""Turns a document as it was written into the data that the model takes."""

from collections.abc import Callable, Iterator, Set
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import Any

from kubedag_runner.values.references import variables_in
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow import graph, spellings, unsupported
from kubedag_runner.workflow.problems import FieldPath, Invalid, Problem, describe
from kubedag_runner.workflow.spellings import Raw


@dataclass(slots=True)
class Translation:
    documents: Set[str]
    """The names of the file's other documents."""
    sorted_keys: bool
    """Whether the data has been through Kubernetes, which sorts the keys of every mapping."""
    expand: Callable[[Raw], Raw] = lambda step: step
    """Replaces a custom action by its step. It raises Invalid."""
    problems: list[Problem] = field(default_factory=list)
    _origins: dict[FieldPath, FieldPath] = field(default_factory=dict)
    _variables: set[str] = field(default_factory=set)
    _old_style: bool = False

    def origin(self, path: FieldPath) -> FieldPath:
        """Where a field was written. Steps move when nested lists are flattened."""
        for length in range(len(path), 1, -1):
            if path[:length] in self._origins:
                return (
                    *self.origin(path[: length - 1]),
                    *self._origins[path[:length]],
                    *path[length:],
                )
        return path

    def dag(self, raw: Raw) -> Raw:
        dag = spellings.modern_dag(raw)
        self._refuse(dag, unsupported.DAG_FIELDS, ())
        if as_text(dag.get("type")) in unsupported.DAG_TYPES:
            self._report(("type",), unsupported.refusal(f'"type: {dag.pop("type")}"'))
        self._refuse_secrets(dag)
        groups = self._groups(dag["steps"], ("steps",)) if "steps" in dag else []
        steps = [step for group in groups for step in group]
        self._old_style = spellings.is_old_style(steps, self.documents)
        declared = [
            *spellings.pairs_in(dag.get("env", [])),
            *spellings.pairs_in(dag.get("params", [])),
        ]
        self._variables = {name for name, _ in declared if name}
        self._variables |= {as_text(step["output"]) for step in steps if "output" in step}
        dag = self._values(dag)
        if self._old_style and not any("depends" in s or graph.routes_of(s) for s in steps):
            dag.setdefault("type", "chain")
        if "steps" in dag:
            dag["steps"] = self._steps(groups, ("steps",), dag.get("type") == "chain", frozenset())
        if isinstance(dag.get("defaults"), dict):
            dag["defaults"] = self._values(spellings.respell_step(dag["defaults"]))
            self._refuse(dag["defaults"], unsupported.STEP_FIELDS, ("defaults",))
        if isinstance(handlers := dag.get("handler_on"), dict):
            self._refuse(handlers, unsupported.HANDLERS, ("handler_on",))
            for event, handler in handlers.items():
                step = {"name": f"on_{event}"} | spellings.respell_step(handler)
                handlers[event] = self._step(step, ("handler_on", event), frozenset())
        return dag

    def _report(self, path: FieldPath, message: str) -> None:
        self.problems.append(Problem(path, message))

    def _refuse(self, raw: Raw, names: Set[str], path: FieldPath) -> None:
        for name in [name for name in raw if name in names]:
            # `mail_on_error: false` and `mail_on: {failure: false}` ask for nothing.
            value = raw.pop(name)
            if any(value.values()) if isinstance(value, dict) else value:
                self._report((*path, name), unsupported.refusal(f'"{name}"'))

    def _refuse_secrets(self, dag: Raw) -> None:
        secrets = dag.get("secrets")
        before = len(self.problems)
        for index, secret in enumerate(secrets if isinstance(secrets, list) else []):
            provider = as_text(secret.get("provider")) if isinstance(secret, dict) else ""
            if provider in unsupported.SECRET_PROVIDERS:
                self._report(("secrets", index), unsupported.refusal(f'The provider "{provider}"'))
            elif isinstance(secret, dict) and "ref" in secret:
                self._report(("secrets", index), unsupported.refusal('A secret\'s "ref"'))
        if len(self.problems) > before:
            del dag["secrets"]

    def _values(self, raw: Raw) -> Raw:
        if self.sorted_keys and "env" in raw:
            entries = raw["env"] if isinstance(raw["env"], list) else [raw["env"]]
            if isinstance(raw["env"], dict | list):
                is_map = isinstance(raw["env"], dict)
                raw = raw | {
                    "env": [e for item in entries for e in in_dependency_order(item, is_map)]
                }
        return spellings.run_backticks(raw) if self._old_style else raw

    def _groups(self, value: Any, path: FieldPath) -> list[list[Raw]]:
        """The steps in order. A nested list is a group that runs side by side in a chain."""
        if not isinstance(value, list) or not value:
            found = "" if value == [] else f", not {describe(value)}"
            self._report(path, f'must be a non-empty sequence{found}. Begin each step with "- ".')
            return []
        groups, count = [], 0
        for index, entry in enumerate(value):
            members = entry if isinstance(entry, list) else [entry]
            groups.append([spellings.respell_step(member) for member in members])
            for position in range(len(members)):
                written = (index, position) if isinstance(entry, list) else (index,)
                if written != (count,):
                    self._origins[(*path, count)] = written
                count += 1
        if count > graph.MAX_STEPS:
            self._report(path, f"has {count:,} steps, and the limit is {graph.MAX_STEPS:,}.")
            return []
        return [group for group in groups if group]

    def _steps(
        self, groups: list[list[Raw]], path: FieldPath, is_chain: bool, outer: Set[str]
    ) -> list[Raw]:
        steps = [step for group in groups for step in group]
        graph.name_steps(steps)
        self.problems += [problem.under(*path) for problem in graph.follow_routes(steps, is_chain)]
        if is_chain:
            for index, step in enumerate(steps):
                if "depends" in step:
                    message = "the depends field is not allowed in a chain. Use `type: graph`."
                    self._report((*path, index, "depends"), message)
            for earlier, group in zip([[], *groups], groups, strict=False):
                for step in group:
                    step["depends"] = [as_text(other["name"]) for other in earlier]
        self.problems += [problem.under(*path) for problem in graph.link(steps, outer)]
        names = {as_text(step[key]) for step in steps for key in ("name", "id") if key in step}
        return [self._step(step, (*path, i), names) for i, step in enumerate(steps)]

    def _step(self, step: Raw, path: FieldPath, outer: Set[str]) -> Raw:
        try:
            step = self.expand(step)
            self._refuse(step, unsupported.STEP_FIELDS, path)
            step = spellings.modern_step(self._values(step), self.documents, self._variables)
        except (ValueError, Invalid) as error:
            problems = error.problems if isinstance(error, Invalid) else [Problem((), str(error))]
            self.problems += [problem.under(*path) for problem in problems]
            return {"name": step["name"], "action": "noop"}
        if isinstance(loop := step.get("foreach"), dict) and "steps" in loop:
            inner = (*path, "foreach", "steps")
            loop["steps"] = self._steps(self._groups(loop["steps"], inner), inner, False, outer)
        return step


def in_dependency_order(item: Any, is_whole_map: bool) -> Iterator[Any]:
    """One mapping's variables, each after those that it reads."""
    is_entry = isinstance(item, dict) and set(item) in ({"name", "value"}, {"name", "eval"})
    if not isinstance(item, dict) or (is_entry and not is_whole_map):
        yield item
        return
    reads = {
        name: [read for read, _ in variables_in(as_text(value)) if read in item and read != name]
        for name, value in item.items()
    }
    try:
        order = list(TopologicalSorter(reads).static_order())
    except CycleError:
        order = list(item)
    yield from ({name: item[name]} for name in order)
