"""Names the steps of one list, resolves their dependencies, and checks that they can run.

This works on plain data and tolerates wrong types, so that its problems are reported together with
those that the model finds.
"""

import re
from collections.abc import Iterator, Set
from graphlib import CycleError, TopologicalSorter
from typing import Any

from kubedag_runner.values.scope import NAME_PATTERN
from kubedag_runner.values.text import as_list, as_text
from kubedag_runner.workflow.packages import is_package
from kubedag_runner.workflow.problems import MAX_LISTED_PROBLEMS, Problem, did_you_mean

MAX_STEPS = 20_000
_MAX_NAME_BYTES = 255
_MAX_ID_CHARS = 40
_RESERVED_IDS = frozenset({"env", "params", "args", "stdout", "stderr", "output", "outputs"})
_DAGU_KIND_BY_FIELD = {
    "parallel": "parallel",
    "foreach": "foreach",
    "call": "dag",
    "container": "docker",
    "script": "script",
}

RawStep = dict[str, Any]


def name_steps(steps: list[RawStep]) -> None:
    """Give every step a name: its own, else its id, else its number."""
    used_names = set()
    for step in steps:
        for key in ("name", "id"):
            _normalize_identifier(step, key)
            used_names.add(as_text(step.get(key)))
    for number, step in enumerate(steps, 1):
        generated = f"step_{number}"
        while generated in used_names:
            generated += "_"
        step.setdefault("name", step.get("id", generated))


def index_by_dagu_name(steps: list[RawStep]) -> dict[str, RawStep]:
    """Return the steps that have no name, by the names that Dagu gives them, such as `cmd_1`."""
    written_names = index_steps(steps).keys()
    index: dict[str, RawStep] = {}
    for number, step in enumerate(steps, 1):
        if step.get("name") or step.get("id"):
            continue
        kind = _dagu_kind(step)
        while f"{kind}_{number}" in written_names or f"{kind}_{number}" in index:
            number += 1
        index[f"{kind}_{number}"] = step
    return index


def _dagu_kind(step: RawStep) -> str:
    action = as_text(step.get("action"))
    if action == "dag.enqueue":
        return "dag_enqueue"
    for field, kind in _DAGU_KIND_BY_FIELD.items():
        if field in step:
            return kind
    if action:
        return _dagu_kind_of_action(action)
    command = step.get("run", step.get("command"))
    if command is None:
        return "noop"
    return "script" if isinstance(command, str) and "\n" in command else "cmd"


def _dagu_kind_of_action(action: str) -> str:
    if is_package(action):
        return "action"
    return "cmd" if action == "exec" else action.partition(".")[0]


def _normalize_identifier(step: RawStep, key: str) -> None:
    """Make a name or an id trimmed text, and drop an empty one. The model rejects a collection."""
    if isinstance(step.get(key), dict | list):
        return
    step[key] = as_text(step.get(key)).strip()
    if not step[key]:
        del step[key]


def index_steps(steps: list[RawStep]) -> dict[str, RawStep]:
    """Return the steps by both their ids and their names."""
    index = {}
    for step in steps:
        for key in ("id", "name"):
            if key in step:
                index[as_text(step[key])] = step
    return index


def read_routes(step: RawStep) -> dict[str, list[str]]:
    """Return a router's targets by pattern, from the current or the legacy spelling."""
    inputs = step.get("with") if step.get("action") == "router.route" else step
    routes = inputs.get("routes") if isinstance(inputs, dict) else None
    if not isinstance(routes, dict):
        return {}
    return {pattern: list(map(as_text, as_list(targets))) for pattern, targets in routes.items()}


def add_router_dependencies(steps: list[RawStep], is_chain: bool) -> Iterator[Problem]:
    """Make each target of a router depend on the router, and yield the problems found."""
    steps_by_name = index_steps(steps)
    for index, router in enumerate(steps):
        target_names = [name for names in read_routes(router).values() for name in names]
        if target_names and is_chain:
            yield Problem((index,), "a router needs `type: graph`.")
            continue
        for name in target_names:
            target = steps_by_name.get(name)
            if not target:
                message = f'no step is named "{name}".{did_you_mean(name, steps_by_name)}'
                yield Problem((index, "with", "routes"), message)
                continue
            depends = target.get("depends", [])
            if not isinstance(depends, dict):
                target["depends"] = [*as_list(depends), router["name"]]


