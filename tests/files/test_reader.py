import bz2
import codecs
import csv
import gzip
import io
import json
import lzma
import random
import sys
import zlib
from itertools import islice

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from roshi.errors import InputError
from roshi.events import Event
from roshi.files import ReadOptions
from roshi.files.text import MAX_RECORD_CHARS
from tests.harness.pipes import Pipe
from tests.harness.rows import Row, read_rows

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

WRITES = [(Event("zoë".encode(), 1.5, b"007"), False), (Event(b"b", 2.0, b"x, y"), True)]
OBJECTS = [
    {"key": "zoë", "score": 1.5, "member": "007"},
    {"Member": "x, y", "OP": "Delete", "key": "b", "score": "2", "extra": [1]},
]
FILES = {
    "jsonl": "\n\n".join(json.dumps(item, ensure_ascii=False) for item in OBJECTS),
    "array": json.dumps(OBJECTS, ensure_ascii=False),
    "indented array": "\n" + json.dumps(OBJECTS, indent=2),
    "csv": 'key,score,member,op\nzoë,1.5,007,\nb,2,"x, y",delete\n',
    "tsv": "op\tmember\tkey\tscore\ninsert\t007\tzoë\t1.5\ndelete\tx, y\tb\t2",
    "padded": 'key , score, member, op\n zoë, 1.5, 007 , insert\nb, 2, "x, y" , delete\n',
    "sheet": '[Report]\n"Q1" events;;\n\nKey;SCORE;Member;Op;\nzoë;1,5;007;;\n;;;;\nb;2;x, y;DELETE;\n\x1a',
    "joined": "key|score|member|op\nzoë|1.5|007|\n\ufeffkey|score|member|op\nb|2|x, y|delete\n",
}
HEADER = b"key,score,member\n"
OBJECT = b'{"key": "k", "score": 1, "member": "m"}'


def read(data: bytes, step: int = 1 << 16, **options: str) -> list[Row]:
    return list(read_rows(Pipe(data, step), ReadOptions(**options)))  # type: ignore[arg-type]


def writes(rows: list[Row]) -> list[tuple[Event, bool]]:
    return [(row.event, row.deleted) for row in rows]


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_every_way_of_saving_gives_the_same_events(name: str, encoding: str) -> None:
    options = {} if encoding.startswith("utf-8") else {"encoding": encoding}
    for ending in ("\n", "\r\n", "\r"):
        data = FILES[name].replace("\n", ending).encode(encoding)
        assert writes(read(data, **options)) == writes(read(data, step=1, **options)) == WRITES
        if options:
            with pytest.raises(InputError, match="--encoding, such as utf-16"):
                read(data)


def in_two_members(data: bytes) -> bytes:
    return gzip.compress(data[:9]) + gzip.compress(data[9:]) + b"\0"


PACKERS = [gzip.compress, in_two_members, bz2.compress, lzma.compress, zstd.compress]


@pytest.mark.parametrize("pack", PACKERS)
def test_compression_is_told_from_the_content(pack, tmp_path) -> None:
    (path := tmp_path / "misnamed.xz").write_bytes(pack(FILES["csv"].encode()))
    with path.open("rb") as file:
        assert writes(list(read_rows(file, ReadOptions()))) == writes(read(path.read_bytes(), 7)) == WRITES


@pytest.mark.parametrize("pack", PACKERS)
def test_no_cut_of_a_compressed_file_goes_unnoticed(pack) -> None:
    packed = pack(FILES["csv"].encode())
    for size in range(len(packed) - 1):
        with pytest.raises(InputError):
            read(packed[:size])


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zstd.compress])
@pytest.mark.parametrize("size", [0, 10, 20_000])
def test_a_later_stream_whose_start_is_damaged_is_not_the_end(pack, size) -> None:
    data = pack(HEADER + b"k,1,m\n") + b"x" + pack(random.Random(1).randbytes(size))[1:]
    for stream in (io.BytesIO(data), Pipe(data, 7), Pipe(data, 1 << 16)):
        with pytest.raises(InputError, match="the file is damaged"):
            list(read_rows(stream, ReadOptions()))


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zstd.compress])
def test_no_damaged_byte_in_joined_streams_loses_a_row(pack) -> None:
    data = pack(HEADER + b"k,1,a\n") + pack(b"k,2,b\n")
    assert len(whole := read(data)) == 2
    for index in range(len(data)):
        damaged = data[:index] + bytes([data[index] ^ 0xFF]) + data[index + 1 :]
        for stream in (io.BytesIO(damaged), Pipe(damaged, 7)):
            try:
                rows = list(read_rows(stream, ReadOptions()))
            except InputError:
                continue
            assert rows == whole  # the byte held no data, as with the time in a gzip header


