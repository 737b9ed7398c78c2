"""Parses `.env` files. Only a run that has one imports this module, and with it the library."""

import io
from collections.abc import Mapping
from pathlib import Path

from dotenv.parser import Binding, parse_stream

from kubedag_runner.errors import KubedagError
from kubedag_runner.values.references import expand
from kubedag_runner.values.scope import Scope


def parse_dotenv(
    text: str, path: Path, scope: Scope, process_env: Mapping[str, str]
) -> dict[str, str]:
    """Return a file's variables. References are expanded, except in single-quoted values."""
    values: dict[str, str] = {}
    for binding in parse_stream(io.StringIO(text)):
        has_name_only = binding.key and binding.value is None
        if binding.error or has_name_only:
            raise KubedagError(
                f"{path}:{_line_number(binding)}: is not NAME=value. Is a quote left open?"
            )
        if not binding.key or binding.value is None:
            continue  # A comment or a blank line.
        if _is_single_quoted(binding):
            values[binding.key] = binding.value
        else:
            values[binding.key] = expand(binding.value, scope.with_env(values), process_env)
    return values


def _is_single_quoted(binding: Binding) -> bool:
    _, _, written_value = binding.original.string.partition("=")
    return written_value.lstrip().startswith("'")


def _line_number(binding: Binding) -> int:
    """Return the line of an entry. The library counts from the blank lines before it."""
    written = binding.original.string
    leading_space = written.removesuffix(written.lstrip())
    return binding.original.line + leading_space.count("\n")
