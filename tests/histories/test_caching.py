"""A feed from the cache has the guarantee of a quorum read, whatever happens between two feeds."""

import asyncio
import itertools
import tracemalloc
from contextlib import nullcontext
from math import inf

import pytest

from roshi.events import Window
from roshi.farm.cache import barrier, cache, heads, merging
from roshi.farm.cache.heads import Heads
from roshi.farm.reading.lists import FeedLimits
from roshi.farm.reading.reader import Reader
from roshi.farm.settings import READ_STRATEGIES
from roshi.feeds import Feed
from roshi.metrics import CACHE_HITS
from roshi.pool.journal.limits import JournalLimits
from roshi.pool.topology.policies import Policy
from tests.harness.waiting import eventually
from tests.histories.test_erasing import set_policies
from tests.histories.test_watching import KEY, missing, put, set_journal

KEYS = [KEY, *(b"k%d" % n for n in range(11))]


@pytest.fixture
def farm(rig):
    return [[rig.a1], [rig.b1], [rig.c1]]


@pytest.fixture(autouse=True)
def no_rest_and_no_hurry(monkeypatch):
    monkeypatch.setattr(cache, "RETRY_S", 0)
    monkeypatch.setattr(barrier, "MAX_WAIT_S", 60)


async def feed(server, keys=KEYS):
    """The members of KEY in the feed, whether that is degraded, and how many keys were hits."""
    before = server.coordinator.metrics.cells[CACHE_HITS]
    events, degraded, _ = await server.coordinator.reader.feed(keys, Window(), 0, 50)
    hits = server.coordinator.metrics.cells[CACHE_HITS] - before
    return {event.member for event in events if event.key == KEY}, degraded, hits


async def warm(server, keys=KEYS):
    async with asyncio.timeout(10):
        while (await feed(server, keys))[2] < len(keys):
            await asyncio.sleep(0.002)


async def two_servers(rig, farm, **settings):
    """One with a warm cache, and one that writes."""
    reader, writer = await rig.serve(farm, cache_bytes=2**20, **settings), await rig.serve(farm)
    await put(writer, b"old", keys=KEYS)
    await warm(reader)
    return reader, writer


async def sees_each_write(rig, farm):
    reader, writer = await two_servers(rig, farm)
    await writer.write([(KEY, 2, b"new")])
    assert await feed(reader) == ({b"old", b"new"}, False, len(KEYS) - 1)
    await warm(reader)
    await writer.write([(KEY, 2, b"new")], deleted=True)
    assert (await feed(reader))[0] == {b"old"}
    await warm(reader)
    await writer.coordinator.writer.clear([(KEY, 1)])
    assert (await feed(reader))[0] == set()


async def test_the_next_feed_has_what_another_server_wrote(rig, peers):
    await sees_each_write(rig, [[rig.a1, rig.a2], *peers])


async def test_without_the_barrier_a_feed_is_stale(rig, farm, monkeypatch):
    async def at_once(_):
        return True

    monkeypatch.setattr(barrier.Barrier, "_check", at_once)
    with pytest.raises(AssertionError, match="new"):
        await sees_each_write(rig, farm)


async def test_a_warm_feed_reads_no_set(rig):
    reader, _ = await two_servers(rig, [[rig.a1]])
    rig.a1.ask(("CONFIG", "RESETSTAT"))
    assert await feed(reader) == ({b"old"}, False, len(KEYS))
    assert (await reader.coordinator.reader.count(KEYS, Window(), None))[0] == dict.fromkeys(KEYS, 1)
    assert [name for name in rig.a1.instance.client.info("commandstats") if "cmdstat_z" in name] == []


async def test_a_request_does_not_join_a_barrier_that_was_sent(rig, farm, monkeypatch):
    reader, writer = await two_servers(rig, farm)
    passed, release, real = asyncio.Event(), asyncio.Event(), barrier.Barrier._check

    async def slow(self):
        sure = await real(self)
        passed.set()
        await release.wait()
        return sure

    monkeypatch.setattr(barrier.Barrier, "_check", slow)
    first = asyncio.create_task(feed(reader))
    await passed.wait()
    await writer.write([(KEY, 2, b"new")])
    second = asyncio.create_task(feed(reader))
    await eventually(lambda: reader.coordinator.cache._barrier._waiting)
    release.set()
    assert [(await first)[0], (await second)[0]] == [{b"old"}, {b"old", b"new"}]


async def test_a_fill_that_races_with_a_write_is_dropped(rig, farm, monkeypatch):
    reader, writer = await two_servers(rig, farm)
    await put(writer, b"second")
    real, raced = Reader.heads, []

    async def racing(*arguments):
        found = await real(*arguments)
        if not raced:
            await put(writer, b"third")
            raced.append(await feed(reader))
        return found

    monkeypatch.setattr(Reader, "heads", racing)
    await warm(reader)
    assert (len(raced), (await feed(reader))[0]) == (1, {b"old", b"second", b"third"})


