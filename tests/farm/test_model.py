"""The whole farm against the naive model, with replicas that missed writes."""

import asyncio
import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from roshi import Cursor, Event, Farm, Selection
from roshi.errors import AnswerTooLargeError
from roshi.events import FLOOR, Window
from roshi.pool.topology.policies import Policies, Policy
from roshi.reshard import amend
from roshi.scanning.pace import Pace
from roshi.scanning.progress import Progress
from roshi.walker.walk import walk
from tests.harness.instances import Clusters
from tests.harness.model import Model
from tests.harness.partial import write_without

KEYS = [b"", b"a", b"a+", b"\xff"]
SCORES = st.sampled_from([-1.5, 0.0, 1.0, 2.0, 3.0, 1318516439.8571312])
ALL_MEMBERS = [b"", b"B", b"a", b"a\0", b"ab", b"c", b"d", b"\xfe"]
MEMBERS = st.sampled_from(ALL_MEMBERS)
EVENTS = st.builds(Event, st.sampled_from(KEYS), SCORES, MEMBERS)
MISSED_BY = st.sampled_from([None, 0, 1, 2])
#: Events, whether they are deletes, and the cluster that misses them, if one does.
WRITE = st.tuples(st.lists(EVENTS, max_size=12), st.booleans(), MISSED_BY)
#: A clear is a delete of the member that holds the key's floor.
FLOORS = st.builds(Event, st.sampled_from(KEYS), SCORES, st.just(FLOOR))
CLEAR = st.tuples(st.lists(FLOORS, min_size=1, max_size=2), st.just(True), MISSED_BY)
WRITES = st.lists(WRITE, max_size=10)
HISTORIES = st.tuples(st.lists(WRITE, min_size=2, max_size=8), st.lists(CLEAR, max_size=2)).flatmap(
    lambda parts: st.permutations(parts[0] + parts[1])
)
#: The score at or below which the events of the keys that start with "a" have expired, if they expire.
EXPIRIES = st.sampled_from([None, None, 0.0, 1.0, 2.5])
NOW_S = 1000
CURSORS = st.none() | st.builds(Cursor, SCORES, MEMBERS, st.sampled_from(KEYS))
WINDOWS = st.builds(
    Window.between, st.builds(Window, CURSORS, CURSORS, st.just(False)), *[st.none() | SCORES] * 2
)
TINY_LIMITS = {
    "cluster.reads.MAX_BYTES_PER_JOB": 3,
    "cluster.counts.MAX_ROWS_PER_JOB": 3,
    "cluster.counts.MAX_ENTRIES_PER_COUNT": 3,
    "farm.repair.disputes.MAX_MEMBERS_PER_LOOKUP": 7,
    "farm.reading.allowance.MAX_BYTES_PER_ROUND_TRIP": 16,
    "farm.reading.counts.MAX_ROWS_PER_DISPUTE": 1,
    "farm.reading.counts.MAX_ROWS_PER_JOB": 3,
    "farm.reading.pages.MAX_ROWS_PER_JOB": 5,
    "farm.reading.scores.MAX_PAIRS_PER_WAVE": 25,
    "farm.reading.timeline.MAX_KEYS_PER_WAVE": 3,
    "farm.reading.timeline.MAX_ROWS_PER_JOB": 3,
}


@pytest.fixture(scope="module")
def clusters(module_lab):
    return module_lab.clusters(1, 2, 3)


def connect(clusters, **options):
    for instance in clusters.instances:
        instance.client.flushall()
    return Farm.connect(str(clusters), init=True, timeout_s=30, **options)


async def apply(farm, clusters, writes):
    model = Model()
    for events, deleted, missed in writes:
        model.apply(events, deleted)
        if missed is not None and len(clusters) > 1:
            await write_without(farm, clusters[missed % len(clusters)], events, deleted)
        elif events and events[0].member == FLOOR:
            await farm._coordinator.writer.clear([(key, score) for key, score, _ in events])
        else:
            await (farm.delete if deleted else farm.insert)(events)
    await farm.drain()
    for key in KEYS:
        if (key, FLOOR) in model.states:
            forget(model, key, model.states[key, FLOOR][0])
    return model


def forget(model, key, floor):
    for (own, member), (score, _) in list(model.states.items()):
        if own == key and score <= floor and member != FLOOR:
            del model.states[own, member]


async def expire(farm, model, floor):
    """The replicas keep what expires, each its own part of it."""
    pool = farm._coordinator.pool
    pool.now_s = lambda: NOW_S
    await amend.set_policies(pool, pool.topology, Policies([Policy(b"a", max_age_s=NOW_S - floor)]))
    for key in (b"a", b"a+"):
        forget(model, key, floor)


def within(events, before, after):
    places = (((score, member, key), (key, score, member)) for key, score, member in events)
    return [
        event for place, event in places if (not before or place < before) and (not after or place >= after)
    ]


@contextlib.contextmanager
def tiny_limits():
    """With these, a handful of events takes every path that millions of events, or huge ones, do."""
    with pytest.MonkeyPatch.context() as patch:
        for name, value in TINY_LIMITS.items():
            patch.setattr(f"roshi.{name}", value)
        yield


