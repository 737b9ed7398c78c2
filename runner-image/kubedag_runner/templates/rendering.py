"""Renders Go templates with the functions that Dagu offers. Only the worker process imports it."""

import json
from functools import cache, lru_cache
from typing import Any

import gotpl
from gotpl.funcs.slim_sprig import hermetic_text_func_map

from kubedag_runner.errors import KubedagError
from kubedag_runner.values.text import MISSING, select_json_path
from kubedag_runner.workflow import schemas
from kubedag_runner.workflow.problems import FieldPath, format_path

_MAX_CHARS = 16 * 1024 * 1024
_MAX_ERROR_CHARS = 500
# These are left out, because the result would depend on the clock or on chance.
_NONDETERMINISTIC_FUNCTIONS = frozenset(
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


def _to_json(value: object) -> str:
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False, sort_keys=True)


def _count(value: Any) -> int:
    return len(value)


@cache
def _template_functions() -> dict[str, Any]:
    sprig = {
        name: function
        for name, function in hermetic_text_func_map().items()
        if name not in _NONDETERMINISTIC_FUNCTIONS
    }
    return sprig | {"split": sprig["splitList"], "count": _count, "json": _to_json}


@lru_cache(maxsize=256)
def _compile(text: str) -> gotpl.Template:
    functions = _template_functions()
    budget = gotpl.ExecutionBudget(max_output_chars=_MAX_CHARS, max_template_depth=100)
    # The policy allows no attributes, so a template sees data and nothing of Python.
    sandbox = gotpl.SandboxPolicy(
        allow_functions=functions, max_template_chars=_MAX_CHARS, default_budget=budget
    )
    return gotpl.Template(text, functions=functions, missing_key="error", sandbox=sandbox)


def render(text: str, data: Any) -> str:
    """Render a template with `data` as its dot, or raise KubedagError."""
    if "{{" not in text:
        return text
    try:
        return _compile(text).render(data)
    except gotpl.TemplateError as error:
        raise KubedagError(f"{str(error)[:_MAX_ERROR_CHARS].rstrip('.')}.") from None


def expand(name: str, action: dict[str, Any], inputs: Any) -> Any:
    """Validate a custom action's inputs, and return the step that its template makes of them."""
    input_schema = action["input_schema"]
    inputs = schemas.restore_numbers(input_schema, inputs)
    inputs = schemas.apply_defaults(input_schema, inputs)
    schemas.validate_against_schema(input_schema, inputs, "with", skip_references=True)
    return _render_nested(action["template"], inputs, ("actions", name, "template"))


def _render_nested(value: Any, inputs: Any, path: FieldPath) -> Any:
    """Render each string in a value, and replace each `{$input: path}` with that input."""
    try:
        if isinstance(value, str):
            return render(value, {"input": inputs})
        if isinstance(value, dict) and value.keys() == {"$input"}:
            return _select_input(inputs, str(value["$input"]))
    except KubedagError as error:
        raise KubedagError(f"{format_path(path)}: {error}") from None
    if isinstance(value, dict):
        return {key: _render_nested(item, inputs, (*path, key)) for key, item in value.items()}
    if isinstance(value, list):
        return [_render_nested(item, inputs, (*path, index)) for index, item in enumerate(value)]
    return value


def _select_input(inputs: Any, selector: str) -> Any:
    value = select_json_path(inputs, selector)
    if value is MISSING:
        raise KubedagError(f'the input has no "{selector}".')
    return value
