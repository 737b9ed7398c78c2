"""Turns a step's `parallel` into its items, and its `params` into a sub-DAG's arguments."""

import re
from typing import Any

from kubedag_runner.errors import KubedagError
from kubedag_runner.steps.fanout import check_item_count
from kubedag_runner.values.arguments import (
    Arguments,
    NamedValue,
    name_positional_values,
    parse_arguments,
    split_named_values,
    split_quoted_words,
)
from kubedag_runner.values.references import expand, expand_all
from kubedag_runner.values.scope import Scope
from kubedag_runner.values.text import as_list, as_text, parse_json, without_zero_fraction

_QUOTED = r'"[^"]*"'
_SEPARATORS = ("\t", "|", ";", ",")
"""Of these, the one that a line holds most often separates its items. The first wins a tie."""
_SINGLE_REFERENCE = re.compile(r"\$\{[^{}]*\}|\$\w+")
# Shells, the dynamic loader, interpreters and Git take code, or the path of code, from these.
_CODE_VARIABLE = re.compile(
    r"BASH_\w.*|BASHOPTS|SHELLOPTS|PS4|IFS|ZDOTDIR|PATH|(LD|DYLD)_\w+|GCONV_PATH"
    r"|PYTHON(PATH|HOME|STARTUP|WARNINGS|USERBASE)|NODE_(OPTIONS|PATH)|PERL5?(OPT|LIB|DB)"
    r"|RUBY(OPT|LIB)|_?(JAVA|JDK_JAVA)_(TOOL_)?OPTIONS"
    r"|GIT_(SSH\w*|CONFIG\w*|EXEC_PATH|ASKPASS|EXTERNAL_DIFF|PROXY_COMMAND|TEMPLATE_DIR)",
    re.DOTALL,
)


def expand_items(source: Any, scope: Scope) -> list[str]:
    """Return the items of `parallel`, which is a list or text that stands for one."""
    items = expand_all(source, scope)
    if isinstance(items, str):
        items = _parse_items(items)
    if not items:
        raise KubedagError("parallel has no items.")
    check_item_count(items)
    return [as_text(without_zero_fraction(item)) for item in items]


def _parse_items(text: str) -> list[Any]:
    """Read a JSON array, one JSON object, lines, or the separated parts of one line."""
    parsed = parse_json(text)
    if isinstance(parsed, list | dict):
        return as_list(parsed)
    text = text.strip()
    if "\n" in text:
        parts = [line.strip() for line in text.split("\n")]
        return [part for part in parts if part]

    unquoted = re.sub(_QUOTED, "", text)
    separator = max(_SEPARATORS, key=unquoted.count)
    boundary = re.escape(separator) if separator in unquoted else r"\s"
    parts = [part.strip() for part in re.findall(rf"(?:{_QUOTED}|[^{boundary}])+", text)]
    parts = [part[1:-1] if re.fullmatch(_QUOTED, part) else part for part in parts]
    return [part for part in parts if part]


def expand_arguments(params: Any, scope: Scope) -> Arguments:
    """Expand the step's `params`.

    Text is parsed or split into words before its references are expanded, so that a value stays one
    value. The exception is a reference that stands alone as a word, and so for several parameters.
    """
    if not isinstance(params, str):
        return parse_arguments(expand_all(params, scope))
    parsed = parse_json(params)
    if isinstance(parsed, dict | list):
        return parse_arguments(expand_all(parsed, scope))
    if _SINGLE_REFERENCE.fullmatch(params.strip()):
        return parse_arguments(expand(params.strip(), scope))

    pairs: list[NamedValue] = []
    for (name, text), is_quoted in split_quoted_words(params):
        value = expand(text, scope)
        if name is None and not is_quoted and _SINGLE_REFERENCE.fullmatch(text):
            pairs += split_named_values(value)
        else:
            pairs.append((name, value))
    return Arguments(name_positional_values(pairs))


def check_argument_names(arguments: Arguments, written: Any) -> None:
    """Refuse a parameter that would make the sub-DAG run code, if a value supplied its name.

    `written` is the part of the step in which the author can have named it.
    """
    for name in arguments.values:
        if _CODE_VARIABLE.fullmatch(name) and not _is_written(name, written):
            raise KubedagError(
                f"A value gives the sub-DAG the parameter {name[:64]}, and that variable could run "
                "code. If it is meant, name it in the step's `params`."
            )


def _is_written(name: str, written: Any) -> bool:
    return bool(re.search(rf'(?<![\w.{{$]){re.escape(name)}(=|\\?":)', as_text(written)))
