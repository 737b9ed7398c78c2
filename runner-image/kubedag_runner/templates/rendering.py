"""Renders Go templates with the functions that Dagu offers. Only the worker imports this."""

import json
from functools import cache, lru_cache
from typing import Any

import gotpl
from gotpl.funcs.slim_sprig import hermetic_text_func_map

from kubedag_runner.errors import KubedagError
from kubedag_runner.values.text import MISSING, select
from kubedag_runner.workflow.problems import format_path

MAX_OUTPUT = 16 * 1024 * 1024
# The result would depend on the clock or on chance.
_LEFT_OUT = frozenset(
    [
        "ago",
        "duration",
        "durationRound",
        "mustDateModify",
        "mustToDate",
        "must_date_modify",
        "randInt",
        "toDate",
        "unixEpoch",
    ]
)


@cache
def _functions() -> dict[str, Any]:
    sprig = {name: each for name, each in hermetic_text_func_map().items() if name not in _LEFT_OUT}

    def as_json(value: object) -> str:
        return json.dumps(value, separators=(",", ":"), ensure_ascii=False, sort_keys=True)

    def count(value: Any) -> int:
        return len(value)

    return sprig | {"split": sprig["splitList"], "count": count, "json": as_json}


@lru_cache(maxsize=256)
def _compiled(text: str) -> gotpl.Template:
    budget = gotpl.ExecutionBudget(max_output_chars=MAX_OUTPUT, max_template_depth=100)
    # With no attribute allowed, a template sees data and nothing of Python.
    sandbox = gotpl.SandboxPolicy(
        allow_functions=_functions(), max_template_chars=MAX_OUTPUT, default_budget=budget
    )
    return gotpl.Template(text, functions=_functions(), missing_key="error", sandbox=sandbox)


def render(text: str, data: Any) -> str:
    try:
        return _compiled(text).render(data) if "{{" in text else text
    except gotpl.TemplateError as error:
        raise KubedagError(f"{str(error)[:500].rstrip('.')}.") from None


def expand(name: str, action: dict[str, Any], inputs: Any) -> Any:
    """A custom action's step for these inputs."""
    from kubedag_runner.workflow import schemas

    inputs = schemas.with_numbers(action["input_schema"], inputs)
    inputs = schemas.with_defaults(action["input_schema"], inputs)
    schemas.enforce(action["input_schema"], inputs, "with", spares_references=True)

    def filled(value: Any, path: tuple[str | int, ...]) -> Any:
        try:
            if isinstance(value, str):
                return render(value, {"input": inputs})
            if isinstance(value, dict) and value.keys() == {"$input"}:
                if (found := select(inputs, str(value["$input"]))) is MISSING:
                    raise KubedagError(f'the input has no "{value["$input"]}".')
                return found
        except KubedagError as error:
            raise KubedagError(f"{format_path(path)}: {error}") from None
        if isinstance(value, dict):
            return {key: filled(item, (*path, key)) for key, item in value.items()}
        if isinstance(value, list):
            return [filled(item, (*path, index)) for index, item in enumerate(value)]
        return value

    return filled(action["template"], ("actions", name, "template"))
