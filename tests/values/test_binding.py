"""A value in `run` stays data, checked with real shells."""

import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kubedag_runner.errors import KubedagError
from kubedag_runner.values.binding import bind
from kubedag_runner.values.scope import Scope

FRAGMENTS = [
    *"'\"`\\$(){};&|<>#!*\n\t aé",
    "$(touch pwned)",
    "`touch pwned`",
    "; touch pwned;",
    "'; touch pwned; '",
    '"; touch pwned; "',
    "\nEOF\ntouch pwned\n",
    "${params.v}",
    "$HOME",
]
HOSTILE_VALUES = st.lists(st.sampled_from(FRAGMENTS), max_size=6).map("".join)
QUOTING_CONTEXTS = {
    "double quotes": 'printf %s "<@>"',
    "single quotes": "printf %s '<@>'",
    "assignment": 'x=@; printf %s "<$x>"',
    "here-document": "cat <<EOF\n<@>\nEOF",
    "quoted here-document": "cat <<'EOF'\n<@>\nEOF",
    "indented here-document": 'cat <<-"EOF"\n\t<@>\n\tEOF',
    "second here-document": "cat <<A >/dev/null; cat <<\\B\nit's\nA\n<@>\nB",
    "substitution in quotes": "printf %s \"$(printf %s '<@>')\"",
    "backticks": "printf %s \"`printf %s '<@>'`\"",
    "substitution in a here-document": "cat <<EOF\n$(printf %s '<@>')\nEOF",
    "default of a variable": 'printf %s "${unset:-<@>}"',
    "after a comment": "# it's @\nprintf %s '<@>'",
    "case in a substitution": "printf %s \"$(case a in a) printf %s '<@>';; esac)\"",
    "after arithmetic": "x=$((1 << 2)); printf %s '<@>'",
}
SHELLS = ["dash", "bash"]


def bind_template(template, value):
    """Bind a script in which each `@` is a reference to the value."""
    return bind(template.replace("@", "${params.v}"), Scope(params={"v": value}))


def run_in_shell(shell, template, value, directory):
    bound = bind_template(template, value)
    env = {"PATH": "/usr/bin:/bin", **bound.variables}
    return subprocess.run(
        [shell, "-c", bound.script], env=env, cwd=directory, capture_output=True, text=True
    )


@pytest.mark.parametrize("shell", SHELLS)
@pytest.mark.parametrize("context", QUOTING_CONTEXTS)
@settings(max_examples=25)
@given(value=HOSTILE_VALUES)
def test_a_value_arrives_unchanged_and_runs_nothing(shell, context, tmp_path, value):
    result = run_in_shell(shell, QUOTING_CONTEXTS[context], value, tmp_path)
    assert result.stdout.removesuffix("\n") == f"<{value}>"
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("shell", SHELLS)
@given(value=HOSTILE_VALUES)
def test_an_unquoted_value_is_split_into_words_and_runs_nothing(shell, tmp_path, value):
    result = run_in_shell(shell, "set -f; printf '[%s]' @", value, tmp_path)
    assert result.stdout == ("".join(f"[{word}]" for word in value.split()) or "[]")
    assert not list(tmp_path.iterdir())


@given(value=HOSTILE_VALUES)
def test_a_value_in_ansi_quotes_is_not_read_for_escapes(tmp_path, value):
    assert (
        run_in_shell("bash", r"printf %s $'it\'s\t@\t'", value, tmp_path).stdout
        == f"it's\t{value}\t"
    )


def test_a_quoted_here_document_stays_literal_around_a_value(tmp_path):
    script = "cat <<'EOF'\n$HOME `id` \\n KUBEDAG_END @\nEOF\necho after"
    assert (
        run_in_shell("dash", script, "x", tmp_path).stdout
        == "$HOME `id` \\n KUBEDAG_END x\nafter\n"
    )


ARITHMETIC = [
    "echo $((@ + 1))",
    "(( @ > 0 ))",
    "[[ @ -eq 1 ]]",
    '[[ 1 -le "@" ]]',
    "let x=@",
    "a=(1 2); echo ${a[@]}",
    "x=abc; echo ${x:@}",
    "a[@]=1",
    "declare -i n=@",
    "declare -i n; n=@",
    "[[ -n x &&\n 1@ -gt 0 ]]",
    "a[1 + @]=1",
    "a=(x [@]=1)",
    'declare "a[@]=1"',
    "a=(1 2); echo ${a[0]:@}",
    "function f { let x=@; }; f",
]


@pytest.mark.parametrize("script", ARITHMETIC)
def test_arithmetic_takes_only_whole_numbers(script, tmp_path):
    assert run_in_shell("bash", script, "1", tmp_path).returncode == 0
    with pytest.raises(KubedagError, match="whole number"):
        run_in_shell("bash", script, "a[$(touch pwned)]", tmp_path)


@pytest.mark.parametrize(
    ("script", "printed"),
    [
        ('echo "filter[@]=open"', "filter[key]=open"),
        ("set -f; echo filter[@]=open", "filter[key]=open"),
        ('[[ -n x ]] && echo -ne "@"', "key"),
        ('[[ $(echo "@" | wc -l) -eq 1 ]] && echo yes', "yes"),
        ("declare -A m; m[@]=found; echo ${m[@]}", "found"),
        ("a[0]=@; echo $a", "key"),
    ],
)
def test_what_only_looks_like_arithmetic_takes_any_value(script, printed, tmp_path):
    assert run_in_shell("bash", script, "key", tmp_path).stdout.strip() == printed


@given(
    text=st.lists(st.sampled_from([*"'\"`\\$(){}[]<#\n @", "<<", "EOF", "case "]), max_size=25).map(
        "".join
    )
)
def test_no_script_however_broken_gets_the_value_in_its_text(text):
    bound = bind_template(text, "4711")
    assert "4711" not in bound.script
    assert "\0" not in bound.script


@pytest.mark.parametrize("delimiter", ["@", "'@'", '"@"', "\\@", "E'@'"])
def test_a_reference_in_the_delimiter_of_a_here_document_leaves_no_placeholder(delimiter):
    assert "\0" not in bind_template(f"cat <<{delimiter}", "EOF").script


def test_an_author_who_wants_code_writes_eval(tmp_path):
    assert run_in_shell("dash", 'eval "@"', "echo a; echo b", tmp_path).stdout == "a\nb\n"
