"""Builds the command line that hands a command or a script to each family of shell."""

import os
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass

from kubedag_runner.errors import KubedagError

_POSIX_SHELLS = frozenset({"sh", "bash", "zsh", "ksh", "ash", "dash"})
_POWERSHELLS = frozenset({"pwsh", "powershell"})
_POWERSHELL_PRELUDE = (
    "$ErrorActionPreference = 'Stop'; "
    "$OutputEncoding = [Console]::OutputEncoding = [Text.UTF8Encoding]::new($false); "
)


@dataclass(frozen=True, slots=True)
class Shell:
    """Describes a shell or another interpreter, and builds its command lines."""

    argv: tuple[str, ...]
    chosen_by_step: bool = False
    """A step that names its own shell gets no `-e`, and its script's `#!` line is not used."""
    packages: Sequence[str] = ()
    """The packages that nix-shell provides."""

    @property
    def name(self) -> str:
        """The program's name in lower case, such as `bash` for `/usr/bin/env bash`."""
        program, *arguments = self.argv
        if os.path.basename(program) == "env":
            operands = [word for word in arguments if not word.startswith("-") and "=" not in word]
            program = operands[0] if operands else program
        return os.path.basename(program).lower().removesuffix(".exe")

    @property
    def is_posix(self) -> bool:
        """Whether it reads the POSIX shell language, whose code values can be kept out of."""
        return self.name in _POSIX_SHELLS or self.name == "nix-shell"

    @property
    def takes_arguments(self) -> bool:
        """Whether words after the command or script become `$1`, `$2` and so on."""
        return self.name in _POSIX_SHELLS

    @property
    def script_suffix(self) -> str:
        """The suffix that the interpreter requires of a script's file."""
        return ".ps1" if self.name in _POWERSHELLS else ""

    @property
    def prelude(self) -> str:
        """The code that goes before every command and script."""
        return _POWERSHELL_PRELUDE if self.name in _POWERSHELLS else ""

    def for_command(self, command: str) -> list[str]:
        """Return the command line that runs code given as an argument, as in `sh -c CODE`."""
        self._check_packages()
        argv = list(self.argv)
        flags = self._command_flags()
        if len(argv) > 1 and argv[-1].lower() in flags:
            argv.pop()
        conflict = self._find_code_flag(argv, flags)
        if conflict:
            raise KubedagError(
                f'The shell argument "{conflict}" would take the place of the command. '
                f'Give "{flags[0]}" alone and last, or leave it out.'
            )
        if self.name == "nix-shell" and not self.chosen_by_step:
            command = f"set -e; {command}"
        return [*argv, *self._default_arguments(), flags[0], self.prelude + command]

    def for_script(self, path: str) -> list[str]:
        """Return the command line that runs a script's file."""
        if self.name == "nix-shell":
            return self.for_command(f". {shlex.quote(path)}")
        self._check_packages()
        argv = list(self.argv)
        if self.name in _POSIX_SHELLS or self.name in _POWERSHELLS:
            conflict = self._find_code_flag(argv, (*self._command_flags(), "-s"))
            if conflict:
                raise KubedagError(
                    f'The shell argument "{conflict}" cannot be used with `run` in script form. '
                    "Remove it."
                )
        if self.name in _POWERSHELLS:
            argv = [word for word in argv if word.lower() not in ("-file", "-f")]
            return [*argv, *self._default_arguments(), "-File", path]
        return [*argv, *self._default_arguments(), path]

    def _check_packages(self) -> None:
        if self.packages and self.name != "nix-shell":
            raise KubedagError(f"shell_packages needs nix-shell, and the shell is {self.name}.")

    def _command_flags(self) -> tuple[str, ...]:
        """Return the flags that are followed by code, the preferred one first."""
        if self.name in _POWERSHELLS:
            return ("-command", "-c")
        return ("--run",) if self.name == "nix-shell" else ("-c",)

    def _find_code_flag(self, argv: list[str], flags: Sequence[str]) -> str | None:
        """Return an argument that would make the shell take its code from somewhere else."""
        for word in argv[1:]:
            # Short flags can be combined, as in `-ec`. PowerShell's flags ignore case.
            is_combined = self.name in _POSIX_SHELLS and re.match(r"-[a-zA-Z]*c", word)
            normalized = word.lower() if self.name in _POWERSHELLS else word
            flag = re.split("[:=]", normalized)[0]
            if is_combined or flag in flags:
                return word
        return None

    def _default_arguments(self) -> list[str]:
        """Return the arguments that kubedag adds for this shell, unless the author gave them."""
        if self.name == "nix-shell":
            return self._nix_arguments()
        if self.name in _POWERSHELLS:
            defaults = ["-NoProfile", "-NonInteractive"]
        elif self.name in _POSIX_SHELLS and not self.chosen_by_step:
            defaults = ["-e"]
        else:
            defaults = []
        present = [word.lower() for word in self.argv]
        return [word for word in defaults if word.lower() not in present]

    def _nix_arguments(self) -> list[str]:
        arguments = []
        for package in self.packages:
            arguments += ["-p", package]
        if "--pure" not in self.argv and "--impure" not in self.argv:
            arguments.append("--pure")
        return arguments


def split_command(text: str) -> tuple[str, ...]:
    """Split a command line into words as a shell would, or raise KubedagError."""
    try:
        words = tuple(shlex.split(text))
    except ValueError as error:
        raise KubedagError(f'"{text}" cannot be split into words: {error}.') from None
    if not words or not words[0]:
        raise KubedagError(f'"{text}" names no program.')
    return words


def choose_interpreter(shell: Shell, text: str) -> Shell:
    """Return the interpreter of a `run` text: the one on its `#!` line, or else the shell."""
    has_shebang = text.startswith("#!") and "\n" in text
    if shell.chosen_by_step or not has_shebang:
        return shell
    shebang = text.removeprefix("#!").partition("\n")[0]
    return Shell(split_command(shebang), chosen_by_step=True)


def parse_shell_field(shell: str | Sequence[str]) -> tuple[str, ...]:
    """Return the words of a `shell` field, which is one line or a list."""
    return split_command(shell if isinstance(shell, str) else shlex.join(shell))
