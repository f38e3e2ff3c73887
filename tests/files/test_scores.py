import gzip
import io
from functools import partial
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from roshi.errors import InputError
from roshi.files import ReadOptions
from tests.harness.pipes import Pipe
from tests.harness.rows import read_rows

MARCH_4 = 1741046400
DAY = 86400


def scores(*texts: str, delimiter: str = ";", **options: str) -> list[float]:
    rows = [("key", "score", "member"), *(("k", f'"{text}"', "m") for text in texts)]
    data = "\n".join(map(delimiter.join, rows)).encode()
    return [row.event.score for row in read_rows(io.BytesIO(data), ReadOptions(**options))]


@pytest.mark.parametrize(
    ("text", "score"),
    [
        ("007", 7),
        ("1741046400.25", MARCH_4 + 0.25),
        ("-1.5", -1.5),
        ("\u22121,5", -1.5),
        ("0,125", 0.125),
        (".5", 0.5),
        ("1.5e3", 1500),
        ("1234,567", 1234.567),
        ("1.234,5", 1234.5),
        ("1,234,567", 1234567),
        ("1\xa0234", 1234),
        ("9007199254740992", 2**53),
        ("2025-03-04", MARCH_4),
        ("2025-03-04 00:00:01", MARCH_4 + 1),
        ("2025-03-04T01:00:00.25+01:00", MARCH_4 + 0.25),
        ("2025-03-03 19:00:00-05", MARCH_4),
        ("20250304T000001Z", MARCH_4 + 1),
        ("1969-12-31T23:59:59.5Z", -0.5),
        ("24.03.2025", MARCH_4 + 20 * DAY),
        ("3/24/2025 12:30 AM", MARCH_4 + 20 * DAY + 1800),
        ("March 4, 2025 1:00 pm", MARCH_4 + 13 * 3600),
        ("Tue, 04 Mar 2025 00:00:00 GMT", MARCH_4),
        ("Tue, 04 Mar 2025 01:00:05 +0100 (CET)", MARCH_4 + 5),
        ("Mon, 3 Mar 2025 19:00 EST", MARCH_4),
        ("Tue Mar 04 12:00:00 +0000 2025", MARCH_4 + 12 * 3600),
        ("Tue Mar  4 00:00:05 2025", MARCH_4 + 5),
        ("Tue Mar  4 12:00:05 AM UTC 2025", MARCH_4 + 5),
        ("Tue  4 Mar 01:00:05 CET 2025", MARCH_4 + 5),
        ("Mon Mar 3 19:00:00 2025 -0500", MARCH_4),
        ("Tue Mar 04 2025 01:00:00 GMT+0100 (Central European Standard Time)", MARCH_4),
        ("Tuesday, March 4th, 2025 at 1:00\u202fPM", MARCH_4 + 13 * 3600),
        ("Tue 2025-03-04 00:00:00 UTC", MARCH_4),
        ("Tues. 03/04/2025", MARCH_4),
        ("2025/03/04", MARCH_4),
        ("04-Mar-2025", MARCH_4),
        ("4. March 2025", MARCH_4),
        ("4th March 2025 3 p.m.", MARCH_4 + 15 * 3600),
        ("2025-03-04 01:00 GMT+1", MARCH_4),
        ("2025-03-04 01:00:00.5 +0100 CET", MARCH_4 + 0.5),
        ("2025-03-04 05:30 +05:30", MARCH_4),
        ("2025-03-04T00:00:00.250000000Z", MARCH_4 + 0.25),
    ],
)
def test_what_has_one_meaning_needs_no_option(text: str, score: float) -> None:
    assert scores(text) == [score]


@pytest.mark.parametrize(
    ("text", "options", "score"),
    [
        ("1.234", {"decimal": "."}, 1.234),
        ("1.234", {"decimal": ","}, 1234),
        ("1.234", {"delimiter": ","}, 1.234),
        ("04/03/2025", {"date_order": "dmy"}, MARCH_4),
        ("03/04/2025", {"date_order": "mdy"}, MARCH_4),
        ("2025-03-04T01:00", {"timezone": "Europe/Berlin"}, MARCH_4),
        ("2025-03-04T00:00Z", {"timezone": "Europe/Berlin"}, MARCH_4),
        ("2025-03-04T00:00:00.123Z", {"unit": "ms"}, MARCH_4 * 10**3 + 123),
        ("2025-03-04T00:00:00.123457Z", {"unit": "us"}, MARCH_4 * 10**6 + 123457),
        ("Tue Mar 4 08:00:00 CST 2025", {"timezone": "Asia/Shanghai"}, MARCH_4),
        ("Mon Mar 3 18:00:00 CST 2025", {"timezone": "America/Chicago"}, MARCH_4),
        ("5", {"unit": "ms"}, 5),
        ("04/03/25", {"date_order": "dmy"}, MARCH_4),
        ("3/4/25 0:01", {"date_order": "mdy"}, MARCH_4 + 60),
        ("04-Mar-25", {"date_order": "dmy"}, MARCH_4),
        ("02/01/70", {"date_order": "dmy"}, DAY),
        ("2025-03-04 00:00", {"date_order": "dmy"}, MARCH_4),
    ],
)
def test_options_settle_the_rest(text: str, options: dict[str, str], score: float) -> None:
    assert scores(text, **options) == [score]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Wed Mar 04 12:00:00 +0000 2025", "names a weekday"),
        ("Tue Mar 04 12:00:00 CST 2025", "zone 'CST'.*--timezone"),
        ("Tue Mar 04 12:00:00", "neither a number nor a date"),
        ("before 4 Mar 2025", "neither a number nor a date"),
        *(
            (text, "neither a number nor a date")
            for text in (
                "March 2025",
                "2025-03",
                "4 March",
                "12:30",
                "Tuesday",
                "Mar 4, 25",
                "2025-24-03",
                "04,03,2025",
                "2025-03-04+01:00",
                "2025-03-04 13:00 PM",
                "2025-03-04 12:00 EST-5",
                "2025-03-04 12:00 +9900",
                "2025-03-04 12:00 13:00",
                "2025-03-04 12:00 2024",
            )
        ),
        ("04 03 2025", "--date-order"),
    ],
)
def test_a_date_in_doubt_is_refused(text: str, message: str) -> None:
    with pytest.raises(InputError, match=message):
        scores(text)