async def test_a_write_on_its_way_is_not_lost_to_a_fill_that_missed_its_first_replica(rig, farm, monkeypatch):
    reader, _ = await two_servers(rig, farm)
    writer = await rig.serve(farm, quorum="1")
    route = writer.coordinator.routes.current().route(KEY)

    async def reach(instance):
        with monkeypatch.context() as patch:
            patch.setattr(
                route, "writers", [w for w in route.writers if w[0].address == instance.instance.address]
            )
            await put(writer, b"new")

    await reach(rig.a1)
    journals = reader.coordinator.cache._barrier
    while reader.coordinator.cache._heads.get(KEY):
        await journals.wait()
    await missing(reader, rig.a1, warm(reader))
    await reach(rig.b1)
    rig.b1.kill()
    assert (await feed(reader))[:2] == ({b"old", b"new"}, False)


async def test_one_dead_replica_keeps_it_warm_and_an_outage_shows(rig, farm):
    reader, writer = await two_servers(rig, farm)
    rig.a1.kill()
    await put(writer, b"new")
    await warm(reader)
    assert await feed(reader) == ({b"old", b"new"}, False, len(KEYS))
    rig.b1.kill()
    for _ in range(3):
        assert await feed(reader) == ({b"old", b"new"}, True, 0)


@pytest.mark.parametrize("gap", ["trimmed", "off", "off and on", "reshard", "too much"])
async def test_a_write_that_the_journals_cannot_tell_of_shows(rig, peers, monkeypatch, gap):
    reader, writer = await two_servers(rig, farm := [[rig.a1], *peers])
    if gap.startswith("off"):
        await set_journal(rig, farm, None)
    await put(writer, b"new")
    if gap == "trimmed":
        for (instance,) in farm:
            instance.ask(("XTRIM", "roshi:journal", "MAXLEN", 0))
    elif gap == "off and on":
        await set_journal(rig, farm, JournalLimits())
    elif gap == "reshard":
        await rig.reshard(farm, [[rig.a2], *peers])
    elif gap == "too much":
        monkeypatch.setattr(barrier, "MAX_BUDGET_BYTES", 1)
    assert await feed(reader) == ({b"old", b"new"}, False, 0)


async def test_an_instance_that_went_back_shows(rig):
    reader, writer = await two_servers(rig, [[rig.a1]])
    old = rig.a1.snapshot()
    await put(writer, b"lost")
    await warm(reader)
    rig.a1.restart_from(old)
    await reader.survey()
    assert await feed(reader) == ({b"old"}, True, 0)


async def test_a_new_policy_and_the_clock_apply_at_once(rig, farm, monkeypatch):
    reader, writer = await two_servers(rig, farm)
    now_s = reader.coordinator.pool.now_s()
    await writer.write([(KEY, now_s - 3_599, b"soon gone"), (KEY, now_s, b"young")])
    await warm(reader)
    await set_policies(rig, farm, Policy(b"", max_age_s=3_600))
    assert b"old" not in (await feed(reader))[0]
    await warm(reader, KEYS[1:])
    await feed(reader)
    await eventually(lambda: reader.coordinator.cache._heads.get(KEY))
    monkeypatch.setattr(reader.coordinator.routes.current(), "now_s", lambda: now_s + 2)
    assert (await feed(reader))[0] == {b"young"}


async def test_what_no_journal_tells_of_shows_after_a_heads_life(rig, monkeypatch):
    reader, _ = await two_servers(rig, [[rig.a1]])
    rig.a1.ask(("ZADD", KEY + b"+", 2, "landed"))
    monkeypatch.setattr(heads, "MAX_LIFE_S", 0)
    reader.coordinator.cache._heads._sweep_at_s = 0
    assert (await feed(reader))[0] == {b"old", b"landed"}


async def test_a_foreign_value_leaves_the_other_heads_alone(rig, farm):
    reader, _ = await two_servers(rig, farm)
    for (instance,) in farm:
        instance.ask(("SET", "text+", "foreign"))
    for _ in range(3):
        assert (await feed(reader, [*KEYS, b"text"]))[2] == len(KEYS)
        await eventually(lambda: not reader.coordinator.cache._running)


@pytest.mark.parametrize("strategy", [name for name in READ_STRATEGIES if name != "SendAllReadAll"])
async def test_a_frozen_replica_that_the_strategy_can_do_without_delays_no_feed(rig, farm, strategy):
    reader, writer = await two_servers(rig, farm, strategy=strategy)
    await put(writer, b"new")
    await warm(reader)
    with rig.a1.frozen(), nullcontext() if "Quorum" in strategy else rig.b1.frozen():
        async with asyncio.timeout(5):
            assert await feed(reader) == ({b"old", b"new"}, False, len(KEYS))


async def test_a_frozen_replica_delays_no_feed_while_another_ones_journal_does_not_count(
    rig, farm, monkeypatch
):
    reader, writer = await two_servers(rig, farm)
    reader.coordinator.cache._barrier.ignored[rig.a1.address] = inf  # as after it failed a fill
    with rig.b1.frozen(), monkeypatch.context() as patch:
        patch.setattr(barrier, "MAX_WAIT_S", 0.01)
        await writer.write([(KEY, 2, b"new")])
        for _ in range(2):
            assert await feed(reader) == ({b"old", b"new"}, False, 0)
        assert not reader.coordinator.pool.node(rig.b1.address).problem
    await warm(reader)
    assert await feed(reader) == ({b"old", b"new"}, False, len(KEYS))


