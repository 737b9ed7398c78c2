import pytest
from hypothesis import given
from hypothesis import strategies as st

from kubedag_runner.values.arguments import Arguments, parse_arguments, parse_command_line
from kubedag_runner.values.masking import MASK, MaskedStream, Masker
from kubedag_runner.values.references import expand
from kubedag_runner.values.scope import Scope

SCOPE = Scope(
    env={"FILE": "a/b.tar.gz", "EMPTY": "", "DOC": '{"items": [{"id": 7}], "a b": true}'},
    consts={"region": "eu"},
    params={"day": "${consts.region}"},
    context={"run.id": "r1"},
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("$FILE ${FILE} ${env.FILE}", "a/b.tar.gz a/b.tar.gz a/b.tar.gz"),
        ("${consts.region}-${context.run.id}-${run.id}", "eu-r1-r1"),
        ("${params.day}", "${consts.region}"),
        ("$NOPE ${NOPE:-x} ${params.nope}", "$NOPE ${NOPE:-x} ${params.nope}"),
        (r"\${consts.region} \\${consts.region} \$FILE", r"${consts.region} \\eu $FILE"),
        ("'$FILE' '${env.FILE}'", "'$FILE' 'a/b.tar.gz'"),
        ("it's $FILE, isn't it", "it's a/b.tar.gz, isn't it"),
        ("${EMPTY:-${FILE}} ${EMPTY-x}|${FILE:+set}", "a/b.tar.gz |set"),
        ("${FILE%.*} ${FILE%%.*} ${FILE#*/} ${FILE##*.}", "a/b.tar a/b b.tar.gz gz"),
        ("${#FILE} ${FILE:2:5} ${FILE: -2}", "10 b.tar gz"),
        ("${DOC.items[0].id} ${DOC.items} ${DOC.items[1]}", '7 [{"id":7}] ${DOC.items[1]}'),
    ],
)
def test_expansion(text, expected):
    assert expand(text, SCOPE) == expected


@given(st.text(alphabet="${}\\'.:-#%[]aF0 \n", max_size=30))
def test_any_value_is_inserted_once_and_unchanged(value):
    assert expand("<${params.v}>", Scope(params={"v": value}, env={"a": "!"})) == f"<{value}>"


@given(st.text(alphabet="${}'.:-#%[]aF0 \n", max_size=30))
def test_text_whose_references_have_no_value_stays_as_it_is(text):
    assert expand(text, Scope()) == text


@given(
    st.dictionaries(st.sampled_from(["A", "b_1"]), st.text(alphabet="ab \"'\\=\n,é", max_size=8))
)
def test_arguments_survive_being_printed_and_read(values):
    assert parse_arguments(str(Arguments(values))).values == values


def test_words_after_the_dashes_are_not_split_again():
    assert parse_command_line(["A=x y", "first", 'B="q"']).values == {
        "A": "x y",
        "1": "first",
        "B": '"q"',
    }


@given(
    secrets=st.lists(
        st.text("abc\n", min_size=2, max_size=6).filter(str.strip), min_size=1, max_size=3
    ),
    chunks=st.lists(st.text("abcx\n", max_size=7), max_size=8),
)
def test_masking_does_not_depend_on_how_a_stream_is_cut(secrets, chunks):
    masker = Masker()
    for secret in secrets:
        masker.add(secret)
    stream = MaskedStream(masker)
    masked = b"".join(stream.feed(chunk.encode()) for chunk in chunks) + stream.feed(b"", last=True)
    assert masked.decode() == masker.mask_text("".join(chunks))
    assert not any(secret.strip() in masked.decode() for secret in secrets)


def test_a_secret_is_masked_a_line_at_a_time_and_inside_json():
    masker = Masker()
    masker.add('first "line"\nsecond line\n')
    assert masker.mask_text("> second line") == f"> {MASK}"
    assert masker.mask_text(r'{"k": "first \"line\"\nsecond line"}') == f'{{"k": "{MASK}"}}'
