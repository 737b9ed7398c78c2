"""Runs the text of a `run` field, and keeps the values of its references out of its code."""

import re
import shlex
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from kubedag_runner.errors import KubedagError
from kubedag_runner.system.processes import ProcessOptions, find_oversized_variables, run_process
from kubedag_runner.system.shells import Shell, choose_interpreter, split_command
from kubedag_runner.values.binding import bind
from kubedag_runner.values.references import expand
from kubedag_runner.values.scope import Scope
from kubedag_runner.values.scripts import insert_as_text

_MAX_INLINE_COMMAND_CHARS = 30_000
# Writes its first argument to a temporary file, and runs the other arguments with that file.
_RUN_FROM_TEMPORARY_FILE = (
    """f=$(mktemp) && trap 'rm -f "$f"' EXIT && printf %s "$1" > "$f" && shift && "$@" "$f\""""
)


class _PreparedCommand(NamedTuple):
    """Holds a `run` text with its references resolved, ready for its interpreter."""

    shell: Shell
    code: str
    variables: dict[str, str]
    """The environment variables that carry the values of its references."""
    arguments: list[str]
    """The run's positional parameters, for `$1`, `$2` and so on."""

    def inline_argv(self) -> list[str]:
        """Return the command line that has the code as an argument, as in `sh -c CODE`."""
        argv = self.shell.for_command(self.code)
        if self.arguments:
            # The first word after the code is `$0`.
            argv += [self.shell.name, *self.arguments]
        return argv


async def run_shell_text(text: str, shell: Shell, scope: Scope, options: ProcessOptions) -> int:
    """Run a `run` text and return its exit code.

    One line is a command. Several lines are a script, which runs from a temporary file.
    """
    command = _prepare(text, shell, scope)
    interpreter = command.shell
    if command.variables:
        options = replace(options, env={**options.env, **command.variables})
    with ExitStack() as cleanup:
        large_names = find_oversized_variables(options.env) if interpreter.is_posix else []
        if large_names:
            # The kernel will not pass these on, but a shell can read them from a file.
            lines = [f"{name}={shlex.quote(options.env[name])}\n" for name in large_names]
            variables_file = cleanup.enter_context(_temporary_file("".join(lines)))
            command = command._replace(code=f". {shlex.quote(variables_file)}; {command.code}")
        is_script = "\n" in text
        is_too_long = interpreter.is_posix and len(command.code) > _MAX_INLINE_COMMAND_CHARS
        if is_script or is_too_long:
            script = interpreter.prelude + command.code
            script_file = cleanup.enter_context(
                _temporary_file(script, options.directory, interpreter.script_suffix)
            )
            argv = [*interpreter.for_script(script_file), *command.arguments]
        else:
            argv = command.inline_argv()
        return await run_process(argv, options)


def build_remote_command(text: str, shell: Shell, scope: Scope) -> tuple[list[str], dict[str, str]]:
    """Return the command line and the variables that run a `run` text somewhere else.

    They need no local file, since a container or an SSH host shares none with the runner.
    """
    command = _prepare(text, shell, scope)
    if "\n" in text and not command.shell.is_posix:
        return ["sh", "-c", _RUN_FROM_TEMPORARY_FILE, "sh", command.code, *command.shell.argv], {}
    return command.inline_argv(), command.variables


def split_and_expand(text: str, scope: Scope) -> list[str]:
    """Split a command line that runs without a shell, and expand the references in each word.

    A value stays within its word. Each reference is hex-encoded while the line is split, so that
    the spaces and quotes in it have no effect.
    """
    encoded = re.sub(r"\$\{[^{}]*\}", _encode_reference, text)
    words = [re.sub(r"\x01(\w+)\x01", _decode_reference, word) for word in split_command(encoded)]
    return [expand(word, scope) for word in words]


def _encode_reference(reference: re.Match[str]) -> str:
    return f"\x01{reference[0].encode().hex()}\x01"


def _decode_reference(encoded: re.Match[str]) -> str:
    return bytes.fromhex(encoded[1]).decode()


def _prepare(text: str, shell: Shell, scope: Scope) -> _PreparedCommand:
    interpreter = choose_interpreter(shell, text)
    if interpreter.is_posix:
        bound = bind(text, scope)
        code = bound.script
        variables = bound.variables
    else:
        code = insert_as_text(text, scope)
        variables = {}
    if "\n" not in text and "\n" in code:
        raise KubedagError(
            "A reference put a line break into a one-line command. Write `run` as a script."
        )
    positional = [value for name, value in scope.params.items() if name.isdigit()]
    arguments = positional if interpreter.takes_arguments else []
    return _PreparedCommand(interpreter, code, variables, arguments)


async def is_command(word: str, shell: Shell, options: ProcessOptions) -> bool:
    """Return whether the shell knows a word, as a program or as a built-in.

    Only a POSIX shell can be asked, so any other is assumed to know it.
    """
    if shutil.which(word, path=options.env.get("PATH")) or not shell.is_posix:
        return True
    exit_code = await run_process(shell.for_command(f"command -v {word}"), options.silent())
    return exit_code == 0


@contextmanager
def _temporary_file(text: str, directory: Path | None = None, suffix: str = "") -> Iterator[str]:
    """Write a private file in a directory or, if that is read-only, in the system's default."""
    try:
        descriptor, path = tempfile.mkstemp(suffix, ".kubedag-script-", directory)
    except OSError:
        descriptor, path = tempfile.mkstemp(suffix, ".kubedag-script-")
    try:
        with open(descriptor, "w", encoding="utf-8", errors="surrogateescape") as file:
            file.write(text)
        yield path
    finally:
        with suppress(OSError):
            Path(path).unlink()
