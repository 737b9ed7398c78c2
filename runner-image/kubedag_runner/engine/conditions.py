"""Preconditions, and the `eval` fields in which the runner itself runs commands."""

import asyncio
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

from kubedag_runner.errors import KubedagError, StepFailed
from kubedag_runner.system.commands import run_text
from kubedag_runner.system.processes import ProcessOptions
from kubedag_runner.system.shells import Shell
from kubedag_runner.values.references import expand
from kubedag_runner.values.scope import Scope
from kubedag_runner.workflow.policies import Condition, matches

_EVAL_TIMEOUT = 30
_EVAL_LIMIT = 1024 * 1024
_SUBSTITUTION = re.compile(
    r"""(?<!\\)`((?:\\.|[^`\\])*+)`
    | (?<!\\)\$\(((?:\\.|'[^']*+'|"(?:\\.|[^"\\])*+"|\([^()]*+\)|[^)\\])*+)\)""",
    re.VERBOSE | re.DOTALL,
)


@dataclass(frozen=True, slots=True)
class Evaluator:
    scope: Scope
    shell: Shell
    launch: ProcessOptions
    process_env: Mapping[str, str]

    async def evaluate(self, text: str) -> str:
        """Commands are found in the author's text first, so that no value can add one."""
        parts, position = [], 0
        for found in _SUBSTITUTION.finditer(text):
            parts.append(expand(text[position : found.start()], self.scope, self.process_env))
            parts.append(await self._output_of(found[1] if found[2] is None else found[2]))
            position = found.end()
        return "".join([*parts, expand(text[position:], self.scope, self.process_env)])

    async def _output_of(self, command: str) -> str:
        stdout, stderr = bytearray(), bytearray()
        launch = replace(
            self.launch,
            env={**self.process_env, **self.launch.env},
            stdout=lambda data: stdout.extend(data[: _EVAL_LIMIT + 1 - len(stdout)]),
            stderr=lambda data: stderr.extend(data[: _EVAL_LIMIT - len(stderr)]),
        )
        try:
            async with asyncio.timeout(_EVAL_TIMEOUT):
                code = await run_text(command, self.shell, self.scope, launch)
        except TimeoutError:
            raise KubedagError(f"eval failed: a command took over {_EVAL_TIMEOUT} s.") from None
        if code or len(stdout) > _EVAL_LIMIT:
            cause = stderr.decode(errors="replace").strip() if code else "it printed over 1 MiB"
            raise KubedagError(f"eval failed with exit code {code}: {cause}".removesuffix(": "))
        return stdout.decode(errors="replace").replace("\0", "").strip()

    async def holds(self, check: Condition) -> bool:
        if check.expected is None:
            try:
                text = check.condition or ""
                met = await run_text(text, self.shell, self.scope, self.launch.silent()) == 0
            except StepFailed:
                met = False
        else:
            text = check.condition or ""
            value = await self.evaluate(check.eval) if check.eval else expand(text, self.scope)
            lines = value.splitlines() or [""]
            met = any(matches(check.expected, line, whole=True) for line in lines)
        return met != check.negate

    async def first_unmet(self, conditions: list[Condition]) -> str | None:
        """Every condition is checked, as in Dagu, because a check may have effects."""
        unmet = [check for check in conditions if not await self.holds(check)]
        if not unmet:
            return None
        check = unmet[0]
        subject = (check.condition or check.eval or "").strip().partition("\n")[0][:80]
        wanted = "succeed" if check.expected is None else f'be "{check.expected}"'
        return f"the precondition `{subject}` must {'not ' if check.negate else ''}{wanted}"