def resolve_dependencies(
    steps: list[RawStep], outer_names: Set[str], aliases: dict[str, RawStep]
) -> list[Problem]:
    """Rewrite each `depends` as a list of step names, and return the problems found.

    For the body of a `foreach`, `outer_names` holds the names and ids of the steps around it.
    `aliases` has further names by which a step can be depended on.
    """
    problems = list(_check_identifiers(steps, outer_names))
    steps_by_key = aliases | index_steps(steps)
    step_names = {key: as_text(step["name"]) for key, step in steps_by_key.items()}
    edges: dict[str, list[str]] = {}
    for index, step in enumerate(steps):
        depends = step.get("depends", [])
        if isinstance(depends, dict):
            continue
        dependencies = []
        for name in map(as_text, as_list(depends)):
            if name in step_names:
                dependencies.append(step_names[name])
            else:
                # A suggestion is slow, so only the problems that will be listed get one.
                hint = did_you_mean(name, step_names) if len(problems) < MAX_LISTED_PROBLEMS else ""
                message = f'depends on non-existent step "{name}".{hint}'
                problems.append(Problem((index, "depends"), message))
        step["depends"] = list(dict.fromkeys(dependencies))
        edges[as_text(step["name"])] = step["depends"]
    problems += _check_for_cycle(steps, edges)
    return problems


def _check_for_cycle(steps: list[RawStep], edges: dict[str, list[str]]) -> Iterator[Problem]:
    try:
        TopologicalSorter(edges).prepare()
    except CycleError as error:
        cycle = error.args[1][::-1]
        index = [as_text(step["name"]) for step in steps].index(cycle[0])
        message = f"cyclic dependency: {' -> '.join(cycle)}. Remove one of these links."
        yield Problem((index, "depends"), message)


def _check_identifiers(steps: list[RawStep], outer_names: Set[str]) -> Iterator[Problem]:
    """Yield a problem for each id or name that is malformed or already in use."""
    first_uses: dict[str, tuple[int, str]] = {}
    for index, step in enumerate(steps):
        for key in ("id", "name"):
            value = step.get(key)
            if not isinstance(value, str):
                continue
            path = (index, key)
            first_index, first_key = first_uses.setdefault(value, (index, key))
            format_error = _find_id_error(value) if key == "id" else _find_name_error(value)
            if format_error:
                yield Problem(path, format_error)
            elif key == "name" and value == step.get("id"):
                continue
            elif value in outer_names and not value.startswith("step_"):
                yield Problem(path, f'"{value}" conflicts with a step outside the foreach.')
            elif first_index != index:
                yield Problem(path, _describe_duplicate(value, key, first_index, first_key))


def _describe_duplicate(value: str, key: str, first_index: int, first_key: str) -> str:
    if first_key != key:
        return f'"{value}" conflicts with the {first_key} of step {first_index}.'
    if key == "id":
        return f'duplicate step ID "{value}". Rename one of the two.'
    return f'the step name "{value}" is not unique. Rename one.'


def _find_name_error(name: str) -> str | None:
    if len(name.encode(errors="replace")) > _MAX_NAME_BYTES:
        return f"a step name must be at most {_MAX_NAME_BYTES} bytes long."
    return None


def _find_id_error(step_id: str) -> str | None:
    if not re.fullmatch(NAME_PATTERN, step_id):
        return (
            f'"{step_id}" has an invalid step ID format. Begin with a letter, and use letters, '
            'digits and "_". Any other text can be the step\'s name.'
        )
    if len(step_id) > _MAX_ID_CHARS:
        return f"a step ID must be at most {_MAX_ID_CHARS} characters long."
    if step_id.lower() in _RESERVED_IDS:
        return f'"{step_id}" is a reserved word. Choose another id.'
    return None
