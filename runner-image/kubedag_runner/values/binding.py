"""Keeps values out of shell code.

Data never enters the script. Each piece travels in a variable, and its reference becomes an
expansion of that variable, quoted to suit the place where it stands. A shell does not parse what
an expansion yields, so a mistake in this reader could split a word wrongly but could run nothing.
Arithmetic is the one place where a shell does evaluate a value, so only whole numbers go there.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from kubedag_runner.errors import KubedagError
from kubedag_runner.values.text import Authored

_HOLE = "\0"
_MAX_DEPTH = 100
_HEREDOC = re.compile(r"""<<(-?)[ \t]*((?:'[^'\n]*'|"[^"\n]*"|\\.|[^\s;&|<>()'"\\\0])+)""")
_KEYWORD = re.compile(r"(case|esac|let)(?=[\s;)]|$)")
_COMPARISON = r"-(?:eq|ne|lt|le|gt|ge)"
# What stands before or after a value that bash reads as arithmetic, outside of `((` and `let`.
_NUMBER_AFTER = re.compile(
    rf"""(?: \[\[[^\n]*\s{_COMPARISON}\s+
    | \b(?:declare|local|typeset)\s+-\w*i\w*\s+\w+= )["']?$""",
    re.VERBOSE,
)
_NUMBER_BEFORE = re.compile(rf"""["']?(?:\s+{_COMPARISON}\s[^\n]*\]\]|\]\+?=)""")
_INDEXED = re.compile(r"\$\{[#!]?\w+(?:\[|:(?![-+?=]))")
_WORD_BREAK = " \t\n;&|()`"


@dataclass(frozen=True, slots=True)
class Bound:
    script: str
    variables: dict[str, str]


def bind(parts: Iterable[str]) -> Bound:
    """Join authored text and data into a script and the variables that it needs."""
    text, values = [], []
    for part in parts:
        if isinstance(part, Authored):
            text.append(part.replace(_HOLE, ""))
        else:
            text.append(_HOLE)
            values.append(part)
    if not values:
        return Bound("".join(text), {})
    variables: dict[str, str] = {}
    return Bound(_Reader("".join(text), values, variables).code(), variables)


