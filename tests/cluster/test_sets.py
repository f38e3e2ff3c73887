"""The scripts, through a farm of one instance."""

import random

import pytest

from roshi import Cursor, Event, Farm, UnavailableError
from roshi.cluster import reads
from roshi.scanning.pace import Pace
from roshi.scanning.progress import Progress
from roshi.walker.walk import walk

TABLE = {
    "+": {"insert": ["+1", "+1", "+2"], "delete": ["+1", "-1", "-2"]},
    "-": {"insert": ["-1", "-1", "+2"], "delete": ["-1", "-1", "-2"]},
}


@pytest.mark.parametrize("score", [0, 1, 2])
@pytest.mark.parametrize("operation", ["insert", "delete"])
@pytest.mark.parametrize("stored", "+-")
async def test_the_state_table(farm, instance, stored, operation, score):
    instance.client.zadd(f"k{stored}", {"m": 1})
    assert await getattr(farm, operation)([("k", score, "m")]) == 1
    sign, expected = TABLE[stored][operation][score]
    assert instance.sets() == {f"k{sign}".encode(): {b"m": int(expected)}}


async def test_scores_keep_every_bit(farm):
    scores = [1.7976931348623157e308, 2.0**63, 1318516439.8571312, 1318516439.857131, 0.1, 5e-324, -5e-324]
    events = [Event(b"k", score, b"%d" % n) for n, score in enumerate(scores)]
    await farm.insert(events)
    await farm.delete([("k", scores[3], "2")])
    for index, event in enumerate(events):
        assert (await farm.feed("k", before=Cursor.below(event))).events == events[index + 1 :]
        assert (await farm.feed("k", after=Cursor.above(event))).events == events[:index]


async def test_members_order_by_bytes(farm):
    members = [b"\xff", b"a" * 200 + b"b", b"a" * 200 + b"\0", b"a" * 200, b"a\0b", b"a\0a", b"B", b""]
    events = [Event(b"%d" % n, 1, member) for n, member in enumerate(members)]
    await farm.insert(events)
    assert (await farm.feed([event.key for event in events])).events == events


async def test_a_page_deep_in_equal_scores_costs_few_commands(farm, instance):
    events = [Event(b"k", 5, b"%05d" % n) for n in reversed(range(10_000))]
    await farm.insert(events)
    instance.client.config_resetstat()
    assert (await farm.select("k", before=Cursor.below(events[9_000]))).records[b"k"] == events[9_001:9_011]
    assert instance.calls("zrange") + instance.calls("zrevrange") < 20


async def test_the_oldest_fall_off_whatever_the_order(instance):
    instance.client.flushall()
    async with Farm.connect(instance.address, init=True, max_size=3) as farm:
        for score in random.Random(1).sample(range(10), 10):
            await farm.insert([("k", score, f"i{score}")])
        await farm.delete([("k", score, f"d{score}") for score in range(10)])
        assert len(instance.sets()[b"k-"]) == 10  # only a walk knows that all replicas have them
        await walk(farm._coordinator, Pace(), Progress())
    assert instance.sets() == {b"k+": {b"i7": 7, b"i8": 8, b"i9": 9}, b"k-": {b"d7": 7, b"d8": 8, b"d9": 9}}


async def test_reads_larger_than_one_call(instance):
    instance.client.flushall()
    events = [Event(b"%d" % (n % 2 if n > 2500 else n), n // 3, b"%06d" % n) for n in reversed(range(28_000))]
    keys = {event.key for event in events}
    async with Farm.connect(instance.address, init=True, max_size=20_000) as farm:
        await farm.insert(events)
        assert (await farm.feed(keys, offset=5, limit=25_000)).events == events[5:25_005]
        assert (await farm.feed(keys, limit=25_000, after=Cursor(-1))).events == events[-25_000:]
        records = (await farm.select(["0", "1", "2"], limit=12_000)).records
    assert records == {
        key: [event for event in events if event.key == key][:12_000] for key in (b"0", b"1", b"2")
    }


async def test_a_feed_of_large_members_comes_in_bounded_replies(farm, monkeypatch):
    sizes, unpack = [], reads.unpack
    monkeypatch.setattr(reads, "unpack", lambda reply: sizes.append(len(reply)) or unpack(reply))
    events = [Event(b"%d" % (n % 2), n, b"%05d" % n * 13_000) for n in reversed(range(200))]
    await farm.insert(events)
    assert (await farm.feed(["0", "1"], limit=150)).events == events[:150]
    assert (await farm.feed(["0", "1"], limit=999, after=Cursor(100))).events == events[:100]
    assert max(sizes) < 5 * 2**20


async def test_a_farm_must_be_opened(instance):
    with pytest.raises(UnavailableError, match="async with"):
        await Farm.connect(instance.address, init=True).select("k")
