"""The examples of the README and the manual, for the tests that run them."""

import ast
import re
import textwrap

from tests.testbed.machine import ROOT

PAGES = {
    page.stem: page
    for page in (ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md")))
}
_FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)


def examples(page):
    """A block without a language is a drawing."""
    found = _FENCED.findall(PAGES[page].read_text())
    return [textwrap.dedent(text) for language, text in found if language]


def example(page, phrase, own=None):
    """The one that has this phrase. `own` replaces what a reader would: hosts, names and paths."""
    [text] = [each for each in examples(page) if phrase in each]
    for made_up, real in (own or {}).items():
        assert made_up in text, f"{made_up!r} is no longer in this example:\n{text}"
        text = text.replace(made_up, str(real))
    return text


def unclaimed():
    """Those that no test asks for by a call of `example`, each with its page."""
    claimed = set()
    for file in (ROOT / "tests").rglob("test_*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            match node:
                case ast.Call(ast.Name("example"), [ast.Constant(page), ast.Constant(phrase), *_]):
                    claimed.add(example(page, phrase))
    return [(page, text) for page in PAGES for text in examples(page) if text not in claimed]
