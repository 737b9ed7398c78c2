"""`jq.filter`. It runs in a process of its own, because a filter can loop for ever."""

import sys
import tempfile
from typing import Any, Self

from pydantic import Field, model_validator

from kubedag_runner.errors import StepFailed
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.system.processes import run_process
from kubedag_runner.values.text import as_text
from kubedag_runner.workflow.fields import Filled

_PROGRAM = """
import jq, json, sys
program, path, raw = sys.argv[1:]
try:
    with open(path, encoding="utf-8-sig") as file:
        for value in jq.compile(program).input_text(file.read()):
            is_bare = raw and isinstance(value, str)
            text = json.dumps(value, indent=None if raw else 2, ensure_ascii=False)
            print(value if is_bare else text)
except (ValueError, OSError) as error:
    sys.exit(" ".join(str(error).split()))
"""


class Filter(Action):
    filter: Filled = Field(description="A jq program.")
    data: Any = Field(None, description="The JSON, as text or as a value; or `file://PATH`.")
    input: str = Field("", description="A file with the JSON, in place of `data`.")
    raw: bool = Field(
        False, description="Prints text without quotes, and other values on one line."
    )

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if ("data" in self.model_fields_set) == bool(self.input):
            raise ValueError("give either data or input")
        return self

    async def run(self, running: StepContext) -> None:
        text = as_text(self.data)
        file = self.input or (text.removeprefix("file://") if text.startswith("file://") else "")
        with tempfile.NamedTemporaryFile(prefix="kubedag-jq-") as inline:
            inline.write(text.encode(errors="replace"))
            inline.flush()
            path = str(running.path(file)) if file else inline.name
            argv = [sys.executable, "-IXutf8", "-c", _PROGRAM, self.filter, path, "raw" * self.raw]
            if code := await run_process(argv, running.launch):
                raise StepFailed("jq failed", code)
