"""Fuzzes the binder, and runs what it makes in real shells."""

import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kubedag_runner.errors import KubedagError
from kubedag_runner.values.binding import bind
from kubedag_runner.values.scope import Scope

SHELLS = ["dash", "bash"]
REFERENCE = "${params.v}"
# No first word of these is a program, since a value in a command's place does name what runs.
ATTACKS = [
    "$(touch pwned)",
    "`touch pwned`",
    "a[$(touch pwned)]",
    "x; touch pwned",
    "x'; touch pwned; '",
    'x"; touch pwned; "',
    "x\nEOF\ntouch pwned\n",
]
TOKENS = [
    *"'\"`\\$(){}[]#;&|=\n ",
    *["$(", "${", "$((", "((", "))", "[[ ", " ]]", " -eq ", "$'", ":-", ":", "<<", "<<-", "<<<"],
    *["EOF", "'EOF'", "\nEOF\n", "case a in a) ", ";; esac", "echo ", "x", "1", "a[", "]=", "let "],
    *["declare -i x", "a=(", "if ", "; then ", "; fi", '{"k":', '"${v}"'],
]


def soups(*more_tokens):
    return st.lists(st.sampled_from([*TOKENS, *more_tokens]), max_size=14).map("".join)


def run(shell, script, value, directory):
    bound = bind(script, Scope(params={"v": value}, env={"v": value}))
    return subprocess.run(
        [shell, "-c", bound.script],
        env={"PATH": "/usr/bin:/bin", **bound.variables},
        cwd=directory,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        timeout=60,
    )


@given(script=soups("$v", "${x}"))
def test_a_script_without_a_value_is_left_as_it_is(script):
    # `\${a.b}` is the one thing that is ours to change, and no token has a dot.
    assert bind(script, Scope()).script == script


@pytest.mark.parametrize("shell", SHELLS)
@given(parts=st.lists(soups(), min_size=2, max_size=3), value=st.sampled_from(ATTACKS))
def test_no_value_runs_in_any_script(shell, tmp_path, parts, value):
    marker = tmp_path / "pwned"
    marker.unlink(missing_ok=True)
    try:
        run(shell, REFERENCE.join(parts), value, tmp_path)
    except KubedagError as error:
        assert "whole number" in str(error)  # noqa: PT017 (Either outcome is right.)
    assert not marker.exists()


# Each of these turns a word into a longer word with the same value.
WRAPPERS = [
    '"$(printf %s @)"',
    '"$(case a in a) printf %s @;; esac)"',
    '"$(case a in (a) printf %s @;; esac)"',
    '"$( (printf %s @) )"',
    '"$(if true; then printf %s @; fi)"',
    '"$(f() { printf %s "$1"; }; f @)"',
    '"$(x=@; printf %s "$x")"',
    '"$(: $((1 << 2)) \\) ")" # it\'s )\nprintf %s @)"',
    '"$(cat <<END\n$(printf %s @)\nEND\n)"',
    "${unset-@}",
    "''@\"\"",
]
LEAVES = [f'"<{REFERENCE}>"', f"'<{REFERENCE}>'", f"\\<\"{REFERENCE}\"'>'"]
CHARACTERS = [*"'\"`\\$(){};&|<>#!*\n\t aé", *ATTACKS]


@pytest.mark.parametrize("shell", SHELLS)
@given(
    leaf=st.sampled_from(LEAVES),
    wrappers=st.lists(st.sampled_from(WRAPPERS), max_size=4, unique=True),
    value=st.lists(st.sampled_from(CHARACTERS), max_size=5).map("".join),
)
def test_a_value_arrives_whole_at_any_depth(shell, tmp_path, leaf, wrappers, value):
    word = leaf
    for wrapper in wrappers:
        word = wrapper.replace("@", word)
    assert run(shell, f"printf %s {word}", value, tmp_path).stdout == f"<{value}>"
