"""Takes a step's values from its streams and its output file."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kubedag_runner.errors import KubedagError
from kubedag_runner.system.files import read_bytes
from kubedag_runner.values.references import expand, expand_all
from kubedag_runner.values.scope import NAME, VARIABLE, Scope, StepValues
from kubedag_runner.values.text import MISSING, as_text, parse_json, select
from kubedag_runner.workflow.outputs import DeclaredOutput, Extraction, Publication
from kubedag_runner.workflow.step import Step

_ENTRY = re.compile(rf"({NAME})(?:=(.*)|<<({VARIABLE}))")


def reads(step: Step, source: str) -> bool:
    """Whether the step's values need a copy of this stream."""
    whole = step.output.variable or step.output_schema is not None or step.stdout.outputs
    extractions = step.output.declared.values()
    return bool(whole and source == "stdout") or any(
        not each.is_literal and each.source == source for each in extractions
    )


@dataclass(frozen=True, slots=True)
class Capturer:
    step: Step
    scope: Scope
    streams: dict[str, bytearray]
    path: Callable[[str], Path]
    limit: int

    def fill(self, values: StepValues) -> None:
        step = self.step
        if step.output_schema is not None:
            from kubedag_runner.workflow.schemas import enforce

            values.output = _decode(self._stream("stdout"), "json", None, "output_schema")
            enforce(step.output_schema, values.output, "stdout")
            if isinstance(values.output, dict) and not step.output.declared:
                values.declared |= {name: as_text(item) for name, item in values.output.items()}
        if step.output.variable:
            values.output = values.variables[step.output.variable] = self._stream("stdout")
        elif step.output.declared:
            values.output = self._extract(step.output.declared, "output")
        if step.stdout.outputs:
            values.published |= self._publish(step.stdout.outputs)

    def _stream(self, source: str) -> str:
        if len(self.streams[source]) > self.limit:
            raise KubedagError(
                f"{source} is larger than max_output_size, {self.limit:,} bytes. "
                "Raise that, or pass a file."
            )
        return _text(self.streams[source])

    def _extract(self, fields: dict[str, Extraction], subject: str) -> dict[str, Any]:
        values = {}
        for name, each in fields.items():
            if each.is_literal:
                values[name] = expand_all(each.value, self.scope)
                continue
            if each.path is None:
                text = self._stream(each.source)
            else:
                text = _text(read_bytes(self.path(expand(each.path, self.scope)), self.limit))
            values[name] = _decode(text, each.decode, each.select, f"{subject}.{name}")
        return values

    def _publish(self, rule: Publication) -> dict[str, Any]:
        if rule.fields:
            return self._extract(rule.fields, "stdout.outputs")
        decode = rule.decode or ("text" if rule.field and not rule.select else "json")
        value = _decode(self._stream("stdout"), decode, rule.select, "stdout.outputs")
        if not rule.field and not isinstance(value, dict):
            raise KubedagError("stdout.outputs: stdout must be an object. Or name one `field`.")
        return {rule.field: value} if rule.field else dict(value)


def _text(data: bytes | bytearray) -> str:
    # No variable can hold a NUL. Shells drop it too.
    return data.decode(errors="replace").replace("\0", "").strip()


def _decode(text: str, language: str, path: str | None, subject: str) -> Any:
    value: Any = text
    if language == "json" and (value := parse_json(text)) is MISSING:
        raise KubedagError(f"{subject}: the output is not valid JSON.")
    if language == "yaml":
        from kubedag_runner.workflow.parsing import parse

        value = next((document.data for document in parse(text, subject)), None)
    if path and (value := select(value, path)) is MISSING:
        raise KubedagError(f"{subject}: the output has nothing at {path}.")
    return value


def declared_outputs(data: bytes, declared: list[DeclaredOutput]) -> dict[str, str]:
    """Reads `$DAGU_OUTPUT_FILE`: `name=value` lines, and `name<<END` blocks."""
    try:
        text = data.decode().replace("\r\n", "\n")
    except UnicodeDecodeError:
        raise KubedagError("$DAGU_OUTPUT_FILE is not valid UTF-8.") from None
    kinds = {output.name: output.type for output in declared}
    lines = iter(text.removesuffix("\n").split("\n") if text else ())
    values: dict[str, str] = {}
    for line in lines:
        if not (entry := _ENTRY.fullmatch(line)):
            raise KubedagError("$DAGU_OUTPUT_FILE has a line that is not name=value or name<<END.")
        name, value, marker = entry.groups()
        if marker:
            block = []
            while (inner := next(lines, None)) != marker:
                if inner is None:
                    raise KubedagError(f'The output "{name}" has no closing line "{marker}".')
                block.append(inner)
            value = "\n".join(block)
        if name not in kinds:
            raise KubedagError(f'"{name}" is an undeclared step output. Add it to `outputs`.')
        if name in values:
            raise KubedagError(f'The output "{name}" was written twice.')
        if kinds[name] == "json" and parse_json(value) is MISSING:
            raise KubedagError(f'The output "{name}" is not valid JSON.')
        values[name] = value
    if missing := [name for name in kinds if name not in values]:
        raise KubedagError(f'The output "{missing[0]}" was not emitted to $DAGU_OUTPUT_FILE.')
    return values
