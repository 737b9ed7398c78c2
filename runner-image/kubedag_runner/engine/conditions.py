"""Checks preconditions, and evaluates the `eval` fields in which the runner runs commands."""

import asyncio
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

from kubedag_runner.engine.capture import as_variable_value
from kubedag_runner.errors import KubedagError, StepFailed
from kubedag_runner.system.commands import run_shell_text
from kubedag_runner.system.processes import ProcessOptions
from kubedag_runner.system.shells import Shell
from kubedag_runner.values.references import expand
from kubedag_runner.values.scope import Scope
from kubedag_runner.workflow.policies import Condition, matches_expectation

_EVAL_TIMEOUT_SECONDS = 30
_MAX_EVAL_OUTPUT_BYTES = 1024 * 1024
_MAX_QUOTED_CONDITION_CHARS = 80
# Group 1 is a command in backticks. Group 2 is one in `$(...)`, which may hold quotes and one level
# of parentheses.
_COMMAND_SUBSTITUTION = re.compile(
    r"""(?<!\\)`((?:\\.|[^`\\])*+)`
    | (?<!\\)\$\(((?:\\.|'[^']*+'|"(?:\\.|[^"\\])*+"|\([^()]*+\)|[^)\\])*+)\)""",
    re.VERBOSE | re.DOTALL,
)


@dataclass(frozen=True, slots=True)
class Evaluator:
    """Runs the commands of conditions and `eval` fields, with one scope, shell and directory."""

    scope: Scope
    shell: Shell
    options: ProcessOptions
    process_env: Mapping[str, str]

    async def evaluate(self, text: str) -> str:
        """Expand the references in `text`, and replace each command in it with its output.

        Commands are found before references are expanded, so that no value can add a command.
        """
        parts = []
        position = 0
        for match in _COMMAND_SUBSTITUTION.finditer(text):
            command = match[1] if match[2] is None else match[2]
            parts.append(expand(text[position : match.start()], self.scope, self.process_env))
            parts.append(await self._command_output(command))
            position = match.end()
        parts.append(expand(text[position:], self.scope, self.process_env))
        return "".join(parts)

    async def _command_output(self, command: str) -> str:
        stdout = bytearray()
        stderr = bytearray()
        options = replace(
            self.options,
            env={**self.process_env, **self.options.env},
            # One byte beyond the limit is kept, to show that the limit was passed.
            stdout=lambda data: stdout.extend(data[: _MAX_EVAL_OUTPUT_BYTES + 1 - len(stdout)]),
            stderr=lambda data: stderr.extend(data[: _MAX_EVAL_OUTPUT_BYTES - len(stderr)]),
        )
        try:
            async with asyncio.timeout(_EVAL_TIMEOUT_SECONDS):
                exit_code = await run_shell_text(command, self.shell, self.scope, options)
        except TimeoutError:
            raise KubedagError(
                f"eval failed: a command took over {_EVAL_TIMEOUT_SECONDS} s."
            ) from None

        if exit_code or len(stdout) > _MAX_EVAL_OUTPUT_BYTES:
            cause = "it printed over 1 MiB"
            if exit_code:
                cause = stderr.decode(errors="replace").strip()
            message = f"eval failed with exit code {exit_code}: {cause}"
            raise KubedagError(message.removesuffix(": "))
        return as_variable_value(stdout)

    async def is_met(self, condition: Condition) -> bool:
        """Return whether a condition's command succeeds, or its value is the expected one."""
        if condition.expected is None:
            result = await self._command_succeeds(condition.condition or "")
        else:
            result = await self._value_matches(condition, condition.expected)
        return not result if condition.negate else result

    async def _command_succeeds(self, command: str) -> bool:
        try:
            return await run_shell_text(command, self.shell, self.scope, self.options.silent()) == 0
        except StepFailed:
            return False

    async def _value_matches(self, condition: Condition, expected: str) -> bool:
        if condition.eval:
            value = await self.evaluate(condition.eval)
        else:
            value = expand(condition.condition or "", self.scope)
        return matches_expectation(expected, value.splitlines() or [""], whole=True)

    async def check_preconditions(self, conditions: list[Condition]) -> str | None:
        """Return a message about the first precondition that is not met, or None if all are.

        All of them are checked even after one has failed, as in Dagu, because a check may have
        side effects.
        """
        unmet = [condition for condition in conditions if not await self.is_met(condition)]
        return _describe_unmet(unmet[0]) if unmet else None


def _describe_unmet(condition: Condition) -> str:
    text = (condition.condition or condition.eval or "").strip()
    first_line = text.partition("\n")[0][:_MAX_QUOTED_CONDITION_CHARS]
    must = "must not" if condition.negate else "must"
    requirement = "succeed" if condition.expected is None else f'be "{condition.expected}"'
    return f"the precondition `{first_line}` {must} {requirement}"
