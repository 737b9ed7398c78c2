"""Finds the words of a shell command that bash evaluates as arithmetic.

Evaluating `a[$(command)]` runs that command, even if the text came from a variable. So a value in
such a word must be a whole number. `((...))` and `${name[...]}` are left to the binder's scanner.
"""

import re
from typing import NamedTuple

from kubedag_runner.errors import KubedagError

_WHOLE_NUMBER = re.compile(r"\s*[-+]?\d*\s*")
_COMPARISONS = ("-eq", "-ne", "-lt", "-le", "-gt", "-ge")
_DECLARATIONS = ("declare", "local", "typeset", "readonly", "export")
_BEFORE_COMMAND = frozenset(
    ["if", "then", "elif", "else", "while", "until", "do", "{", "!", "time", "builtin", "command"]
)
_ASSIGNMENT = re.compile(r"\w+(?:\[.*\])?\+?=", re.DOTALL)
_ASSOCIATIVE_DECLARATION = re.compile(
    r"\b(?:declare|local|typeset)(?: +-\w+)*? +-\w*A\w*((?: +-?\w+)+)"
)
_INTEGER_DECLARATION = re.compile(
    r"\b(?:declare|local|typeset)(?: +-\w+)*? +-\w*i\w*((?: +-?\w+)+)"
)


def require_whole_number(value: str) -> None:
    if not _WHOLE_NUMBER.fullmatch(value):
        raise KubedagError("A value that stands in shell arithmetic must be a whole number.")


class Declarations(NamedTuple):
    """The variables to which a script gives a type."""

    associative_arrays: frozenset[str]
    """Their subscripts are text. Those of any other array are arithmetic."""
    integers: frozenset[str]
    """Whatever is assigned to them is arithmetic."""


def find_declarations(script: str) -> Declarations:
    def names(pattern: re.Pattern[str]) -> frozenset[str]:
        return frozenset(" ".join(pattern.findall(script)).split())

    return Declarations(names(_ASSOCIATIVE_DECLARATION), names(_INTEGER_DECLARATION))


class SimpleCommand:
    """Follows the words of one command after another, and checks the values in them."""

    def __init__(self, declarations: Declarations) -> None:
        self._declarations = declarations
        self.name = ""
        """The command's first word that is no assignment, or "" if that is still to come."""
        self.open_array = ""
        """The variable in `name=(...)`, while that list is being read."""
        self._has_integer_flag = False
        self._previous_word = ""
        self._previous_values: list[str] = []

    @property
    def takes_assignments(self) -> bool:
        return not self.name or self.name in _DECLARATIONS

    def add_word(self, word: str, values: list[str]) -> None:
        """Take the next word as it is written, with the values that stand directly in it."""
        for value in self._arithmetic_values(word, values):
            require_whole_number(value)
        self._previous_word = word
        self._previous_values = values
        if self.name == "[[" and word == "]]":
            self.name = word
        elif self.name == "function" and word == "{":
            self.name = ""
        elif self.name in _DECLARATIONS and re.fullmatch(r"-\w*i\w*", word):
            self._has_integer_flag = True
        elif not self.name and not self.open_array and _names_command(word):
            self.name = word

    def add_operator(self, char: str) -> None:
        """Take a character that separates words. Most of them end the command."""
        if char == "(" and self.takes_assignments and self._previous_word.endswith("="):
            self.open_array = self._previous_word.rstrip("+=")
        elif char == ")" and self.open_array:
            self.open_array = ""
        elif char not in " \t<>" and self.name != "[[" and not self.open_array:
            self.name = ""
            self._has_integer_flag = False
            self._previous_word = ""

    def _arithmetic_values(self, word: str, values: list[str]) -> list[str]:
        if self.name == "[[":
            if word in _COMPARISONS:
                return self._previous_values
            return values if self._previous_word in _COMPARISONS else []
        is_arithmetic = self.name == "let" or self._has_integer_flag or self._assigns_number(word)
        return values if is_arithmetic else []

    def _assigns_number(self, word: str) -> bool:
        """Return whether the word sets an integer, or hides a subscript in quotes for `declare`."""
        target = re.match(r"""(["']?)(\w+)(\+?=|\[)""", word)
        if not target or not self.takes_assignments:
            return False
        quote, name, after_name = target.groups()
        if name in self._declarations.integers:
            return True
        is_quoted_subscript = bool(self.name and quote) and after_name == "["
        return is_quoted_subscript and name not in self._declarations.associative_arrays


def _names_command(word: str) -> bool:
    return word not in _BEFORE_COMMAND and not _ASSIGNMENT.match(word)
