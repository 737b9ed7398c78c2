"""Translates a document, as it was written, into the data that the `Workflow` model takes."""

from collections.abc import Callable, Iterator, Set
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

from kubedag_runner.values.references import find_variable_references
from kubedag_runner.values.text import as_list, as_text
from kubedag_runner.workflow import graph, spellings, unsupported
from kubedag_runner.workflow.fields import is_variable_entry
from kubedag_runner.workflow.problems import (
    FieldPath,
    InvalidWorkflowError,
    Problem,
    describe_value,
)
from kubedag_runner.workflow.spellings import RawMapping

_StepGroup = list[RawMapping]
"""One entry of `steps`: a single step, or a nested list that runs in parallel within a chain."""


class Translator:
    """Translates one document, collects its problems, and remembers where each step was written."""

    def __init__(
        self,
        document_names: Set[str],
        has_sorted_keys: bool,
        expand_custom_action: Callable[[RawMapping], RawMapping],
    ) -> None:
        """Prepare to translate one document.

        `document_names` are the names of the file's other documents. `has_sorted_keys` says that
        the data has been through Kubernetes, which sorts the keys of every mapping.
        `expand_custom_action` replaces a custom action with its step, or raises its problems.
        """
        self.problems: list[Problem] = []
        self._document_names = document_names
        self._has_sorted_keys = has_sorted_keys
        self._expand_custom_action = expand_custom_action
        self._written_indexes: dict[FieldPath, FieldPath] = {}
        self._variables: set[str] = set()
        self._is_legacy_style = False

    def translate(self, raw: RawMapping) -> RawMapping:
        """Return the document in the current spelling, with its steps named and linked."""
        dag = spellings.normalize_dag_keys(raw)
        self._reject_unsupported_fields(dag, unsupported.DAG_FIELDS, ())
        self._reject_unsupported_type(dag)
        self._reject_unsupported_secrets(dag)

        groups = self._read_step_groups(dag["steps"], ("steps",)) if "steps" in dag else []
        steps = _flatten(groups)
        self._is_legacy_style = spellings.is_legacy_style(steps, self._document_names)
        self._variables = _list_declared_variables(dag, steps)
        dag = self._translate_declarations(dag)
        if self._is_legacy_style and not _has_explicit_order(steps):
            dag.setdefault("type", "chain")

        if "steps" in dag:
            is_chain = dag.get("type") == "chain"
            dag["steps"] = self._translate_steps(groups, ("steps",), is_chain, frozenset())
        if isinstance(dag.get("defaults"), dict):
            dag["defaults"] = self._translate_defaults(dag["defaults"])
        if isinstance(dag.get("handler_on"), dict):
            self._translate_handlers(dag["handler_on"])
        return dag

    def to_written_path(self, path: FieldPath) -> FieldPath:
        """Map a path in the translated data to the path at which the author wrote the field.

        The two differ because steps move when nested lists are flattened.
        """
        for length in range(len(path), 1, -1):
            step_path = path[:length]
            if step_path in self._written_indexes:
                list_path = self.to_written_path(step_path[:-1])
                return (*list_path, *self._written_indexes[step_path], *path[length:])
        return path

    def _report(self, path: FieldPath, message: str) -> None:
        self.problems.append(Problem(path, message))

    def _report_unsupported(self, path: FieldPath, feature: str) -> None:
        self._report(path, unsupported.refusal_message(feature))

    def _reject_unsupported_fields(self, raw: RawMapping, names: Set[str], path: FieldPath) -> None:
        """Remove the named fields, and report each one that asks for something."""
        present = [name for name in raw if name in names]
        for name in present:
            value = raw.pop(name)
            # `false`, or a mapping with only false values, asks for nothing.
            is_used = any(value.values()) if isinstance(value, dict) else bool(value)
            if is_used:
                self._report_unsupported((*path, name), f'"{name}"')

    def _reject_unsupported_type(self, dag: RawMapping) -> None:
        if as_text(dag.get("type")) in unsupported.DAG_TYPES:
            dag_type = dag.pop("type")
            self._report_unsupported(("type",), f'"type: {dag_type}"')

    def _reject_unsupported_secrets(self, dag: RawMapping) -> None:
        secrets = dag.get("secrets")
        if not isinstance(secrets, list):
            return
        problems_before = len(self.problems)
        for index, secret in enumerate(secrets):
            if not isinstance(secret, dict):
                continue
            provider = as_text(secret.get("provider"))
            if provider in unsupported.SECRET_PROVIDERS:
                self._report_unsupported(("secrets", index), f'The provider "{provider}"')
            elif "ref" in secret:
                self._report_unsupported(("secrets", index), 'A secret\'s "ref"')
        if len(self.problems) > problems_before:
            # Otherwise the model would report the same secrets again.
            del dag["secrets"]

    def _translate_declarations(self, raw: RawMapping) -> RawMapping:
        """Restore the order of `env` that Kubernetes lost, and translate legacy backticks."""
        env = raw.get("env")
        if self._has_sorted_keys and isinstance(env, dict | list):
            raw = raw | {"env": sort_env_by_dependency(env)}
        if self._is_legacy_style:
            raw = spellings.convert_backticks_to_eval(raw)
        return raw

    def _translate_defaults(self, raw: RawMapping) -> RawMapping:
        defaults = self._translate_declarations(spellings.normalize_step_keys(raw))
        self._reject_unsupported_fields(defaults, unsupported.STEP_FIELDS, ("defaults",))
        return defaults

    def _translate_handlers(self, handlers: RawMapping) -> None:
        self._reject_unsupported_fields(handlers, unsupported.HANDLERS, ("handler_on",))
        for event, handler in handlers.items():
            step = {"name": f"on_{event}"} | spellings.normalize_step_keys(handler)
            handlers[event] = self._translate_step(step, ("handler_on", event), frozenset())

    def _read_step_groups(self, entries: Any, path: FieldPath) -> list[_StepGroup]:
        """Return the entries of `steps` in order, and record where flattening moves each step."""
        if not isinstance(entries, list) or not entries:
            actual = "" if entries == [] else f", not {describe_value(entries)}"
            self._report(path, f'must be a non-empty sequence{actual}. Begin each step with "- ".')
            return []
        groups = []
        step_count = 0
        for index, entry in enumerate(entries):
            group = [spellings.normalize_step_keys(step) for step in as_list(entry)]
            for position in range(len(group)):
                written_index = (index, position) if isinstance(entry, list) else (index,)
                if written_index != (step_count,):
                    self._written_indexes[(*path, step_count)] = written_index
                step_count += 1
            if group:
                groups.append(group)
        if step_count > graph.MAX_STEPS:
            self._report(path, f"has {step_count:,} steps, and the limit is {graph.MAX_STEPS:,}.")
            return []
        return groups

    def _translate_steps(
        self, groups: list[_StepGroup], path: FieldPath, is_chain: bool, outer_names: Set[str]
    ) -> list[RawMapping]:
        steps = _flatten(groups)
        aliases = graph.index_by_dagu_name(steps)
        graph.name_steps(steps)
        for problem in graph.add_router_dependencies(steps, is_chain):
            self.problems.append(problem.nested_under(*path))
        if is_chain:
            self._link_chain(groups, path)
        for problem in graph.resolve_dependencies(steps, outer_names, aliases):
            self.problems.append(problem.nested_under(*path))
        names = graph.index_steps(steps).keys()
        return [
            self._translate_step(step, (*path, index), names) for index, step in enumerate(steps)
        ]

    def _link_chain(self, groups: list[_StepGroup], path: FieldPath) -> None:
        """Make each step of a chain depend on every step of the group before its own."""
        for index, step in enumerate(_flatten(groups)):
            if "depends" in step:
                message = "the depends field is not allowed in a chain. Use `type: graph`."
                self._report((*path, index, "depends"), message)
        for previous_group, group in pairwise([[], *groups]):
            for step in group:
                step["depends"] = [as_text(previous["name"]) for previous in previous_group]

    def _translate_step(
        self, step: RawMapping, path: FieldPath, outer_names: Set[str]
    ) -> RawMapping:
        try:
            step = self._expand_custom_action(step)
            self._reject_unsupported_fields(step, unsupported.STEP_FIELDS, path)
            declared = self._translate_declarations(step)
            step = spellings.modernize_step(declared, self._document_names, self._variables)
        except (ValueError, InvalidWorkflowError) as error:
            problems = (
                error.problems
                if isinstance(error, InvalidWorkflowError)
                else [Problem((), str(error))]
            )
            self.problems += [problem.nested_under(*path) for problem in problems]
            # A valid placeholder lets the rest of the document be checked.
            return {"name": step["name"], "action": "noop"}
        foreach = step.get("foreach")
        if isinstance(foreach, dict) and "steps" in foreach:
            body_path = (*path, "foreach", "steps")
            groups = self._read_step_groups(foreach["steps"], body_path)
            foreach["steps"] = self._translate_steps(
                groups, body_path, is_chain=False, outer_names=outer_names
            )
        return step


