"""A doubtful row is a bad row. `--as-is` takes it literally, and `--skip-bad-rows` leaves it out."""

import io
from pathlib import Path

import pytest

from roshi.errors import InputError
from roshi.files import ReadOptions, ReadReport
from roshi.files.report import MAX_REASONS
from tests.harness.pipes import Pipe
from tests.harness.rows import read_rows

SAMPLES = Path(__file__).parent / "samples"
HEADER = b"key;score;member\n"
OBJECT = b'{"key": "k", "score": 1, "member": "m"}'


def events(data, report=None, **options):
    return [row.event for row in read_rows(io.BytesIO(data), ReadOptions(**options), report)]


def refusal(data, **options):
    with pytest.raises(InputError) as raised:
        events(data, **options)
    return str(raised.value)


def with_scores(*scores):
    return HEADER + "".join(f"k;{score};m\n" for score in scores).encode()


@pytest.mark.parametrize(
    ("name", "start", "first"),
    [
        (
            "rounded-ids.csv",
            "line 2: member '1.12233E+17' looks like a long id",
            (b"ana", 1709294400, b"1.12233E+17"),
        ),
        ("float-ids.csv", "line 2: member '101.0' looks like a whole number", (b"7", 1709294400, b"101.0")),
        ("mixed-units.csv", "line 3: the date on line 3 becomes seconds", (b"ana", 1709294400000, b"p1")),
    ],
)
def test_a_damaged_sample_is_refused_or_taken_as_it_is(name, start, first):
    data = (SAMPLES / name).read_bytes()
    assert refusal(data).startswith(start)
    assert "--as-is" in refusal(data)
    assert events(data, as_is=True)[0] == first


@pytest.mark.parametrize("cell", ["1,12233E+17", "1.1e+17", "1E+15", "7,00", "NULL", "#N/A", "a\xa0b", "a\0"])
def test_damage_is_found_in_keys_too(cell):
    assert refusal(HEADER + f"k;1;m\n{cell};1;m".encode()).startswith(f"line 3: key {cell!r}")


@pytest.mark.parametrize("cell", [b'="007"', b'"=""007"""'])
def test_an_id_that_is_wrapped_in_a_formula_is_refused(cell):
    assert "looks like a formula" in refusal(HEADER + b"k;1;" + cell)
    assert events(HEADER + b"k;1;" + cell, as_is=True) == [(b"k", 1, b'="007"')]


def test_a_row_of_sums_is_refused():
    said = refusal(HEADER + b"total;1;Total\nbo;2;102\nTotal;3;102\n")
    assert said.startswith("line 4: key 'Total' looks like the label of a row of sums")


def test_ordinary_ids_and_json_strings_are_in_no_doubt():
    assert len(events(HEADER + b"1.5;1;12e45\n1.0.0;1;v1.0\n007;1;nullable\n")) == 3
    assert events(b'{"key": "1.0", "score": 1, "member": "NULL"}') == [(b"1.0", 1, b"NULL")]


@pytest.mark.parametrize(
    ("scores", "unit", "words"),
    [
        (["2024-03-02", 1709294400000000], "s", "on line 3 looks like microseconds: pass --unit us"),
        (["2024-03-02 10:00:00", 1709294400], "ms", "pass --unit s"),
        ([45720, "45721,5"], "s", "line 2: score 45720 looks like a spreadsheet's count of days"),
        ([20250304], "s", "looks like a date without dashes"),
        ([20250304120000], "s", "looks like a date and time without dashes"),
        (["2024-03-02", 45352], "s", "45352 on line 3 does not look like such a time"),
        ([45352, "2024-03-02"], "s", "45352 on line 2 does not look like such a time"),
        ([1709294400] * 900 + [1709294400000], "s", "1709294400000 on line 902 like milliseconds"),
    ],
)
def test_scores_on_a_doubtful_scale_are_refused_and_never_skipped(scores, unit, words):
    assert words in refusal(with_scores(*scores), unit=unit, skip_bad_rows=True)
    assert len(events(with_scores(*scores), unit=unit, as_is=True)) == len(scores)