async def test_a_frozen_instance_delays_only_the_feeds_that_need_it(rig, monkeypatch):
    reader, writer = await two_servers(rig, [[rig.a1, rig.a2]])
    view = reader.coordinator.routes.current()
    here = view.split(KEYS)[route := view.route(KEY)]
    other = rig.a2 if route.nodes[0].address == rig.a1.address else rig.a1
    monkeypatch.setattr(cache, "MIN_KEYS", 1)
    with other.frozen(), monkeypatch.context() as patch:
        patch.setattr(barrier, "MAX_WAIT_S", 0.01)
        await writer.write([(KEY, 2, b"new")])
        needing = asyncio.create_task(feed(reader))
        for _ in range(2):
            assert await feed(reader, here) == ({b"old", b"new"}, False, 0)
        assert not (needing.done() or reader.coordinator.pool.node(other.address).problem)
    members, degraded, hits = await needing
    assert (members, degraded, hits > 0) == ({b"old", b"new"}, False, True)


async def settled(server, read):
    """Repeats a read, and the fills that it asks for. Returns the keys that were filled the last time."""
    real, filled = server.coordinator.reader.heads, []
    server.coordinator.reader.heads = lambda keys, *more: filled.extend(keys) or real(keys, *more)
    for _ in range(4):
        filled.clear()
        await read()
        await eventually(lambda: not server.coordinator.cache._running)
    return filled


@pytest.mark.parametrize("size", [3_000, 30_000, 70_000], ids=["together", "for a fill", "for a head"])
async def test_members_that_are_too_large_keep_no_other_key_out_and_are_not_filled_again(
    rig, monkeypatch, size
):
    monkeypatch.setattr(cache, "MAX_BYTES_PER_FILL", 10**6 if size == 70_000 else 10_000)
    reader = await rig.serve([[rig.a1]], cache_bytes=2**20)
    await put(reader, b"m" * size, keys=KEYS[1:5])
    assert await settled(reader, lambda: feed(reader)) == []
    assert (await feed(reader))[2] == len(KEYS) - (0 if size == 3_000 else 4)


async def test_a_list_that_is_too_long_takes_no_room_and_its_writes_cause_no_fill(rig):
    reader = await rig.serve([[rig.a1]], cache_bytes=2**24)
    await put(reader, b"post", keys=KEYS)
    await put(reader, *(b"%d" % n for n in range(2_000)), keys=[b"seen"])
    home, scores = Feed(KEYS, hide_from=[b"seen"]), itertools.count(2)

    async def read():
        await put(reader, b"post", score=next(scores), keys=[b"seen"])
        page = await reader.coordinator.reader.page(home, Window(), Window(), 0, 5, FeedLimits())
        assert page.events == []

    assert await settled(reader, read) == []
    assert reader.coordinator.cache.used_bytes < 10_000


async def test_the_count_of_hits_never_falls(rig, monkeypatch):
    reader, _ = await two_servers(rig, [[rig.a1]])
    await put(reader, *(b"%d" % n for n in range(200)))
    await feed(reader)
    await eventually(lambda: not reader.coordinator.cache._running)
    cells, real, seen = reader.coordinator.metrics.cells, merging.merged, []
    monkeypatch.setattr(merging, "merged", lambda *given: seen.append(cells[CACHE_HITS]) or real(*given))
    assert (await feed(reader))[2] == len(KEYS) - 1
    assert seen[0] <= cells[CACHE_HITS]


async def test_a_head_that_a_write_dropped_comes_back_as_deep(rig, farm):
    reader, writer = await two_servers(rig, farm)
    await writer.write([(KEY, 2, b"m%d" % n) for n in range(20)])
    await warm(reader)
    real, depths = reader.coordinator.reader.heads, set()
    reader.coordinator.reader.heads = lambda keys, depth, most: depths.add(depth) or real(keys, depth, most)
    await put(writer, b"new")
    await warm(reader)
    assert depths == {32}


def test_a_head_that_cannot_get_deeper_stays():
    store, rows = Heads(2**16), [(n + 0.5, b"m", KEY) for n in range(32)]
    store.put(KEY, rows[-8:], False, 8)
    store.put(KEY, rows, False, 32)
    assert (store.get(KEY).rows, store.get(KEY).depth) == (rows[-8:], 32)


def offer(store, keys):
    for key in store.deserving([key for key in keys if not store.get(key)], 0):
        store.put(key, [(n + 0.5, b"member %d" % n, key) for n in range(8)], False, 8)


def test_its_bytes_are_real_memory_and_a_scan_pushes_no_hot_key_out():
    tracemalloc.start()
    try:
        store, hot = Heads(2**20), [b"hot %d" % n for n in range(50)]
        offer(store, hot)
        for start in range(0, 20_000, 100):
            for _ in range(4):
                offer(store, [b"cold %d" % n for n in range(start, start + 100)])
        taken = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert (0.6 * 2**20 < taken <= 2**20, all(map(store.get, hot))) == (True, True)
