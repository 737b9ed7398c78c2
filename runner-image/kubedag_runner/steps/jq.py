"""Implements `jq.filter`. It runs in a process of its own, because a filter can loop for ever."""

import sys
import tempfile
from dataclasses import replace
from typing import Any, Self

from pydantic import Field, model_validator

from kubedag_runner.errors import StepFailed
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.system.processes import run_process
from kubedag_runner.values.references import describe_missing_value, find_variable_references
from kubedag_runner.values.scope import Scope
from kubedag_runner.values.text import as_text, to_bytes
from kubedag_runner.workflow.fields import NonBlank

_JQ_SCRIPT = """
import jq, json, sys
program, path, raw = sys.argv[1:]
try:
    with open(path, encoding="utf-8-sig") as file:
        for value in jq.compile(program).input_text(file.read()):
            if raw and (value is None or isinstance(value, str)):
                print(value or "")
            else:
                print(json.dumps(value, indent=None if raw else 2, ensure_ascii=False))
except (ValueError, OSError) as error:
    sys.exit(" ".join(str(error).split()))
"""


class Filter(Action):
    """Applies a jq program to JSON, and prints the results."""

    filter: NonBlank = Field(description="A jq program.")
    data: Any = Field(None, description="The JSON, as text or as a value; or `file://PATH`.")
    input: str = Field("", description="A file with the JSON, in place of `data`.")
    raw: bool = Field(
        False,
        description="Prints text without quotes, null as an empty line, and the rest on one line.",
    )

    @model_validator(mode="after")
    def _check_one_source(self) -> Self:
        has_data = "data" in self.model_fields_set
        if has_data == bool(self.input):
            raise ValueError("give either data or input")
        return self

    @classmethod
    def resolve(cls, inputs: dict[str, Any], scope: Scope) -> Self:
        """Give no warning for a `$NAME` without a value, which here is one of jq's own."""
        own_variables = find_variable_references(as_text(inputs.get("filter")))
        expected = {describe_missing_value(f"${name}") for name, _ in own_variables}

        def warn(message: str) -> None:
            if message not in expected:
                scope.warn(message)

        return super().resolve(inputs, replace(scope, warn=warn))

    async def run(self, context: StepContext) -> None:
        data = as_text(self.data)
        input_file = self.input
        if not input_file and data.startswith("file://"):
            input_file = data.removeprefix("file://")

        with tempfile.NamedTemporaryFile(prefix="kubedag-jq-") as data_file:
            data_file.write(to_bytes(data))
            data_file.flush()
            path = str(context.path(input_file)) if input_file else data_file.name
            raw_flag = "raw" if self.raw else ""
            argv = [sys.executable, "-IXutf8", "-c", _JQ_SCRIPT, self.filter, path, raw_flag]
            exit_code = await run_process(argv, context.launch)
        if exit_code:
            raise StepFailed("jq failed", exit_code)
