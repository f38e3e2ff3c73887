"""Watchers that are behind share the reading of the journals, and one budget of memory."""

import asyncio
import contextlib
import random
import tracemalloc
from dataclasses import replace

import pytest

from roshi.farm.changes import audience, backlog, journal, reader, subscription
from roshi.farm.changes.position import Position
from roshi.farm.reading.reader import Reader
from roshi.pool.journal import stream
from tests.harness.waiting import eventually
from tests.harness.watching import Watcher
from tests.histories.test_watching import (
    KEY,
    KEYS,
    caught_up,
    farm,  # noqa: F401 - a fixture
    position_now,
    put,
    quick_checks,  # noqa: F401 - a fixture
)


@contextlib.asynccontextmanager
async def crowd(watchers):
    """They all begin in one turn of the loop."""
    async with contextlib.AsyncExitStack() as stack:
        await asyncio.gather(*map(stack.enter_async_context, watchers))
        yield watchers


@pytest.fixture
def entries_read(monkeypatch):
    """The entries that come from Redis."""
    parse, found = stream.parse, []

    def noting(*arguments):
        reading = parse(*arguments)
        found.extend(reading.entries)
        return reading

    monkeypatch.setattr(stream, "parse", noting)
    return found


async def history(server, count, keys=(KEY,)):
    """Writes so many members, and returns the position before each."""
    positions = []
    for number in range(count):
        positions.append(await position_now(server))
        await put(server, b"%d" % number, keys=keys)
    return positions


def inserts(numbers, key=KEY):
    return [("insert", key, 1, b"%d" % number) for number in numbers]


@pytest.mark.parametrize("together", [True, False], ids=["together", "one by one"])
async def test_the_journals_are_read_once_whatever_the_positions(
    rig, peers, entries_read, monkeypatch, together
):
    monkeypatch.setattr(backlog, "WAIT_FOR_ALL_S", 10)  # so that even a slow journal is read
    server = await rig.serve([[rig.a1], *peers])
    await put(server, b"first")
    positions = await history(server, 30, KEYS)
    monkeypatch.setattr(reader, "MAX_BYTES_PER_READ", 1)
    monkeypatch.setattr(reader, "MIN_BYTES_PER_CALL", 1)
    if together:  # which needs no memory of entries
        monkeypatch.setattr(journal.Stretch, "MAX_BYTES", 0)
    entries_read.clear()
    starts = [(key, start) for key in KEYS[:3] for start in range(30)]
    random.Random(1).shuffle(starts)
    watchers = [Watcher(server, [key], positions[start]) for key, start in starts]
    async with contextlib.AsyncExitStack() as stack:
        await stack.enter_async_context(Watcher(server, [b"keeps the tail running"]))
        for part in [watchers] if together else [[watcher] for watcher in watchers]:
            await stack.enter_async_context(crowd(part))
        for watcher, (key, start) in zip(watchers, starts, strict=True):
            assert watcher.log == [*inserts(range(start, 30), key), ("ready", None)]
    clusters = 1 + len(peers)
    assert 30 * clusters <= len(entries_read) <= 31 * clusters


@pytest.mark.parametrize("seed", range(4))
async def test_a_crowd_that_resumes_under_writes_ends_up_with_what_a_read_gives(
    rig, peers, monkeypatch, seed
):
    monkeypatch.setattr(reader, "MAX_BYTES_PER_READ", 600)
    monkeypatch.setattr(reader, "MIN_BYTES_PER_CALL", 100)
    rng, server = random.Random(seed), await rig.serve([[rig.a1, rig.a2], *peers])
    keys, saved = KEYS[:4], []

    async def write(count):
        for _ in range(count):
            key, score = rng.choice(keys), len(saved) + rng.randrange(5)
            if rng.random() < 0.03:
                await server.coordinator.writer.clear([(key, score - 8)])
            else:
                await server.write([(key, score, b"%d" % rng.randrange(6))], deleted=rng.random() < 0.3)

    async with Watcher(server, b"k") as live:
        for _ in range(40):
            await write(3)
            saved.append((live.position, dict(live.events)))
    watchers = {}
    for position, events in saved:
        own = rng.choice([keys, keys[:1], keys[1:3]])
        known = {slot: score for slot, score in events.items() if slot[0] in own}
        watchers[Watcher(server, b"k" if own is keys else own, position, known)] = own
    writing = asyncio.create_task(write(60))
    async with crowd(list(watchers)[::2]), crowd(list(watchers)[1::2]):
        await writing
        found = (await server.read(keys)).events
        for watcher, own in watchers.items():
            expected = {(key, member): score for key in own for member, score in found[key].items()}
            await watcher.until(lambda: watcher.events == expected)  # noqa: B023
            assert watcher.signals == ["ready"]


