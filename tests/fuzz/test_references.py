"""Fuzzes references and parameters. Bash and JSON say what the right results are."""

import json
import subprocess

from hypothesis import given
from hypothesis import strategies as st

from kubedag_runner.values.arguments import Arguments, parse_arguments
from kubedag_runner.values.masking import Masker
from kubedag_runner.values.references import expand, find_reference_paths, find_variable_references
from kubedag_runner.values.scope import Scope, StepValues
from kubedag_runner.values.storage import from_storable, to_storable
from kubedag_runner.values.text import from_bytes


def texts(*tokens, max_size=8):
    return st.lists(st.sampled_from(tokens), max_size=max_size).map("".join)


SOUP = texts(*"${}[]\\'\".:-+=?#%/*!0 \n", "${", "A", "J", "params", "s.output", "é", max_size=16)
GLOBS = texts(
    "a", "b", "é", ".", "*", "?", "[ab]", "[!a]", '"?"', "[a-c]", "[[:digit:]]", r"\*", max_size=4
)


def bash_can_replace(glob):
    """Bash finds no match for `${V/*\\*/x}`, although it does for `${V#*\\*}`."""
    return glob and not (glob.startswith("*") and glob.endswith(r"\*"))


OPERATIONS = st.one_of(
    st.tuples(st.sampled_from(["#", "##", "%", "%%"]), GLOBS).map("".join),
    st.tuples(st.sampled_from(["/", "//"]), GLOBS.filter(bash_can_replace), st.just("/x")).map(
        "".join
    ),
    texts("a", "b").map(":-{}".format),
    texts("a", "b").map(":+{}".format),
)
TEXT = st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=12)


@given(text=SOUP, value=SOUP)
def test_any_text_expands_and_no_value_is_expanded_again(text, value):
    env = {"A": value + "${HIDDEN}", "J": json.dumps({"A": [value]}), "HIDDEN": "leaked"}
    scope = Scope(env=env, params={"A": value}, step=lambda _: StepValues(output=value))
    assert "leaked" not in expand(text, scope)
    assert all(path in text for path in find_reference_paths(text))
    assert all(written in text for _, written in find_variable_references(text))


@given(text=SOUP.filter(lambda text: "\\$" not in text))
def test_a_text_whose_references_have_no_value_stays_as_it_is(text):
    assert expand(text, Scope()) == text


@given(value=texts(*"ab.é1*", "ab"), operations=st.lists(OPERATIONS, min_size=1, max_size=8))
def test_a_shell_form_gives_what_bash_gives(value, operations):
    text = "|".join(f"${{V{operation}}}" for operation in operations)
    env = {"V": value, "LC_ALL": "C.UTF-8"}
    bash = subprocess.run(["/bin/bash", "-c", f'printf %s "{text}"'], env=env, capture_output=True)
    assert expand(text, Scope(env=env)) == bash.stdout.decode()


@given(value=TEXT)
def test_a_variable_in_json_is_read_back_as_itself(value):
    assert json.loads(expand('{"k": ["${V}"]}', Scope(env={"V": value}))) == {"k": [value]}


PARAMETER_TEXT = TEXT | texts(*"\"'\\= `{}[]\n", "A", "${", "1")


@given(
    named=st.dictionaries(st.sampled_from(["A", "b_1", "_"]), PARAMETER_TEXT),
    positional=st.lists(PARAMETER_TEXT, max_size=3),
)
def test_printed_parameters_are_read_back_as_they_were(named, positional):
    values = {str(number): value for number, value in enumerate(positional, 1)} | named
    assert parse_arguments(str(Arguments(values))).values == values


@given(line=PARAMETER_TEXT)
def test_any_line_is_parameters_with_text_as_names_and_values(line):
    values = parse_arguments(line).values
    assert all(isinstance(text, str) for text in (*values, *values.values()))


@given(parts=st.lists(st.binary(max_size=3) | st.sampled_from([b"s3cret", b"*******", b"\0x00\0"])))
def test_a_stored_value_holds_no_secret_and_comes_back_whole(parts):
    masker = Masker()
    masker.add("s3cret", label="dag/TOKEN")
    value = {"output": [from_bytes(b"".join(parts)), 1]}
    stored = json.dumps(to_storable(value, masker), ensure_ascii=False).encode()
    assert b"s3cret" not in stored
    assert from_storable(json.loads(stored), masker) == value