class _Reader:
    """Copies shell text, and fills each hole with an expansion."""

    def __init__(
        self, text: str, values: list[str], variables: dict[str, str], depth: int = 0
    ) -> None:
        self.text, self.values, self.variables, self.depth = text, values, variables, depth
        self.at = 0
        self.arithmetic = 0

    def take(self, count: int = 1) -> str:
        self.at += count
        return self.text[self.at - count : self.at]

    def sees(self, *starts: str) -> bool:
        return self.text.startswith(starts, self.at)

    def hole(self, before: str = "", after: str = "") -> str:
        value = self.values[len(self.variables)]
        line = self.text[max(self.text.rfind("\n", 0, self.at), self.at - 200, 0) : self.at]
        compared = _NUMBER_AFTER.search(line) or _NUMBER_BEFORE.match(self.text, self.at + 1)
        if (self.arithmetic or compared) and not re.fullmatch(r"\s*[-+]?\d*\s*", value):
            raise KubedagError("A value that stands in shell arithmetic must be a whole number.")
        name = f"KUBEDAG_VALUE_{len(self.variables) + 1}"
        self.variables[name] = value
        self.at += 1
        return f"{before}${{{name}}}{after}"

    def code(self, closer: str = "") -> str:
        """Unquoted text, up to the end of a command substitution."""
        out: list[str] = []
        heredocs: list[tuple[int, re.Match[str]]] = []
        parentheses = cases = 0
        outer, self.arithmetic = self.arithmetic, 0
        while self.at < len(self.text):
            char = self.text[self.at]
            word_start = not out or self.text[self.at - 1] in _WORD_BREAK
            if char == closer and (closer == "`" or not (parentheses or cases)):
                break
            if char in ";\n":
                self.arithmetic = 0
            if char == "#" and word_start:
                out.append(self.until("\n", "", ""))
            elif word_start and (keyword := _KEYWORD.match(self.text, self.at)):
                if self.starts_command():
                    cases = max(0, cases + {"case": 1, "esac": -1}.get(keyword[0], 0))
                    self.arithmetic = int(keyword[0] == "let")
                out.append(self.take(len(keyword[0])))
            elif self.sees("(("):
                out.append(self.sum("(", ")"))
            elif self.sees("<<<"):
                out.append(self.take(3))
            elif heredoc := _HEREDOC.match(self.text, self.at):
                heredocs.append((len(out), heredoc))
                out.append(self.take(len(heredoc[0])))
            elif char == "\n":
                out.append(self.take())
                for index, heredoc in heredocs:
                    out[index], body = self.heredoc(heredoc)
                    out.append(body)
                heredocs.clear()
            else:
                parentheses = max(0, parentheses + {"(": 1, ")": -1}.get(char, 0))
                out.append(self.word())
        self.arithmetic = outer
        return "".join(out)

    def starts_command(self) -> bool:
        before = self.text[max(0, self.at - 80) : self.at].rstrip(" \t")
        return not before or before.endswith((*"\n;&|(){`", "then", "else", "do"))

    def word(self) -> str:
        """One piece of an unquoted word."""
        if self.sees("$'"):
            return self.take(2) + self.until("'", "'\"", "\"$'", escapes=True) + self.take()
        if self.sees("'"):
            return self.take() + self.until("'", "'\"", "\"'") + self.take()
        if self.sees('"'):
            return self.take() + self.expanding('"') + self.take()
        return self.expansion(quoted=False)

    def until(self, end: str, before: str, after: str, escapes: bool = False) -> str:
        """Text in which nothing expands. A hole leaves the quotes and enters them again."""
        out = []
        while self.at < len(self.text) and not self.sees(end):
            if self.sees(_HOLE):
                out.append(self.hole(before, after))
            else:
                out.append(self.escaped() if escapes and self.sees("\\") else self.take())
        return "".join(out)

    def escaped(self) -> str:
        return self.take() + ("\\" if self.sees(_HOLE) else self.take())

    def expanding(self, end: str) -> str:
        """The inside of double quotes, or of a here-document."""
        out = []
        while self.at < len(self.text) and not (end and self.sees(end)):
            out.append(self.expansion(quoted=True))
        return "".join(out)

    def expansion(self, quoted: bool) -> str:
        if self.sees(_HOLE):
            return self.hole()
        if self.sees("\\"):
            return self.escaped()
        if self.sees("$" + _HOLE):
            return "\\" + self.take()
        if not self.sees("$(", "$[", "${", "`"):
            return self.take()
        if (depth := self.depth) >= _MAX_DEPTH:
            raise KubedagError(f"The command nests more than {_MAX_DEPTH} expansions.")
        self.depth += 1
        if self.sees("$(("):
            text = self.take() + self.sum("(", ")")
        elif self.sees("$["):
            text = self.take() + self.sum("[", "]")
        elif self.sees("$("):
            text = self.take(2) + self.code(")") + self.take()
        elif self.sees("`"):
            text = self.take() + self.code("`") + self.take()
        else:
            text = self.braces(quoted)
        self.depth = depth
        return text

    def braces(self, quoted: bool) -> str:
        indexed = bool(_INDEXED.match(self.text, self.at))
        self.arithmetic += indexed
        out = [self.take(2)]
        while self.at < len(self.text) and not self.sees("}"):
            out.append(self.expansion(quoted) if quoted and not self.sees('"') else self.word())
        self.arithmetic -= indexed
        return "".join(out) + self.take()

    def sum(self, opener: str, closer: str) -> str:
        self.arithmetic += 1
        out, level = [self.take()], 1
        while self.at < len(self.text) and level:
            level += self.sees(opener) - self.sees(closer)
            out.append(self.word())
        self.arithmetic -= 1
        return "".join(out)

    def heredoc(self, opening: re.Match[str]) -> tuple[str, str]:
        """The opening and the body. A quoted one with data is rewritten as an expanding one."""
        dash, word = opening.groups()
        marker = re.sub(r"""\\(.)|['"]""", r"\1", word)
        indent = "\t*" if dash else ""
        end = re.compile(rf"^{indent}{re.escape(marker)}$\n?", re.M).search(self.text, self.at)
        body = self.take((end.start() if end else len(self.text)) - self.at)
        closing = self.take(len(end[0]) if end else 0)
        if _HOLE not in body:
            return opening[0], body + closing
        start = opening[0]
        if marker != word:
            body = re.sub(r"[\\$`]", r"\\\g<0>", body)
            marker = "KUBEDAG_END"
            while marker in body:
                marker += "_"
            start, closing = f"<<{dash}{marker}", marker + "\n"
        reader = _Reader(body, self.values, self.variables, self.depth)
        return start, reader.expanding("") + closing
