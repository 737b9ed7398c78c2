import pytest
from hypothesis import given
from hypothesis import strategies as st

from kubedag.resources.conversion import normalize_for_storage
from kubedag.resources.spec_text import order_env_for_file, render_spec, with_file_name
from kubedag.resources.yaml_editing import edit_yaml, json_equal, parse_documents
from kubedag.resources.yaml_writer import to_yaml

FILE = """\
# Loads the orders.
description:   'Daily load'   # shown in the list

env:
    ZONE: eu      # first, because the next needs it
    BUCKET: s3://$ZONE
labels: [etl, nightly]
smtp:

steps:
# The slow one
-   id: extract
    run: |
        ./extract.sh
        echo done

-   id: load    # idempotent
    depends: extract
    retry_policy: {limit: 2, interval_sec: 5}
    run: ./load.sh
---
name: helper   # called by nobody
steps: [{run: "true"}]
"""


def to_stored_spec(text):
    first, *others = parse_documents(text)
    return with_file_name(
        normalize_for_storage(first | ({"dags": others} if others else {})), "Daily_ETL.yaml"
    )


@pytest.mark.parametrize(
    ("change", "before", "after"),
    [
        (lambda spec: None, "", ""),
        (lambda spec: spec.update(description="It's new"), "'Daily load'", "'It''s new'"),
        (lambda spec: spec["env"][0].update(ZONE="us"), "ZONE: eu ", "ZONE: us "),
        (lambda spec: spec["env"].append({"A": "on"}), "$ZONE\n", "$ZONE\n    A: 'on'\n"),
        (lambda spec: spec["labels"].append("a,b"), "nightly]", 'nightly, "a,b"]'),
        (lambda spec: spec["steps"][1]["retry_policy"].update(limit=3), "limit: 2", "limit: 3"),
        (lambda spec: spec["steps"][1].pop("depends"), "    depends: extract\n", ""),
        (lambda spec: spec["steps"][0].pop("id"), "id: extract\n    ", ""),
        (
            lambda spec: spec["steps"][0].update(run="echo"),
            "|\n        ./extract.sh\n        echo done",
            "echo",
        ),
        (
            lambda spec: spec["steps"].append({"run": "x", "id": "z"}),
            "./load.sh\n",
            "./load.sh\n- id: z\n  run: x\n",
        ),
        (lambda spec: spec.update(queue="main"), "smtp:\n", "smtp:\nqueue: main\n"),
        (lambda spec: spec["dags"][0].update(name="aide"), "name: helper", "name: aide"),
        (lambda spec: spec.pop("dags"), FILE[FILE.index("---") :], ""),
    ],
)
def test_an_edit_changes_only_its_own_characters(change, before, after):
    spec = to_stored_spec(FILE)
    change(spec)
    assert render_spec(spec, FILE, "Daily_ETL.yaml") == FILE.replace(before, after)


def test_windows_line_endings_and_a_mark_stay():
    text = "\ufeff# note\r\na: 1\r\n"
    assert edit_yaml(text, [{"a": 1, "b": 2}]) == text + "b: 2\r\n"


def test_a_change_to_an_anchor_does_not_leak_into_its_alias():
    text = "# note\na: &shared\n  x: 1\nb: *shared\nc:\n  <<: *shared\n"
    documents = [{"a": {"x": 2}, "b": {"x": 1}, "c": {"x": 1}}]
    assert parse_documents(edit_yaml(text, documents)) == documents


SCALARS = st.sampled_from(
    [0, 1, True, 1.5, "", "on", "a b", "x: y", "#", "- z", "one\ntwo\n", " é,]"]
)
KEYS = st.sampled_from(["id", "run", "steps", "n", "a b"])
VALUES = st.recursive(
    SCALARS, lambda values: st.lists(values, max_size=3) | st.dictionaries(KEYS, values, max_size=3)
)
DOCUMENTS = st.lists(st.dictionaries(KEYS, VALUES, min_size=1, max_size=4), min_size=1, max_size=2)


@given(old=DOCUMENTS, new=DOCUMENTS)
def test_the_result_always_says_what_was_wanted_and_keeps_its_heading(old, new):
    result = edit_yaml("# heading\n" + "---\n".join(map(to_yaml, old)), new)
    assert json_equal(parse_documents(result), new)
    assert result.startswith("# heading\n")


def test_a_step_takes_its_comments_along_when_it_moves_or_goes():
    a = "  # about a\n  - {id: a}\n"
    b = "  # about b\n  - id: b  # too\n"
    assert (
        edit_yaml(f"steps:\n{a}{b}", [{"steps": [{"id": "b"}, {"id": "a"}]}]) == f"steps:\n{b}{a}"
    )
    assert edit_yaml(f"steps:\n{a}{b}", [{"steps": [{"id": "b"}]}]) == f"steps:\n{b}"


def test_variables_that_read_each_other_are_published_in_a_working_order():
    spec = order_env_for_file({"env": {"A": "$B/x", "B": "one"}})
    assert (
        render_spec(spec, "env:\n  A: $B/x\n  B: one\n", "a.yaml")
        == "env:\n  - B: one\n  - A: $B/x\n"
    )