@pytest.mark.parametrize("fault", ["trim", "break in the middle", "made-up check"])
async def test_only_the_positions_before_a_break_get_a_reset(rig, peers, fault):
    server = await rig.serve(farm := [[rig.a1], *peers])  # noqa: F811
    positions = await history(server, 10)
    for (instance,) in farm:
        if fault == "trim":
            instance.ask(("XTRIM", "roshi:journal", "MAXLEN", 4))
        elif fault == "break in the middle":
            sixth = instance.ask(("XRANGE", "roshi:journal", "-", "+"))[5][0]
            instance.ask(("XDEL", "roshi:journal", sixth))
    for start in range(1, 6) if fault == "made-up check" else ():
        position = Position.parse(positions[start])
        marks = [mark._replace(place=mark.place.split()[0] + b" 65535") for mark in position.marks]
        positions[start] = replace(position, marks=tuple(marks)).text
    async with crowd([Watcher(server, [KEY], position) for position in positions[1:]]) as watchers:
        for start, watcher in enumerate(watchers, 1):
            await watcher.until(lambda: "ready" in watcher.signals)  # noqa: B023
            if start < 6:
                assert watcher.signals == ["reset", "ready"]
            else:
                assert watcher.log == [*inserts(range(start, 10)), ("ready", None)]


async def test_a_journal_that_is_broken_for_some_of_a_crowd_costs_none_of_them_anything(rig, farm):  # noqa: F811
    server = await rig.serve(farm)
    positions = await history(server, 10)
    rig.a1.ask(("XTRIM", "roshi:journal", "MAXLEN", 4))
    async with crowd([Watcher(server, [KEY], position) for position in positions]) as watchers:
        for start, watcher in enumerate(watchers):
            assert sorted(watcher.changes) == inserts(range(start, 10))
            assert watcher.signals == ["ready"]
    rig.b1.kill()  # so that their new places in the journal of a1 must count
    await put(server, b"10")
    async with crowd([Watcher(server, [KEY], watcher.position) for watcher in watchers]) as watchers:
        assert [watcher.log for watcher in watchers] == [[*inserts([10]), ("ready", None)]] * 10


async def test_a_watcher_that_is_far_behind_holds_up_no_other(rig, monkeypatch):
    monkeypatch.setattr(backlog, "FAR_BEHIND_S", 0)
    server = await rig.serve([[rig.a1]])
    far_back, _ = await history(server, 2)
    recent = await position_now(server)
    states, stalled, go_on = Reader.states, asyncio.Event(), asyncio.Event()

    async def slow(*arguments):
        stalled.set()
        await go_on.wait()
        return await states(*arguments)

    monkeypatch.setattr(Reader, "states", slow)
    async with contextlib.AsyncExitStack() as stack:
        opening = asyncio.create_task(stack.enter_async_context(Watcher(server, [KEY], far_back)))
        await stalled.wait()
        async with Watcher(server, [KEY], recent) as near:
            assert (near.signals, opening.done()) == (["ready"], False)
        go_on.set()
        assert (await opening).changes == inserts(range(2))


async def test_watchers_that_take_nothing_share_one_budget_and_then_miss_nothing(rig, monkeypatch):
    monkeypatch.setattr(subscription, "MAX_BYTES_OF_ALL", 2**19)
    monkeypatch.setattr(audience, "MAX_BYTES_PER_TURN", 2**16)
    server = await rig.serve([[rig.a1]])
    position = await position_now(server)
    keys = [b"%02d" % number for number in range(20)]
    for part in range(40):
        await server.write([(key, 1, b"%05000d" % part) for key in keys])
    monkeypatch.setattr(journal.Stretch, "MAX_BYTES", 0)
    monkeypatch.setattr("roshi.farm.changes.memory.MAX_REMEMBERED_BYTES", 2**16)
    watchers = [Watcher(server, key, position) for key in keys]
    for watcher in watchers:
        watcher.reading.clear()
    tracemalloc.start()
    try:
        opening = asyncio.gather(*(watcher.__aenter__() for watcher in watchers))
        await eventually(lambda: all(watcher.changes for watcher in watchers))
        await eventually(lambda: not server.coordinator.tail._run._backlogs._rounds)
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
        for watcher in watchers:
            watcher.reading.set()
    await opening
    for watcher in watchers:
        assert (len(watcher.events), watcher.signals) == (40, ["ready"])
        await watcher.__aexit__()
    assert held < 1.5 * 2**20  # of 4 MB of members
    assert server.coordinator.tail.budget.used_bytes == 0


async def test_a_resume_under_a_frozen_replica_gets_ready_and_keeps_the_tail_going(rig, farm):  # noqa: F811
    server = await rig.serve(farm, timeout_s=60)
    (position,) = await history(server, 1)
    async with Watcher(server, [KEY]) as live:
        with rig.c1.frozen():
            async with Watcher(server, [b"quiet"], position) as resumed:
                await server.write([(KEY, 1, b"new")])
                await live.until(lambda: live.events)
                assert resumed.signals == ["ready"]
        assert await caught_up(server, live) == [("insert", KEY, 1, b"new")]


async def test_a_slow_watcher_reads_the_journal_of_an_instance_that_has_left(rig, peers, monkeypatch):
    monkeypatch.setattr(subscription, "MAX_WAITING_BYTES", 2_000)
    server = await rig.serve(before := [[rig.a1, rig.a2], *peers])
    async with Watcher(server, b"") as slow, Watcher(server, b"") as quick:
        slow.reading.clear()
        for count in range(1, 6):
            await put(server, b"%d" % count, keys=KEYS)
            await quick.until(lambda: len(quick.events) == count * len(KEYS))  # noqa: B023
        await rig.reshard(before, [[rig.a1], *peers])
        await put(server, b"after", keys=KEYS)
        slow.reading.set()
        await slow.until(lambda: len(slow.events) == 6 * len(KEYS) or "reset" in slow.signals)
        assert slow.signals == ["ready"]
