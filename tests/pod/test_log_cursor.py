"""A container's log is passed on exactly once, wherever its streams break."""

from hypothesis import given
from hypothesis import strategies as st

from kubedag_runner.pod.log_cursor import LogCursor

LINES = st.lists(
    st.tuples(st.integers(0, 3), st.integers(0, 2), st.sampled_from([b"", b"a b", b"\xff\r"])),
    max_size=12,
).map(lambda lines: sorted(lines, key=lambda line: line[:2]))


def serve(lines, since=""):
    """Answer as the kubelet does: the lines from a whole second on, each after its time."""
    first_second = int(since[17:19] or 0)
    return b"".join(
        b"2030-01-31T12:00:%02d.%09dZ %s\n" % line for line in lines if line[0] >= first_second
    )


def read(cursor, data, *, may_have_missed_lines=True, chunk_size=1000):
    cursor.begin_stream(may_have_missed_lines=may_have_missed_lines)
    chunks = [data[start : start + chunk_size] for start in range(0, len(data), chunk_size)]
    return b"".join(map(cursor.feed, chunks))


@given(LINES, st.lists(st.integers(0, 300), max_size=4), st.integers(1, 50))
def test_streams_that_break_anywhere_give_the_whole_log_once(lines, breaks, chunk_size):
    gaps = []
    cursor = LogCursor(lambda: gaps.append(1))
    output = b"".join(
        read(cursor, serve(lines, cursor.since)[:length], chunk_size=chunk_size)
        for length in (*breaks, None, None)
    )
    assert output == b"".join(text + b"\n" for *_, text in lines)
    assert not gaps


def test_a_rotation_is_a_gap_only_if_lines_could_have_been_missed():
    for may_have_missed_lines in (False, True):
        gaps = []
        cursor = LogCursor(lambda gaps=gaps: gaps.append(1))
        assert read(cursor, serve([(1, 0, b"old")])) == b"old\n"
        rotated = serve([(9, 0, b"new")], cursor.since)
        assert read(cursor, rotated, may_have_missed_lines=may_have_missed_lines) == b"new\n"
        assert bool(gaps) is may_have_missed_lines


def test_a_nodes_time_zone_and_the_kubelets_own_words_do_no_harm():
    cursor = LogCursor(lambda: None)
    data = b"2030-01-31T12:00:07.000000001+02:00 text\nunable to retrieve container logs\n"
    assert read(cursor, data) == b"text\n"
    assert cursor.since == "2030-01-31T12:00:07+02:00"