async def check_reads(farm, model, offset, limit, window):
    reader, (before, after, _) = farm._coordinator.reader, window
    pages = {key: within(model.timeline([key]), before, after) for key in KEYS}
    found = await farm.select(KEYS, offset=offset, limit=limit, before=before, stop=after)
    assert found == Selection({key: page[offset:][:limit] for key, page in pages.items()}, False, [])
    for most in (None, limit):
        expected = {key: len(page[:most]) for key, page in pages.items()}
        assert await reader.count(KEYS, window, most) == (expected, False, [])

    timeline = within(model.timeline(KEYS), before, after)
    newest = timeline[offset:][:limit]
    size = sum(len(member) for _, _, member in newest)
    assert await reader.feed(KEYS, window, offset, limit, size) == (newest, False, [])
    if size:
        with pytest.raises(AnswerTooLargeError):
            await reader.feed(KEYS, window, offset, limit, size - 1)
    oldest = timeline[::-1][offset:][:limit][::-1]
    assert await reader.feed(KEYS, Window(before, after, True), offset, limit) == (oldest, False, [])
    paged, cursor = [], None
    while page := (await farm.feed(KEYS, limit=limit + 3, before=cursor)).events:
        paged, cursor = paged + page, Cursor.below(page[-1])
    assert paged == model.timeline(KEYS)

    scores = {(key, member): score for key, score, member in model.timeline(KEYS)}
    pairs = [(key, member) for member in [*ALL_MEMBERS, FLOOR, b"a"] for key in KEYS]
    assert await reader.lookup(pairs) == ([scores.get(pair) for pair in pairs], False, [])


@pytest.mark.parametrize(
    ("count", "strategy", "limits"),
    [
        (1, "SendAllReadQuorum", tiny_limits),
        (2, "SendAllReadQuorum", contextlib.nullcontext),
        (3, "SendAllReadQuorum", contextlib.nullcontext),
        (3, "SendAllReadAll", contextlib.nullcontext),
        (3, "SendQuorumReadQuorum", tiny_limits),
        (3, "SendAllReadAll", tiny_limits),
    ],
)
@settings(max_examples=30)
@given(writes=HISTORIES, expiry=EXPIRIES, offset=st.integers(0, 3), limit=st.integers(1, 4), window=WINDOWS)
def test_reads_see_every_acknowledged_write(
    clusters, count, strategy, limits, writes, expiry, offset, limit, window
):
    """Of 3 clusters, 2 acknowledge a write, and of 2 clusters 1, so that one can always miss it."""
    used = Clusters(clusters[-count:])
    options = {"read_strategy": strategy, "repair_strategy": "NoRepairs", "write_quorum": max(1, count - 1)}

    async def scenario():
        async with connect(used, **options) as farm:
            model = await apply(farm, used, writes)
            if expiry is not None:
                await expire(farm, model, expiry)
            with limits():
                await check_reads(farm, model, offset, limit, window)

    asyncio.run(scenario())


@settings(max_examples=25)
@given(writes=HISTORIES)
def test_reads_repair_all_that_they_could_show(clusters, writes):
    async def scenario():
        async with connect(clusters, read_strategy="SendAllReadAll", repair_strategy="AllRepairs") as farm:
            model = await apply(farm, clusters, writes)
            await farm._coordinator.reader.count(KEYS, Window(), None)
            await farm.drain()
            live = {name: members for name, members in model.sets().items() if name.endswith(b"+")}
            for sets in clusters.contents():
                assert {name: set(sets[name]) for name in sets if name.endswith(b"+")} == {
                    name: set(members) for name, members in live.items()
                }
            await farm._coordinator.reader.lookup([(key, member) for key in KEYS for member in ALL_MEMBERS])
        assert clusters.contents() == [model.sets()] * 3

    asyncio.run(scenario())


@settings(max_examples=40)
@given(writes=HISTORIES, data=st.data())
def test_order_and_duplicates_do_not_matter_and_a_walk_converges(clusters, writes, data):
    again = data.draw(st.permutations(writes + writes[::2]))

    async def scenario():
        async with connect(clusters) as farm:
            model = await apply(farm, clusters, again)
            await walk(farm._coordinator, Pace(), Progress())
            assert clusters.contents() == [model.sets()] * 3

    asyncio.run(scenario())


@settings(max_examples=80)
@given(writes=WRITES, max_size=st.integers(1, 3))
def test_past_the_cap_one_walk_still_converges(clusters, writes, max_size):
    async def scenario():
        async with connect(clusters, max_size=max_size) as farm:
            await apply(farm, clusters, writes)
            await walk(farm._coordinator, Pace(), Progress())
            first, *others = clusters.contents()
            assert others == [first, first]
            assert all(len(members) <= max_size for members in first.values())
            assert not any(
                first.get(key + b"+", {}).keys() & first.get(key + b"-", {}).keys() for key in KEYS
            )
            assert (await walk(farm._coordinator, Pace(), Progress())).divergent == 0

    asyncio.run(scenario())
