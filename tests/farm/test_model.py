"""The whole farm against the naive model, with replicas that missed writes."""

import asyncio

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from roshi import Cursor, Event, Farm, Selection
from roshi.cluster.writes import entries_by_key, write_job
from roshi.events import Window
from roshi.walker.progress import Progress
from roshi.walker.scan import Pace
from roshi.walker.walk import walk
from tests.harness.model import Model

KEYS = [b"", b"a", b"a+", b"\xff"]
SCORES = st.sampled_from([-1.5, 0.0, 1.0, 2.0, 3.0, 1318516439.8571312])
MEMBERS = st.sampled_from([b"", b"B", b"a", b"a\0", b"ab", b"c", b"d", b"\xfe"])
EVENTS = st.builds(Event, st.sampled_from(KEYS), SCORES, MEMBERS)
#: Events, whether they are deletes, and the cluster that misses them, if one does.
WRITES = st.lists(
    st.tuples(st.lists(EVENTS, max_size=12), st.booleans(), st.sampled_from([None, 0, 1, 2])), max_size=10
)
CURSORS = st.none() | st.builds(Cursor, SCORES, MEMBERS, st.sampled_from(KEYS))


@pytest.fixture(scope="module")
def clusters(module_lab):
    return module_lab.clusters(1, 2, 3)


def connect(clusters, **options):
    for instance in clusters.instances:
        instance.client.flushall()
    return Farm.connect(str(clusters), **options)


async def apply(farm, clusters, writes):
    model = Model()
    for events, deleted, missed in writes:
        model.apply(events, deleted)
        if missed is None:
            await (farm.delete if deleted else farm.insert)(events)
            continue
        entries, absent = entries_by_key(events), {instance.address for instance in clusters[missed]}
        for route, keys in farm._coordinator.routes.current().split(entries).items():
            for link, _ in route.writers:
                if link.address not in absent:
                    await link.run(write_job(keys, entries, deleted, route.max_size), route.fence)
    await farm.drain()
    return model


def within(events, before, after):
    places = (((score, member, key), (key, score, member)) for key, score, member in events)
    return [
        event for place, event in places if (not before or place < before) and (not after or place >= after)
    ]


@pytest.mark.parametrize("strategy", ["SendAllReadQuorum", "SendAllReadAll"])
@settings(max_examples=60)
@given(writes=WRITES, offset=st.integers(0, 3), limit=st.integers(1, 4), before=CURSORS, after=CURSORS)
def test_reads_see_every_acknowledged_write(clusters, strategy, writes, offset, limit, before, after):
    async def scenario():
        async with connect(clusters, read_strategy=strategy, repair_strategy="NoRepairs") as farm:
            model = await apply(farm, clusters, writes)
            options = {"offset": offset, "limit": limit, "before": before}
            pages = {key: within(model.timeline([key]), before, after)[offset:][:limit] for key in KEYS}
            assert await farm.select(KEYS, **options, stop=after) == Selection(pages, False, [])
            timeline = within(model.timeline(KEYS), before, after)
            assert (await farm._coordinator.reader.feed(KEYS, Window(before, after), offset, limit))[
                0
            ] == timeline[offset:][:limit]
            oldest = timeline[::-1][offset:][:limit][::-1]
            assert (await farm.feed(KEYS, **options, after=after or Cursor(-9))).events == oldest
            paged, cursor = [], None
            while page := (await farm.feed(KEYS, limit=limit, before=cursor)).events:
                paged, cursor = paged + page, Cursor.below(page[-1])
            assert paged == model.timeline(KEYS)

    asyncio.run(scenario())


@settings(max_examples=40)
@given(writes=WRITES, data=st.data())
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
