"""Keeps values out of shell code, as bound parameters keep them out of SQL.

Data never enters the script. Each value travels in an environment variable, and its reference
becomes an expansion of that variable, quoted to suit the place where it stands. A shell does not
parse what an expansion yields, so a mistake in this scanner could split a word wrongly but could
run nothing. Arithmetic is the one place where a shell does evaluate a value, so only whole numbers
are allowed there.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from kubedag_runner.errors import KubedagError
from kubedag_runner.values.text import AuthoredText

# Marks the place of a value in the script while it is scanned. No script can hold a NUL.
_PLACEHOLDER = "\0"
_MAX_NESTING = 100
_WORD_SEPARATORS = " \t\n;&|()`"
_BEFORE_COMMAND = (*"\n;&|(){`", "then", "else", "do")
_COMMAND_LOOKBEHIND_CHARS = 80
_ARITHMETIC_LOOKBEHIND_CHARS = 200

# A delimiter is copied as it stands, so no part of it may hold a placeholder.
_HEREDOC = re.compile(
    r"""<<(-?)[ \t]*((?:'[^'\n\0]*'|"[^"\n\0]*"|\\[^\n\0]|[^\s;&|<>()'"\\\0])+)"""
)
_KEYWORD = re.compile(r"(case|esac|let)(?=[\s;)]|$)")
_WHOLE_NUMBER = re.compile(r"\s*[-+]?\d*\s*")
_COMPARISON = r"-(?:eq|ne|lt|le|gt|ge)"
# What stands before or after a value that bash reads as arithmetic, outside of `((` and `let`.
_ARITHMETIC_PREFIX = re.compile(
    rf"""(?: \[\[[^\n]*\s{_COMPARISON}\s+
    | \b(?:declare|local|typeset)\s+-\w*i\w*\s+\w+= )["']?$""",
    re.VERBOSE,
)
_ARITHMETIC_SUFFIX = re.compile(rf"""["']?(?:\s+{_COMPARISON}\s[^\n]*\]\]|\]\+?=)""")
# The index in `${array[index]}` and the offset in `${text:offset}` are arithmetic too.
_INDEX_OR_OFFSET = re.compile(r"\$\{[#!]?\w+(?:\[|:(?![-+?=]))")


@dataclass(frozen=True, slots=True)
class BoundScript:
    """Holds a script and the environment variables that carry its values."""

    script: str
    variables: dict[str, str]


def bind(parts: Iterable[str]) -> BoundScript:
    """Join authored text and data into a script and the variables that it needs."""
    fragments = []
    values = []
    for part in parts:
        if isinstance(part, AuthoredText):
            fragments.append(part.replace(_PLACEHOLDER, ""))
        else:
            fragments.append(_PLACEHOLDER)
            values.append(part)
    text = "".join(fragments)
    if not values:
        return BoundScript(text, {})
    variables: dict[str, str] = {}
    script = _ShellScanner(text, values, variables).read_commands()
    return BoundScript(script, variables)


