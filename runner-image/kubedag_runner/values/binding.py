"""Keeps values out of shell code, as bound parameters keep them out of SQL.

Data never enters the script. Each value travels in an environment variable, and its reference
becomes an expansion of that variable, quoted to suit the place where it stands. A shell does not
parse what an expansion yields, so a mistake in this scanner could split a word wrongly but could
run nothing. Bash does evaluate a value in arithmetic, so `arithmetic` checks what reaches it.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

from kubedag_runner.errors import KubedagError
from kubedag_runner.values.arithmetic import (
    ArithmeticInputs,
    Declarations,
    SimpleCommand,
    could_run_in_arithmetic,
    find_declarations,
    require_whole_number,
    without_command_output,
)
from kubedag_runner.values.scope import Scope
from kubedag_runner.values.script_values import ScriptValues
from kubedag_runner.values.scripts import QUOTED_VARIABLE, Code, split_script

# Marks the place of a value in the script while it is scanned. No script can hold a NUL.
_PLACEHOLDER = "\0"
_MAX_NESTING = 100
_WORD_SEPARATORS = " \t\n;&|()<>"

# A delimiter is copied as it stands, so no part of it may hold a placeholder.
_HEREDOC = re.compile(
    r"""<<(-?)[ \t]*((?:'[^'\n\0]*'|"[^"\n\0]*"|\\[^\n\0]|[^\s;&|<>()'"\\\0])+)"""
)
_SINGLE_QUOTED_TEXT = re.compile(r"[^']*+")
_ANSI_QUOTED_TEXT = re.compile(r"(?:\\.?|[^'\\])*+", re.DOTALL)
_COMMENT = re.compile(r"[^\n]*+")
_VALUE_IN_LITERAL = re.compile(rf"\0|{QUOTED_VARIABLE.pattern}")
_SUBSCRIPT_ASSIGNMENT = re.compile(r"(\w*)(?=\[(?:[^\[\]\n]|\[[^\[\]\n]*+\])*+\]\+?=)")
_PARAMETER_NAME = re.compile(r"\$\{[#!]?(\w+|[@*])?")
_OFFSET = re.compile(r":(?![-+?=])")


@dataclass(frozen=True, slots=True)
class BoundScript:
    """Holds a script and the environment variables that carry its values."""

    script: str
    variables: dict[str, str]


def bind(text: str, scope: Scope) -> BoundScript:
    """Turn a `run` text into a script for a POSIX shell, and the variables that it needs."""
    fragments = []
    values = []
    for part in split_script(text, scope):
        if isinstance(part, Code):
            fragments.append(part.text.replace(_PLACEHOLDER, ""))
        else:
            fragments.append(_PLACEHOLDER)
            values.append(part)
    script = "".join(fragments)
    may_fill_variable = '"${' in script and ("'" in script or "<<" in script)
    has_risky_variable = any(map(could_run_in_arithmetic, scope.env.values()))
    if not (values or may_fill_variable or has_risky_variable):
        return BoundScript(script, {})
    script_values = ScriptValues(values, scope)
    inputs = ArithmeticInputs()
    scanner = _ShellScanner(script, script_values, find_declarations(script), inputs)
    bound_script = scanner.read_commands()
    inputs.check(script_values.read_data_variable, {value.text for value in values})
    return BoundScript(bound_script, script_values.variables)


