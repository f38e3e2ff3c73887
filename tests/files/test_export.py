import io
import json
from base64 import b64encode
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from roshi.errors import InputError
from roshi.events import FLOOR, Event
from roshi.files import ReadOptions, export_footer, export_header, export_line, export_lines
from tests.harness.rows import Row, read_rows

LINE = export_line(Event(b"k", 1.0, b"m"), False)
WHOLE = export_header() + LINE + export_footer(1)

names = st.binary(max_size=12) | st.text(max_size=12).map(str.encode)
events = st.builds(Event, names, st.floats(allow_nan=False, allow_infinity=False), names)


def read(data: bytes, **options) -> list[Row]:
    return list(read_rows(io.BytesIO(data), ReadOptions(**options)))


def test_the_stored_format_does_not_drift() -> None:
    assert export_header() == b'{"roshi_export": 2}\n'
    assert export_footer(3) == b'{"roshi_export_end": 3}\n'
    assert export_line(Event("é".encode(), 7.0, b"007"), False).decode() == (
        '{"op": "insert", "key": "é", "score": 7, "member": "007"}\n'
    )
    assert export_line(Event(b"k", 0.5, b"\xff"), True) == (
        b'{"op": "delete", "key": "aw==", "score": 0.5, "member": "/w==", "encoding": "base64"}\n'
    )


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.lists(st.tuples(events, st.booleans()), max_size=5))
def test_any_export_reads_back_exactly(writes: list[tuple[Event, bool]]) -> None:
    lines = [export_line(*write) for write in writes]
    rows = read(export_header() + b"".join(lines) + export_footer(len(lines)))
    assert [(row.event, row.deleted) for row in rows] == writes
    assert all(line[:-1].decode().isprintable() for line in lines)


@pytest.mark.parametrize("char", ["\x1b", "\x7f", "\x9b", "\u202e", "\u2066", "\u2028", "\U000e0001"])
def test_controls_are_escaped(char: str) -> None:
    line = export_line(Event(char.encode(), 1.0, char.encode()), False)
    assert char not in line.decode()
    assert json.loads(line)["member"] == char


@pytest.mark.parametrize("byte", [b"\0", b"\xff"])
def test_the_largest_event_fits_a_line(byte: bytes) -> None:
    event = Event(byte * 4096, 1.0, byte * 65536)
    assert read(export_line(event, True)) == [Row(1, event, True)]


def test_joined_exports_are_read_in_turn() -> None:
    assert [row.line for row in read(WHOLE + WHOLE)] == [2, 5]


def test_a_line_of_an_export_may_be_as_long_as_its_member_makes_it() -> None:
    event = Event(b"k", 1.0, b"\0" * 2**20)
    data = export_header() + export_line(event, False) + export_footer(1)
    assert [row.event for row in read(data)] == [event]


def test_without_its_header_an_export_is_not_checked() -> None:
    assert len(read(LINE)) == len(read(LINE + export_footer(9))) == 1


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (export_header(), "line 1: the export is cut short"),
        (export_header() + LINE, "line 2: the export is cut short.*drop its first line"),
        (export_header() + LINE + WHOLE, "line 3: the export is cut short"),
        (export_header() + LINE + export_footer(2), "line 3: the footer counts '2' events but .* holds 1"),
        (b'{"roshi_export": 3}\n' + LINE, "line 1: export version '3' is unknown"),
        (b'{"roshi_export": 3, "policies": []}\n' + LINE, "is unknown.*or a later one$"),
        (b'{"roshi_export": "2"}\n' + LINE, "line 1: export version '2' must be a JSON integer"),
        (b'{"roshi_export": true}\n' + LINE, "line 1: export version"),
    ],
)
def test_a_damaged_export_is_refused(data: bytes, message: str) -> None:
    with pytest.raises(InputError, match=message):
        read(data)


def test_no_cut_goes_unnoticed() -> None:
    for size in range(len(WHOLE) - 1):
        with pytest.raises(InputError):
            read(WHOLE[:size])


def test_a_floor_is_a_clear_line_and_reads_back() -> None:
    floors = [Event(b"k", 7.0, FLOOR), Event(b"\xff", 0.5, FLOOR)]
    data = export_header() + b"".join(export_line(floor, True) for floor in floors) + export_footer(2)
    assert data.splitlines()[:3] == [
        b'{"roshi_export": 2}',
        b'{"op": "clear", "key": "k", "score": 7}',
        b'{"op": "clear", "key": "/w==", "score": 0.5, "encoding": "base64"}',
    ]
    assert read(data) == [Row(2, floors[0], True), Row(3, floors[1], True)]
    assert read(b"key,score,member,op\nk,7,,Clear\n") == [Row(2, floors[0], True)]


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ({"op": "delete", "member": FLOOR.decode()}, "is reserved"),
        ({"member": b64encode(FLOOR).decode(), "encoding": "base64"}, "is reserved"),
        ({"op": "clear", "member": "m"}, "erases a whole key, but this row names the member 'm'"),
        ({"op": "delete"}, "no column 'member'"),
    ],
)
def test_only_a_clear_sets_a_floor(record: dict[str, str], message: str) -> None:
    with pytest.raises(InputError, match=f"line 1: .*{message}"):
        read(json.dumps({"key": "aw==", "score": 1} | record).encode())


@pytest.mark.parametrize(("header", "footer"), [(True, False), (False, True), (True, True)])
def test_a_partial_export_needs_the_users_word(header: bool, footer: bool) -> None:
    fields = {"partial": True} if header else {}
    data = export_header(fields) + LINE + export_footer(1, partial=footer)
    assert len(read(data, as_is=True)) == 1
    with pytest.raises(InputError, match=r"export is partial.*--as-is"):
        read(data, skip_bad_rows=True)


def test_an_export_keeps_its_keys() -> None:
    with pytest.raises(InputError, match=r"line 1: .*takes no --key, --key-prefix"):
        read(WHOLE, key_prefix="copy:")


def test_an_export_of_the_first_release_opens_whole_and_is_written_alike() -> None:
    data = (Path(__file__).parent / "samples" / "export-version-1.jsonl").read_bytes()
    writes = [(row.event, row.deleted) for row in read(data)]
    assert sorted(writes) == [
        ((b"feed:ada", -(2.0**70), b""), False),
        ((b"feed:ada", 1741046400, b"007"), False),
        ((b"feed:ada", 1741046400.5, b"008"), True),
        (("zoë".encode(), 1318516439.8571312, b'"\\\n\x1b'), False),
        ((b"\xff", 3, b"\0\xfe"), True),
    ]
    assert b"".join(export_line(*write) for write in writes) + export_footer(5) == data.partition(b"\n")[2]


@given(
    st.lists(
        st.builds(
            Event,
            st.just(b"100%s") | names,
            st.integers(-(2**54), 2**54).map(float) | st.floats(allow_nan=False, allow_infinity=False),
            st.sampled_from([b"m", b'"', b"\x7f", FLOOR]) | names,
        ),
        max_size=3,
    ),
    st.booleans(),
)
def test_a_batch_is_written_as_its_events_are_one_by_one(batch: list[Event], deleted: bool) -> None:
    batch, sets = sorted(batch), {b"empty": []}
    for key, score, member in batch:
        sets.setdefault(key, []).extend((member, b"%.17g" % score))
    assert export_lines(sets, deleted) == b"".join(export_line(event, deleted) for event in batch)
