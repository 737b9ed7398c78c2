"""Takes a step's outputs from its stdout, its stderr and its `$DAGU_OUTPUT_FILE`."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from kubedag_runner.errors import KubedagError
from kubedag_runner.system.files import read_bytes, refuse_named_pipe
from kubedag_runner.values.references import expand, expand_all
from kubedag_runner.values.scope import NAME_PATTERN, VARIABLE_PATTERN, Scope, StepValues
from kubedag_runner.values.text import MISSING, as_text, from_bytes, parse_json, select_json_path
from kubedag_runner.workflow.outputs import DeclaredOutput, Extraction, Publication
from kubedag_runner.workflow.step import Step

_OUTPUT_FILE_ENTRY = re.compile(rf"({NAME_PATTERN})(?:=(.*)|<<({VARIABLE_PATTERN}))")


def needs_capture(step: Step, stream: str) -> bool:
    """Return whether the step's outputs need a copy of "stdout" or "stderr" in memory."""
    if stream == "stdout" and (
        step.output.variable or step.output_schema is not None or step.stdout.outputs
    ):
        return True
    return any(
        not extraction.is_literal and extraction.source == stream
        for extraction in step.output.declared.values()
    )


class OutputCapturer(NamedTuple):
    """Applies a step's `output`, `output_schema` and `stdout.outputs` to what it printed."""

    step: Step
    scope: Scope
    streams: dict[str, bytearray]
    """The captured "stdout" and "stderr"."""
    resolve_path: Callable[[str], Path]
    max_bytes: int

    def capture_into(self, values: StepValues) -> None:
        """Store the outputs in `values`, or fail if the step did not print what it promised."""
        self._capture_by_schema(values)
        self._capture_output(values)
        self._capture_published(values)

    def capture_after_failure(self, values: StepValues) -> None:
        """Store those outputs that can be had, for the steps and handlers that still run."""
        for capture in (self._capture_by_schema, self._capture_output, self._capture_published):
            with suppress(KubedagError):
                capture(values)

    def _capture_by_schema(self, values: StepValues) -> None:
        step = self.step
        if step.output_schema is None:
            return
        from kubedag_runner.workflow.schemas import validate_against_schema

        output = _decode(self._stream_text("stdout"), "json", None, "output_schema")
        validate_against_schema(step.output_schema, output, "stdout")
        values.output = output
        if isinstance(output, dict) and not step.output.declared:
            values.declared |= {name: as_text(item) for name, item in output.items()}

    def _capture_output(self, values: StepValues) -> None:
        output = self.step.output
        if output.variable:
            values.output = self._stream_text("stdout")
            values.variables[output.variable] = values.output
        elif output.declared:
            values.output = self._extract_fields(output.declared, "output")
            values.published |= values.output

    def _capture_published(self, values: StepValues) -> None:
        if self.step.stdout.outputs:
            values.published |= self._published_outputs(self.step.stdout.outputs)

    def _stream_text(self, stream: str) -> str:
        if len(self.streams[stream]) > self.max_bytes:
            raise KubedagError(
                f"{stream} is larger than max_output_size, {self.max_bytes:,} bytes. "
                "Raise that, or pass a file."
            )
        return as_variable_value(self.streams[stream])

    def _extract_fields(self, fields: dict[str, Extraction], setting: str) -> dict[str, Any]:
        return {
            name: self._extract(extraction, f"{setting}.{name}")
            for name, extraction in fields.items()
        }

    def _extract(self, extraction: Extraction, setting: str) -> Any:
        """Return one field's value, from a literal, a stream or a file."""
        if extraction.is_literal:
            return expand_all(extraction.value, self.scope)
        if extraction.path is None:
            text = self._stream_text(extraction.source)
        else:
            path = self.resolve_path(expand(extraction.path, self.scope))
            text = as_variable_value(read_bytes(refuse_named_pipe(path), self.max_bytes))
        return _decode(text, extraction.decode, extraction.select, setting)

    def _published_outputs(self, rule: Publication) -> dict[str, Any]:
        """Return what `stdout.outputs` adds to the outputs of the run."""
        if rule.fields:
            return self._extract_fields(rule.fields, "stdout.outputs")
        default_format = "text" if rule.field and not rule.select else "json"
        text = self._stream_text("stdout")
        value = _decode(text, rule.decode or default_format, rule.select, "stdout.outputs")
        if rule.field:
            return {rule.field: value}
        if not isinstance(value, dict):
            raise KubedagError("stdout.outputs: stdout must be an object. Or name one `field`.")
        return dict(value)


def as_variable_value(output: bytes | bytearray) -> str:
    """Decode a command's output. NULs are dropped, as in a shell: no variable can hold one."""
    return from_bytes(output).replace("\0", "").strip()


def _decode(text: str, text_format: str, select_path: str | None, setting: str) -> Any:
    """Parse text as "text", "json" or "yaml", and select a part. Errors name `setting`."""
    value: Any = text
    if text_format == "json":
        value = parse_json(text)
        if value is MISSING:
            raise KubedagError(f"{setting}: the output is not valid JSON.")
    elif text_format == "yaml":
        from kubedag_runner.workflow.parsing import parse_yaml

        value = next((document.data for document in parse_yaml(text, setting)), None)

    if select_path:
        value = select_json_path(value, select_path)
        if value is MISSING:
            raise KubedagError(f"{setting}: the output has nothing at {select_path}.")
    return value


def parse_output_file(data: bytes, declared: list[DeclaredOutput]) -> dict[str, str]:
    """Parse `$DAGU_OUTPUT_FILE`, which must have each declared output once and no other."""
    types = {output.name: output.type for output in declared}
    values: dict[str, str] = {}
    for name, value in _output_file_entries(data):
        if name not in types:
            raise KubedagError(f'"{name}" is an undeclared step output. Add it to `outputs`.')
        if name in values:
            raise KubedagError(f'The output "{name}" was written twice.')
        if types[name] == "json" and parse_json(value) is MISSING:
            raise KubedagError(f'The output "{name}" is not valid JSON.')
        values[name] = value
    for name in types:
        if name not in values:
            raise KubedagError(f'The output "{name}" was not emitted to $DAGU_OUTPUT_FILE.')
    return values


def _output_file_entries(data: bytes) -> Iterator[tuple[str, str]]:
    """Yield the name and the value of each `name=value` line and each `name<<END` block."""
    try:
        text = data.decode().replace("\r\n", "\n")
    except UnicodeDecodeError:
        raise KubedagError("$DAGU_OUTPUT_FILE is not valid UTF-8.") from None
    if not text:
        return
    lines = iter(text.removesuffix("\n").split("\n"))
    for line in lines:
        entry = _OUTPUT_FILE_ENTRY.fullmatch(line)
        if not entry:
            raise KubedagError("$DAGU_OUTPUT_FILE has a line that is not name=value or name<<END.")
        name, value, end_marker = entry.groups()
        if end_marker:
            value = _read_block(lines, name, end_marker)
        yield name, value


def _read_block(lines: Iterator[str], name: str, end_marker: str) -> str:
    block: list[str] = []
    for line in lines:
        if line == end_marker:
            return "\n".join(block)
        block.append(line)
    raise KubedagError(f'The output "{name}" has no closing line "{end_marker}".')