def flushed_gzip(data: bytes) -> bytes:
    packer = zlib.compressobj(wbits=31)
    return packer.compress(data) + packer.flush(zlib.Z_SYNC_FLUSH)


class OpenPipe(io.BytesIO):
    """A pipe whose writer has fallen silent, so that a read past its bytes would wait."""

    def seekable(self):
        return False

    def read(self, size):
        return super().read(size) or pytest.fail("the reader waits while it holds rows")


@pytest.mark.parametrize("pack", [bytes, flushed_gzip, *PACKERS])
@pytest.mark.parametrize("count", [1, 5000])
@pytest.mark.parametrize(
    ("start", "row"), [(HEADER, b"k,1,m\n"), (b"", OBJECT + b"\n"), (b"[", OBJECT + b",")]
)
def test_a_silent_pipe_holds_back_no_row(pack, count, start, row) -> None:
    rows = read_rows(OpenPipe(pack(start + row * count)), ReadOptions())
    assert len(list(islice(rows, count))) == count


def test_options_name_what_cannot_be_detected() -> None:
    data = 'Feed:At:Item ID:Action\nzoë:1.5:007:\nb:2:"x, y":delete'.encode("cp1252")
    columns = {"key_column": "feed", "score_column": "AT", "member_column": "item_id", "op_column": "action"}
    assert writes(read(data, 7, encoding="cp1252", delimiter=":", **columns)) == WRITES


def test_a_byte_order_mark_that_belies_the_option_is_refused() -> None:
    with pytest.raises(InputError, match="leave out --encoding"):
        read(FILES["csv"].encode("utf-8-sig"), encoding="cp1252")


def test_json_names_are_taken_exactly() -> None:
    rows = read(b'{"key": "", "score": 1, "member": " a "}\n{"key": 42, "score": 1, "member": ""}')
    assert [row.event for row in rows] == [(b"", 1, b" a "), (b"42", 1, b"")]


def test_rows_know_the_line_they_start_on() -> None:
    assert [row.line for row in read(b'title\r\nkey,score,member\r\nk,1,"a\r\nb"\r\n\r\nk,1,c', 1)] == [3, 6]
    assert [row.line for row in read(FILES["indented array"].encode(), 3)] == [3, 8]


@pytest.mark.parametrize("data", [b" \n\n", b"[ ]", HEADER])
def test_files_without_rows(data: bytes) -> None:
    assert read(data) == []


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(st.lists(st.text('a ,;"\t\r\né', min_size=1), max_size=4), st.sampled_from(",;\t"))
def test_quoted_cells_match_the_csv_module(members: list[str], delimiter: str) -> None:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([("key", "member", "score"), *((member, member, 1) for member in members)])
    rows = read(text.getvalue().encode(), step=5)
    assert [row.event for row in rows] == [(member.encode(), 1, member.encode()) for member in members]


@pytest.mark.parametrize(
    ("start", "row"), [(HEADER, b"k,1,m\n"), (b"", OBJECT + b"\n"), (b"[", OBJECT + b",")]
)
def test_rows_come_before_the_file_is_read_through(start: bytes, row: bytes) -> None:
    data = start + row * 100_000
    stream = io.BytesIO(data)
    assert len(list(islice(read_rows(stream, ReadOptions()), 10))) == 10
    assert stream.tell() < len(data) / 4