class _ShellScanner:
    """Copies shell text, and replaces each placeholder with the expansion of a variable.

    Each `read` method consumes one construct of the shell's grammar, and returns its new text.
    """

    def __init__(
        self,
        text: str,
        script_values: ScriptValues,
        declarations: Declarations,
        inputs: ArithmeticInputs,
        nesting: int = 0,
    ) -> None:
        self._text = text
        self._values = script_values
        self._declarations = declarations
        self._inputs = inputs
        self._nesting = nesting
        self._position = 0
        self._arithmetic_depth = 0
        self._word_start = 0
        self._word_values: list[str] = []
        """The values in the word that is being read, outside of its command substitutions."""

    def read_commands(self, terminator: str = "") -> str:
        """Read unquoted text, to its end or to the `)` or backtick that ends a substitution."""
        output: list[str] = []
        # The here-documents that this line opens, by the index of their operator in `output`.
        pending_heredocs: dict[int, re.Match[str]] = {}
        command = SimpleCommand(self._declarations, self._inputs)
        open_parentheses = 0
        open_cases = 0
        while not self._at_end():
            char = self._text[self._position]
            # In a subshell, or after a pattern of `case`, a `)` does not end the substitution.
            is_nested = open_parentheses > 0 or open_cases > 0
            if char == terminator and (terminator == "`" or not is_nested):
                break
            heredoc = _HEREDOC.match(self._text, self._position) if char == "<" else None
            if char == "#":
                output.append(self._read_comment())
            elif self._at("(("):
                output.append(self._read_arithmetic("(", ")"))
            elif self._at("<<<"):
                output.append(self._consume(3))
            elif self._at("\\\n"):
                output.append(self._consume(2))
            elif heredoc:
                pending_heredocs[len(output)] = heredoc
                output.append(self._consume(len(heredoc[0])))
            elif char in _WORD_SEPARATORS:
                open_parentheses = _update_depth(open_parentheses, char, "(", ")")
                command.add_operator(char)
                output.append(self._consume())
                if char == "\n":
                    self._read_heredocs(pending_heredocs, output)
            else:
                is_first_word = not command.name
                output.append(self._read_word(command, terminator))
                if is_first_word:
                    open_cases = _update_depth(open_cases, output[-1], "case", "esac")
        return "".join(output)

    def read_heredoc_body(self) -> str:
        """Read the body of a here-document whose delimiter is not quoted."""
        output = []
        while not self._at_end():
            variable = QUOTED_VARIABLE.match(self._text, self._position)
            escaped = self._values.fill_in_heredoc(variable["name"]) if variable else None
            if variable and escaped is not None:
                self._position = variable.end()
                output.append(self._bind(escaped))
            elif self._at(_PLACEHOLDER):
                self._position += 1
                output.append(self._bind(self._values.take_value(quotes_are_text=True)))
            else:
                output.append(self._read_expansion(quoted=True))
        return "".join(output)

    def _read_comment(self) -> str:
        """Read a comment, and drop the values in it."""
        comment = self._consume_match(_COMMENT)
        for _ in range(comment.count(_PLACEHOLDER)):
            self._values.take_value(quotes_are_text=False)
        return comment.replace(_PLACEHOLDER, "")

    def _read_word(self, command: SimpleCommand, terminator: str) -> str:
        start = self._position
        self._word_start = start
        output = [self._read_subscript(command)]
        self._word_values = []
        while (
            not self._at_end() and self._text[self._position] not in _WORD_SEPARATORS + terminator
        ):
            output.append(self._read_word_part())
        command.add_word(self._text[start : self._position], self._word_values)
        return "".join(output)

    def _read_subscript(self, command: SimpleCommand) -> str:
        """Read the `name[index]` of an assignment, if the word is one and its index a number."""
        target = _SUBSCRIPT_ASSIGNMENT.match(self._text, self._position)
        if not target or not command.takes_assignments:
            return ""
        array = target[1] or command.open_array
        if not array or array in self._declarations.associative_arrays:
            return ""
        return self._consume(len(target[1])) + self._read_arithmetic("[", "]")

    def _read_word_part(self) -> str:
        """Read one quoted string, expansion or character of an unquoted word."""
        if self._at("$'"):
            opening = self._consume(2)
            literal = self._consume_match(_ANSI_QUOTED_TEXT)
            content = self._bind_literal(literal, "'\"{}\"$'", _complete_last_escape)
        elif self._at("'"):
            opening = self._consume()
            content = self._bind_literal(self._consume_match(_SINGLE_QUOTED_TEXT), "'\"{}\"'")
        elif self._at('"'):
            opening = self._consume()
            content = self._read_double_quoted()
        else:
            return self._read_expansion(quoted=False)
        return opening + content + self._consume()

    def _read_double_quoted(self) -> str:
        output = []
        while not self._at_end() and not self._at('"'):
            output.append(self._read_expansion(quoted=True))
        return "".join(output)

    def _bind_literal(self, literal: str, template: str, escape: Callable[[str], str] = str) -> str:
        """Bind the values in text that a shell does not expand, such as that in single quotes.

        `template` leaves the quotes around an expansion and reopens them: with `'"{}"'`, the text
        `'a VALUE b'` becomes `'a '"${KUBEDAG_VALUE_1}"' b'`. `escape` is applied to
        the text between values. A literal without a value is returned as it is.
        """
        output = []
        position = 0
        for slot in _VALUE_IN_LITERAL.finditer(literal):
            if slot["name"]:
                value = self._values.fill_in_literal(slot["name"], literal, self._word_so_far)
            else:
                value = self._values.take_value(quotes_are_text=True)
            if value is not None:
                output.append(escape(literal[position : slot.start()]))
                output.append(template.format(self._bind(value)))
                position = slot.end()
        if not output:
            return literal
        return "".join(output) + escape(literal[position:])

    def _read_expansion(self, quoted: bool) -> str:
        """Read one placeholder, escape, substitution or plain character."""
        if self._at(_PLACEHOLDER):
            self._position += 1
            return self._bind(self._values.take_value(quotes_are_text=False))
        if self._at("\\" + _PLACEHOLDER, "$" + _PLACEHOLDER):
            # Unescaped, it would combine with the `$` of the expansion that follows.
            return "\\" + self._consume()
        if self._at("\\", "$$"):
            return self._consume(2)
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
            text = self._consume(2) + self._read_substitution(")") + self._consume()
        elif self._at("`"):
            text = self._consume() + self._read_substitution("`") + self._consume()
        else:
            text = self._read_parameter_expansion(quoted)
        self._nesting -= 1
        return text

    def _read_substitution(self, terminator: str) -> str:
        """Read the commands of a substitution. Their values are no part of the word around it."""
        outer_arithmetic_depth = self._arithmetic_depth
        outer_word_values = self._word_values
        self._arithmetic_depth = 0
        self._word_values = []
        commands = self.read_commands(terminator)
        self._arithmetic_depth = outer_arithmetic_depth
        self._word_values = outer_word_values
        return commands

    def _read_parameter_expansion(self, quoted: bool) -> str:
        """Read `${...}`. The index in `${array[index]}` and `${text:offset}` are arithmetic."""
        start = _PARAMETER_NAME.match(self._text, self._position)
        assert start
        output = [self._consume(len(start[0]))]
        if self._at("["):
            is_associative = start[1] in self._declarations.associative_arrays
            output.append(self._read_brackets("[", "]", is_arithmetic=not is_associative))
        has_offset = bool(_OFFSET.match(self._text, self._position))
        operand_start = self._position
        self._arithmetic_depth += has_offset
        while not self._at_end() and not self._at("}"):
            if quoted and not self._at('"'):
                output.append(self._read_expansion(quoted))
            else:
                output.append(self._read_word_part())
        self._arithmetic_depth -= has_offset
        if has_offset:
            self._note_evaluated_since(operand_start)
        return "".join(output) + self._consume()

    def _read_arithmetic(self, opener: str, closer: str) -> str:
        return self._read_brackets(opener, closer, is_arithmetic=True)

    def _read_brackets(self, opener: str, closer: str, *, is_arithmetic: bool) -> str:
        """Read from an opening bracket to the one that matches it."""
        start = self._position
        self._arithmetic_depth += is_arithmetic
        output = [self._consume()]
        open_brackets = 1
        while not self._at_end() and open_brackets:
            char = self._text[self._position]
            open_brackets = _update_depth(open_brackets, char, opener, closer)
            output.append(self._read_word_part())
        self._arithmetic_depth -= is_arithmetic
        if is_arithmetic:
            self._note_evaluated_since(start)
        return "".join(output)

    def _read_heredocs(self, pending: dict[int, re.Match[str]], output: list[str]) -> None:
        """Append the here-documents that the last line opened, and update their operators."""
        for index, opening in pending.items():
            operator, body = self._read_heredoc(opening)
            output[index] = operator
            output.append(body)
        pending.clear()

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
        is_quoted = delimiter != word
        if not is_quoted:
            scanner = _ShellScanner(
                body, self._values, self._declarations, self._inputs, self._nesting
            )
            return operator, scanner.read_heredoc_body() + closing_line

        self._word_start = self._position
        bound_body = self._bind_literal(body, "{}", _escape_for_heredoc)
        if bound_body == body:
            return operator, body + closing_line
        delimiter = "KUBEDAG_END"
        while delimiter in body:
            delimiter += "_"
        return f"<<{dash}{delimiter}", bound_body + (f"{delimiter}\n" if closing else "")

    def _note_evaluated_since(self, start: int) -> None:
        self._inputs.add_evaluated(without_command_output(self._text[start : self._position]))

    def _bind(self, value: str) -> str:
        if self._arithmetic_depth:
            require_whole_number(value)
        self._word_values.append(value)
        return self._values.add_variable(value)

    @property
    def _word_so_far(self) -> str:
        return self._text[self._word_start : self._position]

    def _at(self, *prefixes: str) -> bool:
        return self._text.startswith(prefixes, self._position)

    def _at_end(self) -> bool:
        return self._position >= len(self._text)

    def _consume(self, count: int = 1) -> str:
        start = self._position
        self._position += count
        return self._text[start : self._position]

    def _consume_match(self, pattern: re.Pattern[str]) -> str:
        match = pattern.match(self._text, self._position)
        assert match
        return self._consume(len(match[0]))


def _escape_for_heredoc(text: str) -> str:
    return re.sub(r"[\\$`]", r"\\\g<0>", text)


def _complete_last_escape(text: str) -> str:
    """Make a backslash at the end of `$'...'` text escape itself, and not the closing quote."""
    backslashes = len(text) - len(text.rstrip("\\"))
    return text + "\\" if backslashes % 2 else text


def _update_depth(depth: int, token: str, opener: str, closer: str) -> int:
    """Return how many constructs are open after a token. An unmatched closer is ignored."""
    if token == opener:
        return depth + 1
    if token == closer:
        return max(0, depth - 1)
    return depth
