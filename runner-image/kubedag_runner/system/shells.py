"""Builds the command line that hands a command or a script to each family of shell."""

import os
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass

from kubedag_runner.errors import KubedagError

_POSIX = frozenset({"sh", "bash", "zsh", "ksh", "ash", "dash"})
_POWERSHELL = frozenset({"pwsh", "powershell"})
_POWERSHELL_PRELUDE = (
    "$ErrorActionPreference = 'Stop'; "
    "$OutputEncoding = [Console]::OutputEncoding = [Text.UTF8Encoding]::new($false); "
)


@dataclass(frozen=True, slots=True)
class Shell:
    argv: tuple[str, ...]
    chosen_by_step: bool = False
    """A step that names its own shell gets no `-e`, and its script's `#!` line is not used."""
    packages: Sequence[str] = ()

    @property
    def name(self) -> str:
        words = list(self.argv)
        if os.path.basename(words[0]) == "env":
            words = [w for w in words[1:] if not w.startswith("-") and "=" not in w] or words
        return os.path.basename(words[0]).lower().removesuffix(".exe")

    @property
    def is_posix(self) -> bool:
        """Whether it reads the shell language that values can be kept out of."""
        return self.name in _POSIX or self.name == "nix-shell"

    @property
    def takes_arguments(self) -> bool:
        """Whether words after the command or script become `$1`, `$2` and so on."""
        return self.name in _POSIX

    @property
    def script_suffix(self) -> str:
        return ".ps1" if self.name in _POWERSHELL else ""

    def prelude(self) -> str:
        return _POWERSHELL_PRELUDE if self.name in _POWERSHELL else ""

    def for_command(self, command: str) -> list[str]:
        argv = self._options()
        flags = self._command_flags()
        if argv[-1].lower() in flags and len(argv) > 1:
            argv.pop()
        if clash := self._carrier(argv, flags):
            raise KubedagError(
                f'The shell argument "{clash}" would take the place of the command. '
                f'Give "{flags[0]}" alone and last, or leave it out.'
            )
        if self.name == "nix-shell" and not self.chosen_by_step:
            command = f"set -e; {command}"
        return [*argv, *self._added(), flags[0], self.prelude() + command]

    def for_script(self, path: str) -> list[str]:
        if self.name == "nix-shell":
            return self.for_command(f". {shlex.quote(path)}")
        argv = self._options()
        known = self.name in _POSIX or self.name in _POWERSHELL
        if known and (clash := self._carrier(argv, (*self._command_flags(), "-s"))):
            raise KubedagError(
                f'The shell argument "{clash}" cannot be used with `run` in script form. Remove it.'
            )
        if self.name in _POWERSHELL:
            argv = [word for word in argv if word.lower() not in ("-file", "-f")]
            return [*argv, *self._added(), "-File", path]
        return [*argv, *self._added(), path]

    def _options(self) -> list[str]:
        if self.packages and self.name != "nix-shell":
            raise KubedagError(f"shell_packages needs nix-shell, and the shell is {self.name}.")
        return list(self.argv)

    def _command_flags(self) -> tuple[str, ...]:
        if self.name in _POWERSHELL:
            return ("-command", "-c")
        return ("--run",) if self.name == "nix-shell" else ("-c",)

    def _carrier(self, argv: list[str], flags: Sequence[str]) -> str | None:
        """An argument that would make the shell look for its code in another place."""
        for word in argv[1:]:
            bundled = self.name in _POSIX and re.match(r"-[a-zA-Z]*c", word)
            if bundled or re.split("[:=]", word.lower() if self.prelude() else word)[0] in flags:
                return word
        return None

    def _added(self) -> list[str]:
        wanted: list[str] = []
        if self.name in _POSIX and not self.chosen_by_step:
            wanted = ["-e"]
        elif self.name in _POWERSHELL:
            wanted = ["-NoProfile", "-NonInteractive"]
        elif self.name == "nix-shell":
            wanted = [word for package in self.packages for word in ("-p", package)]
            return wanted if {"--pure", "--impure"} & set(self.argv) else [*wanted, "--pure"]
        return [word for word in wanted if word.lower() not in map(str.lower, self.argv)]


def split_command(text: str) -> tuple[str, ...]:
    try:
        words = tuple(shlex.split(text))
    except ValueError as error:
        raise KubedagError(f'"{text}" cannot be split into words: {error}.') from None
    if not words or not words[0]:
        raise KubedagError(f'"{text}" names no program.')
    return words


def for_text(shell: Shell, text: str) -> Shell:
    """The interpreter of a `run` text: the one on a script's `#!` line, or else the shell."""
    if shell.chosen_by_step or not text.startswith("#!") or "\n" not in text:
        return shell
    return Shell(split_command(text[2:].partition("\n")[0]), chosen_by_step=True)


def words_of(shell: str | Sequence[str]) -> tuple[str, ...]:
    """A `shell` field, in either of its forms."""
    return split_command(shell if isinstance(shell, str) else shlex.join(shell))
