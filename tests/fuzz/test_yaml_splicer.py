"""Fuzzes the editing of YAML text in place. PyYAML writes the inputs and reads the results."""

import copy

import yaml
from hypothesis import given
from hypothesis import strategies as st

from kubedag.resources.yaml_editing import edit_yaml, json_equal

WORDS = [
    "",
    "on",
    "null",
    "a b",
    "x: y",
    "# c",
    "- z",
    "one\ntwo\n",
    "\n a",
    "é,]",
    "'",
    '"',
    "*a",
    "---",
    "a\tb",
    "\\",
]
SCALARS = st.sampled_from([0, 1, True, None, 1.5, "word " * 30, *WORDS])
KEYS = st.sampled_from(["id", "run", "steps", "a b", "x: y", "#", "-"])
VALUES = st.recursive(
    SCALARS,
    lambda values: st.lists(values, max_size=3) | st.dictionaries(KEYS, values, max_size=3),
    max_leaves=8,
)
LAYOUTS = st.fixed_dictionaries(
    {
        "default_flow_style": st.sampled_from([False, True, None]),
        "indent": st.sampled_from([2, 4]),
        "width": st.sampled_from([20, 200]),
        "line_break": st.sampled_from(["\n", "\r\n"]),
        "explicit_start": st.booleans(),
        "explicit_end": st.booleans(),
        "allow_unicode": st.booleans(),
    }
)


def collections_in(value):
    if isinstance(value, dict | list):
        yield value
        for item in value.values() if isinstance(value, dict) else value:
            yield from collections_in(item)


def change_somewhere(document, draw):
    target = draw(st.sampled_from(list(collections_in(document))))
    keys = list(target) if isinstance(target, dict) else range(len(target))
    if keys and draw(st.booleans()):
        del target[draw(st.sampled_from(keys))]
    elif isinstance(target, dict):
        target[draw(KEYS)] = draw(VALUES)
    else:
        target.insert(draw(st.integers(0, len(target))), draw(VALUES))


@given(old=st.dictionaries(KEYS, VALUES, min_size=1, max_size=4), layout=LAYOUTS, data=st.data())
def test_an_edit_in_any_layout_says_what_was_wanted(old, layout, data):
    heading = "# heading" + layout["line_break"]
    text = heading + yaml.safe_dump(old, sort_keys=False, **layout)
    assert edit_yaml(text, [old]) == text

    new = copy.deepcopy(old)
    for _ in range(data.draw(st.integers(1, 3))):
        change_somewhere(new, data.draw)
    edited = edit_yaml(text, [new])
    assert json_equal(yaml.safe_load(edited), new)
    assert edited.startswith(heading)
