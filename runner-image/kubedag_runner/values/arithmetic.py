"""Finds the words of a shell command that bash evaluates as arithmetic.

Evaluating `a[$(command)]` runs that command, even if the text came from a variable. So a value in
such a word must be a whole number, and a variable that such a word reads must hold no subscript of
that kind. `((...))` and `${name[...]}` are found by the binder's scanner.
"""

import re
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

from kubedag_runner.errors import KubedagError

_MUST_BE_NUMBER = "A value that stands in shell arithmetic must be a whole number."
_SUBSCRIPT_START = re.compile(r"\w\[")
_EXPANSION_START = re.compile(r"[$`]|[<>]\(")
_WHOLE_NUMBER = re.compile(r"\s*[-+]?\d*\s*")
_COMPARISONS = ("-eq", "-ne", "-lt", "-le", "-gt", "-ge")
_TAKE_VARIABLE_NAME = ("[[", "[", "test", "printf")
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
        raise KubedagError(_MUST_BE_NUMBER)


def without_command_output(text: str) -> str:
    """Drop `$(command)` and `${#name}`, which yield other text than the variables in them."""
    return re.sub(r"\$\((?!\()[^()]*\)|`[^`]*`|\$\{#[^}]*\}", "", text)


def could_run_in_arithmetic(value: str) -> bool:
    """Return whether a value has an expansion behind a subscript's `[`, as in `a[$(command)]`."""
    subscript = _SUBSCRIPT_START.search(value) if "[" in value else None
    return bool(subscript and _EXPANSION_START.search(value, subscript.end()))


class ArithmeticInputs:
    """Follows which variables a script evaluates as arithmetic, also through its assignments."""

    def __init__(self) -> None:
        self._evaluated: list[str] = []
        self._assigned: defaultdict[str, list[str]] = defaultdict(list)

    def add_evaluated(self, *texts: str) -> None:
        """Note script text or values that bash evaluates."""
        self._evaluated += texts

    def add_assignment(self, name: str, *texts: str) -> None:
        """Note the script text and the values from which the script sets a variable."""
        self._assigned[name] += texts

    def check(self, read_data: Callable[[str], str | None], data: set[str]) -> None:
        """Fail if the script would evaluate one of the values in `data`, or such a variable.

        `read_data` returns a variable's value, unless the workflow's author wrote it.
        """
        pending = list(self._evaluated)
        seen_names: set[str] = set()
        for text in pending:
            if text in data and could_run_in_arithmetic(text):
                raise KubedagError(_MUST_BE_NUMBER)
            for name in set(re.findall(r"[A-Za-z_]\w*|(?<=[${])\d", text)) - seen_names:
                seen_names.add(name)
                value = read_data(name) or ""
                if could_run_in_arithmetic(value):
                    raise KubedagError(f"${name}: {_MUST_BE_NUMBER}")
                pending += [value, *self._assigned[name]]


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

    def __init__(self, declarations: Declarations, inputs: ArithmeticInputs) -> None:
        self._declarations = declarations
        self._inputs = inputs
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
        self._check_word(word, values)
        self._previous_word = word
        self._previous_values = values
        if self.name == "[[" and word == "]]":
            # Inside `[[ ]]` operators do not end the command. From here on they do.
            self.name = "test"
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

    def _check_word(self, word: str, values: list[str]) -> None:
        if self.name == "[[" and word in _COMPARISONS:
            self._require_numbers(self._previous_word, self._previous_values)
        elif (
            (self.name == "[[" and self._previous_word in _COMPARISONS)
            or self.name == "let"
            or self._has_integer_flag
            or self._assigns_number(word)
        ):
            self._require_numbers(word, values)
        elif self._previous_word == "-v" and self.name in _TAKE_VARIABLE_NAME:
            # The word names a variable, and may do so with a subscript.
            self._inputs.add_evaluated(word, *values)
        elif self.takes_assignments and _ASSIGNMENT.match(word):
            name, text = re.split(r"\W", word, maxsplit=1)
            self._inputs.add_assignment(name, without_command_output(text), *values)

    def _require_numbers(self, word: str, values: list[str]) -> None:
        self._inputs.add_evaluated(without_command_output(word))
        for value in values:
            require_whole_number(value)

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
