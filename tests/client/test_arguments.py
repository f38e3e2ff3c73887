"""The forms that keys, members, scores and events may take, and the types of results."""

import json
import uuid
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from roshi import AsyncClient, Client, Cursor, Farm, InputError, UnavailableError
from roshi.arguments import score_of, to_events, to_floors, to_keys, to_pairs
from tests.harness.programs import run

ID = uuid.UUID("12345678-1234-5678-1234-56781234567f")
NOON = datetime(2025, 3, 4, 13, 0, 0, 123_000, timezone(timedelta(hours=1)))


async def test_a_text_client_gives_what_json_can_take(server):
    with Client(server.url, text=True) as client:
        client.insert([("é", 1, "ü"), {"key": 7, "score": 2, "member": ID}])
        page = client.feed(["é", 7])
        assert json.loads(json.dumps(page.events)) == [["7", 2, str(ID)], ["é", 1, "ü"]]
        assert client.feed(["é", 7], before=Cursor.below(page.events[0])).events == page.events[1:]
        assert list(client.iter_feed(["é", 7], after=Cursor.above(page.events[1]))) == page.events[:1]
        records = client.select(7).records
        assert dict(records) == {"7": page.events[:1]} and records[7] == records[b"7"] and 7 in records
        client.insert([("binary", 1, b"\xff")])
        for key in ("binary", b"\xfe"):
            with pytest.raises(InputError, match=r"not UTF-8.*text=True"):
                client.select(key)
    async with AsyncClient(server.url, text=True) as client:
        assert (await client.feed(["é", 7])) == page


@pytest.mark.parametrize(
    ("unit", "score"), [("s", 1741089600.123), ("ms", 1741089600123), ("us", 1741089600123000)]
)
async def test_a_datetime_counts_in_the_unit_wherever_a_score_goes(server, clusters, unit, score):
    tick, expected = timedelta(microseconds=1), [(unit.encode(), score, b"m")]
    with Client(server.url, unit=unit) as client:
        client.insert([(unit, NOON, "m")])
        assert client.feed(unit, after=Cursor(NOON)).events == expected
        assert client.feed(unit, after=Cursor(NOON + tick)).events == []
    async with Farm.connect(str(clusters), init=True, unit=unit) as farm:
        assert (await farm.feed(unit, before=Cursor(NOON + tick))).events == expected
        assert (await farm.select(unit, stop=Cursor(NOON + tick))).records[unit] == []
        await farm.delete([{"key": unit, "score": NOON - tick, "member": "m"}])
        assert (await farm.feed(unit)).events == expected
        await farm.delete([(unit, NOON, "m")])
        assert (await farm.feed(unit)).events == []


@given(st.datetimes(timezones=st.just(UTC)))
def test_seconds_are_those_of_timestamp(moment):
    assert score_of(moment, "s") == moment.timestamp()


@pytest.mark.parametrize(
    ("events", "cause"),
    [
        (("k", 1, "m"), r"expected a list of events: .*\[\(key, score, member\)\]"),
        (("abc", 1, "m"), "expected a list of events"),
        ([7, 1, 8], "expected a list of events"),
        ({"key": "k", "score": 1, "member": "m"}, "expected a list of events"),
        (None, "expected a list of events"),
        ([b"abc"], r"event 0: must be \(key, score, member\), or a dict"),
        ([{"key": "k", "member": "m"}], "event 0: score is missing"),
        ([{"op": "delete", "key": "k", "score": 1, "member": "m"}], "event 0: has a field other than"),
        ([("k", 1, True)], "member must be text or bytes, an integer or a UUID, not bool"),
        ([(None, 1, "m")], "key must be .* not NoneType"),
        ([(10**5000, 1, "m")], "key has too many digits"),
    ],
)
def test_events_of_the_wrong_shape_are_told_the_right_one(events, cause):
    with pytest.raises(InputError, match=cause):
        to_events(events)


def test_one_pair_floor_or_key_is_not_taken_apart():
    with pytest.raises(InputError, match=r"\[\(key, member\)\]"):
        to_pairs(("ab", "cd"))
    with pytest.raises(InputError, match=r"\[\(key, score\)\]"):
        to_floors((b"ab", 1), "s")
    with pytest.raises(InputError, match="not bytearray"):
        to_keys(bytearray(b"ab"))
    assert to_keys(ID) == [str(ID).encode()] and to_keys([-1, "-1", 0]) == [b"-1", b"0"]


def test_a_report_is_a_routes_json(client):
    assert client.report("status")["ready"] is True
    with pytest.raises(InputError, match="must be one of status"):
        client.report("../metrics")


async def test_without_init_a_farm_is_found_but_never_founded(lab):
    clusters = lab.clusters(1)
    with pytest.raises(UnavailableError, match="roshi init"):
        async with Farm.connect(str(clusters)):
            pass
    assert clusters[0][0].client.dbsize() == 0
    async with Farm.connect(str(clusters), init=True), Farm.connect(str(clusters)) as farm:
        assert await farm.insert([("k", 1, "m")]) == 1


def test_mypy_knows_both_kinds_of_result():
    """The program asserts types, and strict mypy also fails on an `ignore` that was not needed."""
    program = Path(__file__).with_name("typed_program.py")
    assert "no issues" in run("--strict", program, program="mypy", cwd=Path(__file__).parents[2]).stdout
