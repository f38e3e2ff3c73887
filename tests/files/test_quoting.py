"""Tables as databases write them, and the doubts about a table that does not say how it quotes."""

import io
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from roshi.errors import InputError
from roshi.files import ReadOptions
from tests.harness.rows import read_rows

SAMPLES = Path(__file__).parent / "samples"
UNQUOTED, ESCAPED = ((SAMPLES / name).read_bytes() for name in ("unquoted.tsv", "escaped.tsv"))
HEADER = b"key\tscore\tmember\n"


def members(data, quoting=None):
    return [row.event.member for row in read_rows(io.BytesIO(data), ReadOptions(quoting=quoting, as_is=True))]


@pytest.mark.parametrize("delimiter", [b"\t", b",", b"|"])
def test_stray_quotes_do_not_swallow_rows(delimiter):
    data = UNQUOTED.replace(b"\t", delimiter)
    with pytest.raises(InputError, match=r"line 2: a quoted cell runs on to line 4.*--quoting none"):
        members(data)
    assert members(data, "none") == members(data, "backslash") == [b'"unclosed', b"p2", b'5 inch"', b"p4"]
    assert len(members(data, "csv")) == 2


def test_stray_quotes_on_neighbouring_lines_of_an_ignored_column_are_noticed():
    with pytest.raises(InputError, match="line 2: a quoted cell runs on to line 3"):
        members(b'key\tnote\tscore\tmember\nk\t"a\t1\tm\nk\t5"\t2\tn\n')


def test_a_spreadsheets_cell_of_several_lines_needs_no_option():
    assert members(HEADER + b'k\t1\t"a\n""b"""\n') == [b'a\n"b"']
    assert members(HEADER + b'"a\nb"\t1\tm\n') == [b"m"]


def test_quotes_that_nothing_called_for_need_the_option():
    with pytest.raises(InputError, match=r"line 2: member 'hi' stands in quotes.*--quoting none"):
        members(HEADER + b'k\t1\t"hi"\n')
    assert members(HEADER + b'k\t1\t"hi"\n', "csv") == [b"hi"]
    assert members(HEADER + b'k\t1\t"hi" \r\n', "none") == [b'"hi" ']


def test_escapes_are_decoded_on_request_and_null_is_refused():
    header, null, path = ESCAPED.splitlines(keepends=True)
    for data in (ESCAPED, header + path, (header + null).replace(b"\t", b",")):
        with pytest.raises(InputError, match=r"line 2: member .* looks escaped.*--quoting backslash"):
            members(data)
    with pytest.raises(InputError, match="line 2: member is NULL"):
        members(ESCAPED, "backslash")
    assert members(header + path, "backslash") == [b"C:\\dir\tx"]
    assert members(ESCAPED, "csv") == members(ESCAPED, "none") == [rb"\N", rb"C:\\dir\tx"]


def test_a_backslash_that_is_no_escape_needs_no_option():
    assert members(HEADER + b"k\t1\tC:\\dir\\temp\n") == [rb"C:\dir\temp"]


@pytest.mark.parametrize(
    ("cell", "member"),
    [
        (rb"\b\f\n\r\t\v\01\Z", b"\b\f\n\r\t\v\x001\x1a"),
        (rb"\\N", rb"\N"),
        (b"a\\\tb\\\nc\\\\", b"a\tb\nc\\"),
        (b' "a" ', b' "a" '),
    ],
)
def test_backslash_quoting(cell, member):
    data = b"key\tscore\top\tnote\tmember\nk\t1\t\\N\t\\N\t%b\n\\.\n" % cell
    assert members(data, "backslash") == [member]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (b"\\N\t1\tm\n", "key is NULL"),
        (b"k\t\\N\tm\n", "score is NULL"),
        (b"k\t1\tC:\\dir\n", r"'\\d' is no escape"),
        (b"k\t1\tm\\", "the row ends in a lone backslash"),
    ],
)
def test_a_bad_escaped_row_is_named(row, message):
    with pytest.raises(InputError, match=f"line 2: {message}"):
        members(HEADER + row, "backslash")


padding = st.text(" \xa0", max_size=2)


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(
    st.lists(st.tuples(st.text('a ,:"\t\n\r\xa0', min_size=1, max_size=6), padding), min_size=2, max_size=2),
    st.sampled_from([",", "\t", "::", " ", "whitespace"]),
)
def test_blanks_go_around_a_quoted_cell_and_all_stays_inside_it(cells, delimiter):
    gap = " \t" if delimiter == "whitespace" else delimiter
    written = []
    for cell, blanks in cells:
        pad = "" if " " in gap else blanks
        written.append(pad + '"' + cell.replace('"', '""') + '"' + pad)
    data = f"key{gap}score{gap}member\n{written[0]}{gap}1{gap}{written[1]}\n".encode()
    rows = read_rows(io.BytesIO(data), ReadOptions(delimiter=delimiter, quoting="csv", as_is=True))
    assert [row.event for row in rows] == [(cells[0][0].encode(), 1, cells[1][0].encode())]


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.text('atN ,"\\\t\n.', min_size=1, max_size=6))
def test_what_mysql_escapes_reads_back(member):
    cell = "".join(f"\\{char}" if char in "\\\t\n" else char for char in member)
    assert members(HEADER + f"k\t1\t{cell}\nk\t1\tnext\n".encode(), "backslash") == [member.encode(), b"next"]