def test_an_earlier_row_settles_later_ones() -> None:
    assert scores("1,5", "1,234", "1.234") == [1.5, 1.234, 1234]
    assert scores("24/03/2025", "04/03/2025")[1] == MARCH_4


def test_a_later_row_settles_earlier_ones_in_a_file_but_not_in_a_pipe() -> None:
    data = (Path(__file__).parent / "samples" / "late-date-order.csv").read_bytes()
    assert [row.event.score for row in read_rows(io.BytesIO(data), ReadOptions())] == [1709251200, 1711238400]
    with pytest.raises(InputError, match=r"line 2: .*--date-order"):
        list(read_rows(Pipe(data, 100), ReadOptions()))
    assert scores("1.234", "1,5") == [1234, 1.5]
    assert scores("03/04/2025", "03/24/2025") == [MARCH_4, MARCH_4 + 20 * DAY]


@pytest.mark.parametrize("pack", [bytes, partial(gzip.compress, compresslevel=0)])
def test_the_search_for_a_later_row_loses_and_repeats_no_row(pack) -> None:
    rows = b"".join(b"k,04/03/2025,%0200d\n" % n for n in range(1000))
    stream = io.BytesIO(b"skipped" + pack(b"key,score,member\n%bk,24/03/2025,1000" % rows))
    stream.seek(7)
    found = [(int(row.event.member), row.event.score) for row in read_rows(stream, ReadOptions())]
    assert found == [*((n, MARCH_4) for n in range(1000)), (1000, MARCH_4 + 20 * DAY)]


@given(st.datetimes(), st.sampled_from(["", "Z", "-05", "+05:30"]), st.sampled_from(["s", "ms"]))
def test_the_quick_reading_of_iso_times_agrees_with_the_general_one(moment, zone, unit) -> None:
    text = moment.isoformat() + zone
    assert scores(text, unit=unit) == scores(text.lower(), unit=unit)


@pytest.mark.parametrize(
    ("texts", "options", "message"),
    [
        (["1.234"], {}, "line 2: score '1.234' .*--decimal"),
        (["1,234"], {"delimiter": ","}, "--decimal"),
        (["1,5", "1.5"], {}, "line 3: .*the score '1,5'"),
        (["1,5"], {"decimal": "."}, "does not fit --decimal"),
        (["03/03/2025", "2025-03-04", "03/04/2025"], {}, "line 4: score '03/04/2025' .*--date-order"),
        (["24/03/2025", "03/24/2025"], {}, "line 3: .*--date-order 'dmy'"),
        (["24/03/25"], {}, "two-digit year"),
        (["2025-02-30"], {}, "nor a date that exists"),
        (["2025-03-04 24:00:00"], {}, "nor a date that exists"),
        (["2025-10-26 02:30:00"], {"timezone": "Europe/Berlin"}, "clock change"),
        (["1,5", "1741046400.5"], {}, "line 3: .*the score '1,5'"),
        (["01/03/2024", "24/03/2024", "03/24/2024"], {}, "line 4: .*--date-order 'dmy'"),
        (["2025-03-04 25:00"], {}, "nor a date that exists"),
        (["2025-10-26 02:30"], {"timezone": "Europe/Berlin"}, "clock change"),
        (["2025-03-30 02:30"], {"timezone": "Europe/Berlin"}, "clock change"),
        (["9007199254740993"], {}, "no exact float64"),
        (["-9007199254740993.0"], {}, "no exact float64"),
        (["1.74105E+12"], {}, "rounded by a spreadsheet"),
        (["1e999"], {}, "finite"),
        (["9" * 5000], {}, "limit"),
        (["NaN"], {}, "--score-column"),
        (["1_000"], {}, "neither a number nor a date"),
        ([""], {}, "score is empty"),
    ],
)
def test_doubtful_scores_are_refused(texts: list[str], options: dict[str, str], message: str) -> None:
    with pytest.raises(InputError, match=message):
        scores(*texts, **options)
