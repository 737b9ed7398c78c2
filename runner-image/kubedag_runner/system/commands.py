"""Runs the text of a `run` field, with its values kept as data."""

import re
import shlex
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from kubedag_runner.errors import KubedagError
from kubedag_runner.system.processes import ProcessOptions, oversized, run_process
from kubedag_runner.system.shells import Shell, for_text, split_command
from kubedag_runner.values.binding import Bound, bind
from kubedag_runner.values.references import expand, pieces
from kubedag_runner.values.scope import Scope

_LONGEST_ARGUMENT = 30_000
_FROM_A_FILE = (
    """f=$(mktemp) && trap 'rm -f "$f"' EXIT && printf %s "$1" > "$f" && shift && "$@" "$f\""""
)


async def run_text(text: str, shell: Shell, scope: Scope, launch: ProcessOptions) -> int:
    """One line is a command. Several lines are a script, which runs from a temporary file."""
    is_script = "\n" in text
    shell, bound, positional = _prepared(text, shell, scope)
    if bound.variables:
        launch = replace(launch, env={**launch.env, **bound.variables})
    with ExitStack() as files:
        code = bound.script
        if shell.is_posix and (large := oversized(launch.env)):
            # The kernel will not pass these on, but a shell can hold them itself.
            assignments = "".join(f"{name}={shlex.quote(launch.env[name])}\n" for name in large)
            values = files.enter_context(_temporary(assignments, None, ""))
            code = f". {shlex.quote(values)}; {code}"
        if is_script or (shell.is_posix and len(code) > _LONGEST_ARGUMENT):
            script = _temporary(shell.prelude() + code, launch.directory, shell.script_suffix)
            argv = [*shell.for_script(files.enter_context(script)), *positional]
        else:
            argv = shell.for_command(code) + ([shell.name, *positional] if positional else [])
        return await run_process(argv, launch)


def portable(text: str, shell: Shell, scope: Scope) -> tuple[list[str], dict[str, str]]:
    """The same for a place that shares no files with this one: a command line and variables."""
    shell, bound, positional = _prepared(text, shell, scope)
    if "\n" in text and not shell.is_posix:
        return ["sh", "-c", _FROM_A_FILE, "sh", bound.script, *shell.argv], {}
    return shell.for_command(bound.script) + (
        [shell.name, *positional] if positional else []
    ), bound.variables


def plain_words(text: str, scope: Scope) -> list[str]:
    """A command line for which no shell is needed. A value stays within its word."""
    guarded = re.sub(r"\$\{[^{}]*\}", lambda found: found[0].encode().hex().join("\1\1"), text)
    words = [
        re.sub(r"\x01(\w+)\x01", lambda f: bytes.fromhex(f[1]).decode(), w)
        for w in split_command(guarded)
    ]
    return [expand(word, scope) for word in words]


def _prepared(text: str, shell: Shell, scope: Scope) -> tuple[Shell, Bound, list[str]]:
    shell, parts = for_text(shell, text), pieces(text, scope)
    bound = bind(parts) if shell.is_posix else Bound("".join(parts), {})
    if "\n" not in text and "\n" in bound.script:
        raise KubedagError(
            "A reference put a line break into a one-line command. Write `run` as a script."
        )
    positional = [value for name, value in scope.params.items() if name.isdigit()]
    return shell, bound, positional if shell.takes_arguments else []


async def is_command(word: str, shell: Shell, launch: ProcessOptions) -> bool:
    """Whether the shell knows a word, as a program or as one of its own."""
    if shutil.which(word, path=launch.env.get("PATH")) or not shell.is_posix:
        return True
    return await run_process(shell.for_command(f"command -v {word}"), launch.silent()) == 0


@contextmanager
def _temporary(text: str, directory: Path | None, suffix: str) -> Iterator[str]:
    """A private file in a directory or, where that is read-only, in the system's."""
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