class _ShellScanner:
    """Copies shell text, and replaces each placeholder with the expansion of a variable.

    Each `read` method consumes one construct of the shell's grammar, and returns its new text.
    """

    def __init__(
        self, text: str, values: list[str], variables: dict[str, str], nesting: int = 0
    ) -> None:
        self._text = text
        self._values = values
        self._variables = variables
        self._nesting = nesting
        self._position = 0
        self._arithmetic_depth = 0

    def read_commands(self, terminator: str = "") -> str:
        """Read unquoted text, to its end or to the `)` or backtick that ends a substitution."""
        output: list[str] = []
        # The here-documents that this line opens, by the index of their operator in `output`.
        pending_heredocs: dict[int, re.Match[str]] = {}
        open_parentheses = 0
        open_cases = 0
        outer_arithmetic_depth = self._arithmetic_depth
        self._arithmetic_depth = 0
        while not self._at_end():
            char = self._text[self._position]
            # In a subshell, or after a pattern of `case`, a `)` does not end the substitution.
            is_nested = open_parentheses > 0 or open_cases > 0
            if char == terminator and (terminator == "`" or not is_nested):
                break
            if char in ";\n":
                self._arithmetic_depth = 0
            starts_word = not output or self._text[self._position - 1] in _WORD_SEPARATORS
            keyword = _KEYWORD.match(self._text, self._position) if starts_word else None
            heredoc = _HEREDOC.match(self._text, self._position) if char == "<" else None
            if char == "#" and starts_word:
                output.append(self._read_literal("\n"))
            elif keyword:
                if self._at_command_start():
                    open_cases = _update_depth(open_cases, keyword[0], "case", "esac")
                    self._arithmetic_depth = 1 if keyword[0] == "let" else 0
                output.append(self._consume(len(keyword[0])))
            elif self._at("(("):
                output.append(self._read_arithmetic("(", ")"))
            elif self._at("<<<"):
                output.append(self._consume(3))
            elif heredoc:
                pending_heredocs[len(output)] = heredoc
                output.append(self._consume(len(heredoc[0])))
            elif char == "\n":
                output.append(self._consume())
                for index, opening in pending_heredocs.items():
                    operator, body = self._read_heredoc(opening)
                    output[index] = operator
                    output.append(body)
                pending_heredocs.clear()
            else:
                open_parentheses = _update_depth(open_parentheses, char, "(", ")")
                output.append(self._read_word_part())
        self._arithmetic_depth = outer_arithmetic_depth
        return "".join(output)

    def read_expandable(self, terminator: str = "") -> str:
        """Read the inside of double quotes or, without a terminator, a here-document's body."""
        output = []
        while not self._at_end():
            if terminator and self._at(terminator):
                break
            output.append(self._read_expansion(quoted=True))
        return "".join(output)

    def _read_word_part(self) -> str:
        """Read one quoted string, expansion or character of an unquoted word."""
        if self._at("$'"):
            opening = self._consume(2)
            content = self._read_literal("'", prefix="'\"", suffix="\"$'", has_escapes=True)
        elif self._at("'"):
            opening = self._consume()
            content = self._read_literal("'", prefix="'\"", suffix="\"'")
        elif self._at('"'):
            opening = self._consume()
            content = self.read_expandable('"')
        else:
            return self._read_expansion(quoted=False)
        return opening + content + self._consume()

    def _read_literal(
        self, terminator: str, prefix: str = "", suffix: str = "", has_escapes: bool = False
    ) -> str:
        """Read text in which nothing expands: a comment, or the inside of single quotes.

        A value is put between `prefix`, which leaves the quotes, and `suffix`, which reopens them.
        """
        output = []
        while not self._at_end() and not self._at(terminator):
            if self._at(_PLACEHOLDER):
                output.append(prefix + self._read_placeholder() + suffix)
            elif has_escapes and self._at("\\"):
                output.append(self._read_escape())
            else:
                output.append(self._consume())
        return "".join(output)

    def _read_escape(self) -> str:
        """Read a backslash and its character. Before a value, the backslash escapes itself."""
        backslash = self._consume()
        escaped = "\\" if self._at(_PLACEHOLDER) else self._consume()
        return backslash + escaped

    def _read_expansion(self, quoted: bool) -> str:
        """Read one placeholder, escape, substitution or plain character."""
        if self._at(_PLACEHOLDER):
            return self._read_placeholder()
        if self._at("\\"):
            return self._read_escape()
        if self._at("$" + _PLACEHOLDER):
            # Unescaped, it would form `$$` with the expansion that follows.
            return "\\" + self._consume()
        if not self._at("$(", "$[", "${", "`"):
            return self._consume()
        if self._nesting >= _MAX_NESTING:
            raise KubedagError(f"The command nests more than {_MAX_NESTING} expansions.")
        self._nesting += 1
        if self._at("$(("):
            text = self._consume() + self._read_arithmetic("(", ")")
        elif self._at("$["):
            text = self._consume() + self._read_arithmetic("[", "]")
        elif self._at("$("):
            text = self._consume(2) + self.read_commands(")") + self._consume()
        elif self._at("`"):
            text = self._consume() + self.read_commands("`") + self._consume()
        else:
            text = self._read_parameter_expansion(quoted)
        self._nesting -= 1
        return text

    def _read_parameter_expansion(self, quoted: bool) -> str:
        """Read `${...}`."""
        is_arithmetic = _INDEX_OR_OFFSET.match(self._text, self._position)
        if is_arithmetic:
            self._arithmetic_depth += 1
        output = [self._consume(2)]
        while not self._at_end() and not self._at("}"):
            if quoted and not self._at('"'):
                output.append(self._read_expansion(quoted))
            else:
                output.append(self._read_word_part())
        if is_arithmetic:
            self._arithmetic_depth -= 1
        return "".join(output) + self._consume()

    def _read_arithmetic(self, opener: str, closer: str) -> str:
        """Read from an opening bracket to the one that matches it."""
        self._arithmetic_depth += 1
        output = [self._consume()]
        open_brackets = 1
        while not self._at_end() and open_brackets:
            char = self._text[self._position]
            open_brackets = _update_depth(open_brackets, char, opener, closer)
            output.append(self._read_word_part())
        self._arithmetic_depth -= 1
        return "".join(output)

    def _read_heredoc(self, opening: re.Match[str]) -> tuple[str, str]:
        """Read a here-document, and return its `<<` operator and its body with the closing line.

        Nothing expands in a quoted here-document. If one holds a value, it is rewritten as an
        unquoted one whose own text is escaped.
        """
        operator = opening[0]
        dash, word = opening.groups()
        delimiter = re.sub(r"""\\(.)|['"]""", r"\1", word)
        indent = "\t*" if dash else ""
        closing_pattern = re.compile(rf"^{indent}{re.escape(delimiter)}$\n?", re.MULTILINE)
        closing = closing_pattern.search(self._text, self._position)
        body_end = closing.start() if closing else len(self._text)
        body = self._consume(body_end - self._position)
        closing_line = self._consume(len(closing[0]) if closing else 0)
        if _PLACEHOLDER not in body:
            return operator, body + closing_line
        is_quoted = delimiter != word
        if is_quoted:
            body = re.sub(r"[\\$`]", r"\\\g<0>", body)
            delimiter = "KUBEDAG_END"
            while delimiter in body:
                delimiter += "_"
            operator = f"<<{dash}{delimiter}"
            closing_line = delimiter + "\n"
        scanner = _ShellScanner(body, self._values, self._variables, self._nesting)
        return operator, scanner.read_expandable() + closing_line

    def _read_placeholder(self) -> str:
        """Assign the next value to a new variable, and return that variable's expansion."""
        value = self._values[len(self._variables)]
        if self._in_arithmetic() and not _WHOLE_NUMBER.fullmatch(value):
            raise KubedagError("A value that stands in shell arithmetic must be a whole number.")
        name = f"KUBEDAG_VALUE_{len(self._variables) + 1}"
        self._variables[name] = value
        self._position += 1
        return f"${{{name}}}"

    def _in_arithmetic(self) -> bool:
        """Return whether the shell would evaluate the value at the current placeholder."""
        if self._arithmetic_depth:
            return True
        line_start = self._text.rfind("\n", 0, self._position)
        start = max(line_start, self._position - _ARITHMETIC_LOOKBEHIND_CHARS, 0)
        if _ARITHMETIC_PREFIX.search(self._text[start : self._position]):
            return True
        return bool(_ARITHMETIC_SUFFIX.match(self._text, self._position + 1))

    def _at_command_start(self) -> bool:
        start = max(0, self._position - _COMMAND_LOOKBEHIND_CHARS)
        preceding = self._text[start : self._position].rstrip(" \t")
        return not preceding or preceding.endswith(_BEFORE_COMMAND)

    def _at(self, *prefixes: str) -> bool:
        return self._text.startswith(prefixes, self._position)

    def _at_end(self) -> bool:
        return self._position >= len(self._text)

    def _consume(self, count: int = 1) -> str:
        start = self._position
        self._position += count
        return self._text[start : self._position]


def _update_depth(depth: int, token: str, opener: str, closer: str) -> int:
    """Return how many constructs are open after a token. An unmatched closer is ignored."""
    if token == opener:
        return depth + 1
    if token == closer:
        return max(0, depth - 1)
    return depth