def test_scores_on_one_scale_and_exports_are_in_no_doubt():
    assert events((SAMPLES / "mixed-units.csv").read_bytes(), unit="ms")[1].score == 1709337600000
    assert len(events(with_scores(0, 45720, 1709294400, 10**11))) == 4
    lines = [b'{"key": "k", "score": %d, "member": "m"}\n' % score for score in (1709294400, 1709294400000)]
    assert "milliseconds" in refusal(b"".join(lines))
    assert len(events(b'{"roshi_export": 1}\n%b%b{"roshi_export_end": 2}' % (*lines,))) == 2


def test_a_later_row_of_a_file_shows_that_a_number_is_no_date():
    assert [event.score for event in events(with_scores(45720, 12))] == [45720, 12]
    with pytest.raises(InputError, match="count of days"):
        next(read_rows(Pipe(with_scores(45720, 12), 100), ReadOptions()))


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"key,score,member,Action\nk,1,m,add\nk,2,m,DELETE\n", "line 3: .*--op-column 'Action'"),
        (OBJECT.replace(b"}", b', "tags": [], "type": "removed"}'), "line 1: .*--op-column 'type'"),
        (b"key,score,member,is_deleted\nk,1,m,FALSE\nk,2,m,1\n", "line 3: .*'is_deleted' says '1'"),
        (b"key,score,member,deleted_at\nk,1,m,\nk,2,m,2025-03-04\n", "line 3: .*--op-column"),
        (OBJECT.replace(b"}", b', "deleted": true}'), "line 1: .*'deleted' says 'True'"),
    ],
)
def test_a_delete_in_an_ignored_column_is_never_stored_as_live_unasked(data, words):
    with pytest.raises(InputError, match=words):
        events(data, skip_bad_rows=True)
    assert events(data, as_is=True)[-1].member == b"m"


def test_ignored_columns_are_listed_once():
    table, objects = ReadReport(), ReadReport()
    events(b",key,score,op,Note,member\n0,k,1,,delete,m\n", table)
    events(OBJECT.replace(b"}", b', "a": 1}\n') + OBJECT.replace(b"}", b', "a": 1, "b": 2}'), objects)
    assert (table.ignored_columns, objects.ignored_columns) == (["", "Note"], ["a", "b"])


@pytest.mark.parametrize(
    ("start", "good", "bad"),
    [
        (HEADER, b"k;1;m", [b"k;soon;m", b"k;1", b"k;1;m;x", b";1;m", b"k;1;NULL", b'k;1;"a"b', b"k;;m"]),
        (
            b"",
            OBJECT,
            [b"{no", b"[1]", b'{"key": "k"}', *(OBJECT.replace(b"1", x) for x in (b"null", b"{}", b"NaN"))],
        ),
    ],
    ids=["table", "lines"],
)
def test_bad_rows_are_skipped_and_counted_on_request(start, good, bad):
    report = ReadReport()
    data = start + b"".join(b"%b\n%b\n" % (good, row) for row in bad)
    assert events(data, report, skip_bad_rows=True) == [(b"k", 1, b"m")] * len(bad)
    assert (report.skipped, len(report.reasons)) == (len(bad), MAX_REASONS)
    for row in bad:
        assert "--skip-bad-rows" in refusal(b"%b%b\n%b\n" % (start, good, row))


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (with_scores("03/04/2025"), "--date-order"),
        (with_scores("24/03/2025", "03/24/2025"), "does not fit"),
        (HEADER + b'k;1;"a\nk;2;b\nk;3;"c"\n', "follows a closing quote"),
        (HEADER + b"k;1;m\nmember;score;key\nm;2;k\n", "in another order"),
        (b"key;score;member;op\nk;1;m;erase\n", "op 'erase'"),
        (OBJECT + b"\n" + OBJECT[:-5], "cut short"),
        (HEADER + b"k;1;caf\xe9\n", "--encoding"),
    ],
)
def test_a_fault_that_reaches_beyond_its_row_is_never_skipped(data, words):
    assert words in refusal(data, skip_bad_rows=True)
    assert "--skip-bad-rows" not in refusal(data)