def _flatten(groups: list[_StepGroup]) -> list[RawMapping]:
    return [step for group in groups for step in group]


def _has_explicit_order(steps: list[RawMapping]) -> bool:
    return any("depends" in step or graph.read_routes(step) for step in steps)


def _list_declared_variables(dag: RawMapping, steps: list[RawMapping]) -> set[str]:
    """Return the names that `env`, `params` and the steps' `output` declare."""
    names = {as_text(step["output"]) for step in steps if "output" in step}
    for key in ("env", "params"):
        declarations = spellings.list_declarations(dag.get(key, []))
        names |= {name for name, _ in declarations if name}
    params = spellings.list_declarations(dag.get("params", []))
    positional_count = sum(name is None for name, _ in params)
    return names | {str(position + 1) for position in range(positional_count)}


def sort_env_by_dependency(env: dict[str, Any] | list[Any]) -> list[Any]:
    """Return `env` as a list, with each mapping's variables after the variables that they read."""
    if isinstance(env, dict):
        return list(_sort_mapping_by_dependency(env))
    entries: list[Any] = []
    for item in env:
        if isinstance(item, dict) and not is_variable_entry(item):
            entries += _sort_mapping_by_dependency(item)
        else:
            entries.append(item)
    return entries


def _sort_mapping_by_dependency(variables: dict[str, Any]) -> Iterator[dict[str, Any]]:
    dependencies = {}
    for name, value in variables.items():
        referenced = [other for other, _ in find_variable_references(as_text(value))]
        dependencies[name] = [other for other in referenced if other in variables and other != name]
    try:
        order = list(TopologicalSorter(dependencies).static_order())
    except CycleError:
        order = list(variables)
    for name in order:
        yield {name: variables[name]}