FAULTS = [
    (HEADER + b"k,1,m\nk,1,caf\xe9s\n", 0, r"line 3: '\\xe9' is not valid utf-8.*--encoding"),
    (HEADER + b"k,1,m\nk,1,caf\xe9", 1, "line 3: .*--encoding"),
    (HEADER + b"k,1,m\nk,1,5,m\n", 1, "line 3: the header has 3 columns, but 'k,1,5,m' has 4"),
    (HEADER + b"k,1\n", 0, "line 2: .* has 2"),
    (HEADER + b"k,1,m\nk,1,\n", 1, "line 3: member is empty"),
    (HEADER + b'k,1,"m\nk,1,m\n', 0, "line 2: a quote .* is not closed"),
    (HEADER + b'k,1,"a" b\n', 0, "line 2: text follows a closing quote"),
    (b"title\nkey;score;id\nk;1;m\n", 0, "line 2: no column 'member' among .*'id'.*--member-column"),
    (b"k,1,m\n", 0, "line 1: .*needs a header"),
    (b"key,score,member,Key\n", 0, "line 1: more than one column is called 'key'"),
    (b"key,score,member,op\nk,1,m,\x1b[2J\n", 0, r"line 2: op '\\x1b\[2J' .*--op-column"),
    (b"// saved today\n" + OBJECT, 0, "line 2: JSON starts here"),
    (OBJECT + b"\n" + OBJECT[:-9], 1, "line 2: .*cut short"),
    (OBJECT + OBJECT + b"\n", 0, "line 1: .*one whole object"),
    (b'{"key":{"0":"k","1":"k"},"score":{"0":1,"1":2},"member":{"0":"a","1":"b"}}', 0, "line 1: .*by rows"),
    (OBJECT + b"\n[1]\n", 1, "line 2: expected an object"),
    (OBJECT.replace(b"1", b"9007199254740993"), 0, "line 1: .*no exact float64"),
    (OBJECT.replace(b"1", b"9" * 5000), 0, "line 1: .*too many digits"),
    (OBJECT.replace(b"1", b"[" * 5000), 0, "line 1: .*nested too deeply"),
    (OBJECT.replace(b'"m"', b"1.10"), 0, "line 1: member must be a string or an integer"),
    (OBJECT.replace(b'"m"', b'"\\ud800"'), 0, "line 1: member is not valid Unicode"),
    (OBJECT.replace(b"}", b', "encoding": "base64"}'), 0, "line 1: key 'k' is not base64"),
    (OBJECT.replace(b"}", b', "encoding": "hex"}'), 0, "line 1: the encoding field"),
    (b"[" + OBJECT + b",\n" + OBJECT, 2, "line 2: the JSON is cut short"),
    (b"[" + OBJECT + b"\n" + OBJECT + b"]", 1, "line 2: .* is not JSON"),
    (b"[" + OBJECT + b",\n{key}]", 1, "line 2: .* is not JSON .Unexpected symbol 'key'"),
    (gzip.compress(HEADER + b"k,1,m\n")[:-4], 0, "the file is damaged or cut short"),
    (
        gzip.compress(HEADER + b"k,1,m\n")[:-8] + b"12345678",
        0,
        "the file is damaged.*CRC",
    ),
    (b"PK\x03\x04\x14\0\x9c", 0, "saved as CSV"),
]


@pytest.mark.parametrize(("data", "good", "message"), FAULTS, ids=[message for _, _, message in FAULTS])
def test_a_fault_is_named_after_the_rows_before_it(data: bytes, good: int, message: str) -> None:
    rows = read_rows(io.BytesIO(data), ReadOptions())
    assert len(list(islice(rows, good))) == good
    with pytest.raises(InputError, match=message):
        next(rows)


def test_a_named_op_column_must_exist() -> None:
    with pytest.raises(InputError, match="no column 'action'"):
        read(HEADER + b"k,1,m\n", op_column="action")


@pytest.mark.parametrize(
    ("start", "filler"),
    [(b'{"key": "', b"a"), (b'[{"key": "', b"a"), (HEADER + b'"', b"a" * 1023 + b"\n")],
    ids=["line", "item", "cell"],
)
def test_an_endless_record_meets_the_limit(start: bytes, filler: bytes) -> None:
    with pytest.raises(InputError, match=f"limit of {MAX_RECORD_CHARS} characters"):
        read(start + filler * (2 * MAX_RECORD_CHARS // len(filler)))


@pytest.mark.parametrize(
    "field",
    [
        *(
            b'"score": ' + text
            for text in (b"-0", b"-0.0", b"1E2", b"0.1e-400", b"1e999", b"NaN", b"true", b"01")
        ),
        *(b'"score": %d' % number for number in (10**15, -(2**53) - 1, 2**64, 2**64 + 1, 10**30)),
        *(
            b'"member": ' + text
            for text in (
                b"%d" % 10**30,
                b"-0",
                rb'"\ud83d\ude00\u0000"',
                rb'"\ud800"',
                rb'"\ud800\u0041"',
                b'"\t"',
            )
        ),
        b'"member": %d' % (2**64 - 1),
        rb'"ignored": "\ud83d"',
        b'"ignored": ' + b"9" * 5000,
    ],
    ids=lambda field: field[:40],
)
def test_all_three_json_decoders_read_an_object_alike(field: bytes) -> None:
    def outcome(data: bytes) -> str:
        try:
            return repr(read(data))
        except InputError:
            return "refused"

    text = OBJECT.replace(b"}", b", %b}" % field)
    # msgspec leaves a line with a byte-order mark to the json module.
    assert outcome(text) == outcome(codecs.BOM_UTF8 + text) == outcome(b"[%b]" % text)
