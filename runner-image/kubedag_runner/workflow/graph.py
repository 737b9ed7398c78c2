"""Names the steps of one list, links them, and checks that they can run.

This works on plain data and forgives wrong types, so that its problems are reported together with
the model's.
"""

import re
from collections.abc import Iterator, Set
from graphlib import CycleError, TopologicalSorter
from typing import Any

from kubedag_runner.values.scope import NAME
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow.problems import MAX_LISTED, Problem, suggest

MAX_STEPS = 20_000
_RESERVED = frozenset({"env", "params", "args", "stdout", "stderr", "output", "outputs"})

RawStep = dict[str, Any]


def name_steps(steps: list[RawStep]) -> None:
    """Give every step a name: its own, else its id, else its number."""
    for step in steps:
        for key in ("name", "id"):
            if not isinstance(step.get(key), dict | list):
                step[key] = as_text(step.get(key)).strip()
                if not step[key]:
                    del step[key]
    taken = {as_text(step.get(key)) for step in steps for key in ("name", "id")}
    for number, step in enumerate(steps, 1):
        generated = f"step_{number}"
        while generated in taken:
            generated += "_"
        step.setdefault("name", step.get("id", generated))


def routes_of(step: RawStep) -> dict[str, list[str]]:
    """A router's targets by pattern, in either spelling."""
    inputs = step.get("with") if step.get("action") == "router.route" else step
    routes = inputs.get("routes") if isinstance(inputs, dict) else None
    listed = routes.items() if isinstance(routes, dict) else ()
    return {key: list(map(as_text, v if isinstance(v, list) else [v])) for key, v in listed}


def follow_routes(steps: list[RawStep], is_chain: bool) -> Iterator[Problem]:
    """Makes each target of a router depend on it."""
    by_name = {as_text(step[key]): step for step in steps for key in ("id", "name") if key in step}
    for index, router in enumerate(steps):
        targets = [name for names in routes_of(router).values() for name in names]
        if targets and is_chain:
            yield Problem((index,), "a router needs `type: graph`.")
            continue
        for name in targets:
            if not (target := by_name.get(name)):
                yield Problem(
                    (index, "with", "routes"), f'no step is named "{name}".{suggest(name, by_name)}'
                )
            elif not isinstance(depends := target.get("depends", []), dict):
                target["depends"] = [
                    *(depends if isinstance(depends, list) else [depends]),
                    router["name"],
                ]


def link(steps: list[RawStep], outer: Set[str] = frozenset()) -> list[Problem]:
    """Turn each `depends` into step names. `outer` holds the names around a `foreach` body."""
    problems = list(_identity_problems(steps, outer))
    names = {
        as_text(s[key]): as_text(s["name"]) for s in steps for key in ("id", "name") if key in s
    }
    edges: dict[str, list[str]] = {}
    for index, step in enumerate(steps):
        depends = step.get("depends", [])
        if isinstance(depends, dict):
            continue
        wanted = [as_text(item) for item in (depends if isinstance(depends, list) else [depends])]
        for name in wanted:
            if name not in names:
                hint = suggest(name, names) if len(problems) < MAX_LISTED else ""
                message = f'depends on non-existent step "{name}".{hint}'
                problems.append(Problem((index, "depends"), message))
        step["depends"] = list(dict.fromkeys(names[name] for name in wanted if name in names))
        edges[as_text(step["name"])] = step["depends"]
    try:
        TopologicalSorter(edges).prepare()
    except CycleError as error:
        cycle = error.args[1][::-1]
        index = next(i for i, step in enumerate(steps) if as_text(step["name"]) == cycle[0])
        message = f"cyclic dependency: {' -> '.join(cycle)}. Remove one of these links."
        problems.append(Problem((index, "depends"), message))
    return problems


def _identity_problems(steps: list[RawStep], outer: Set[str]) -> Iterator[Problem]:
    owners: dict[str, tuple[int, str]] = {}
    for index, step in enumerate(steps):
        for key in ("id", "name"):
            if not isinstance(value := step.get(key), str):
                continue
            owner, kind = owners.setdefault(value, (index, key))
            if message := _malformed(key, value):
                yield Problem((index, key), message)
            elif key == "name" and value == step.get("id"):
                continue
            elif value in outer and not value.startswith("step_"):
                yield Problem((index, key), f'"{value}" conflicts with a step outside the foreach.')
            elif owner != index and kind != key:
                yield Problem((index, key), f'"{value}" conflicts with the {kind} of step {owner}.')
            elif owner != index and key == "id":
                yield Problem((index, key), f'duplicate step ID "{value}". Rename one of the two.')
            elif owner != index:
                yield Problem((index, key), f'the step name "{value}" is not unique. Rename one.')


def _malformed(key: str, value: str) -> str | None:
    if key == "name":
        too_long = len(value.encode(errors="replace")) > 255
        return "a step name must be at most 255 bytes long." if too_long else None
    if not re.fullmatch(NAME, value):
        return (
            f'"{value}" has an invalid step ID format. Begin with a letter, and use letters, '
            'digits and "_". Any other text can be the step\'s name.'
        )
    if len(value) > 40:
        return "a step ID must be at most 40 characters long."
    return (
        f'"{value}" is a reserved word. Choose another id.' if value.lower() in _RESERVED else None
    )
