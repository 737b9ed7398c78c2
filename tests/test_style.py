"""Rules of style that ruff has no check for. They hold for the source, not for the tests."""

import ast

import pytest

from tests.testbed.machine import ROOT

SOURCES = [
    path
    for package in ("operator/kubedag", "runner-image/kubedag_runner")
    for path in sorted((ROOT / package).rglob("*.py"))
]


def violations(tree):
    """Yield the line and the name of each broken rule."""
    loop_conditions = {node.test for node in ast.walk(tree) if isinstance(node, ast.While)}
    for node in ast.walk(tree):
        if isinstance(node, ast.NamedExpr) and node not in loop_conditions:
            yield node.lineno, "a walrus that is not the whole condition of a while loop"
        if isinstance(node, ast.Assign) and assigns_several_values(node):
            yield node.lineno, "several assignments in one statement"
        if isinstance(node, ast.IfExp) and ast.IfExp in (type(node.body), type(node.orelse)):
            yield node.lineno, "a nested conditional expression"
    if tree.body and not ast.get_docstring(tree):
        yield 1, "a module without a docstring"


def assigns_several_values(assignment):
    return isinstance(assignment.targets[0], ast.Tuple) and isinstance(assignment.value, ast.Tuple)


def test_the_source_has_one_idea_on_a_line():
    found = [
        f"{path.relative_to(ROOT)}:{line}: {rule}"
        for path in SOURCES
        for line, rule in violations(ast.parse(path.read_text()))
    ]
    assert SOURCES
    assert found == []


@pytest.mark.parametrize(
    ("code", "count"),
    [
        ("if (x := f()): pass", 1),
        ("a, b = 1, 2", 1),
        ("x = 1 if a else 2 if b else 3", 1),
        ("while chunk := read(): pass", 0),
        ("a, b = pair()", 0),
    ],
)
def test_the_rules_find_what_they_name(code, count):
    assert len(list(violations(ast.parse(f'"""A module."""\n{code}')))) == count
