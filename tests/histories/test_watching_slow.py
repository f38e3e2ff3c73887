"""A watch keeps its promise for a full key, where entries come together or one journal comes late."""

import asyncio
import contextlib

import pytest

from roshi.farm.changes import backlog, reader
from tests.harness.watching import Watcher
from tests.histories.test_watching import KEY, caught_up, position_now, put, quick_checks  # noqa: F401


class Trimming(Watcher):
    """It applies a max size of 1 to KEY after each message."""

    def _apply(self, op, key, score, member):
        super()._apply(op, key, score, member)
        for slot in sorted((slot for slot in self.events if slot[0] == KEY), key=self.events.get)[:-1]:
            del self.events[slot]


@contextlib.contextmanager
def held_journal(instance, only=lambda journals: True):
    """Replies to reads of its journal arrive when the block ends."""
    receive, held = reader.JournalReader._receive, []

    def hold(journals, journal, *arguments):
        if held is not None and journal.address == instance.address and only(journals):
            held.append((journals, journal, *arguments))
        else:
            receive(journals, journal, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reader.JournalReader, "_receive", hold)
        yield held
    late, held = held, None
    for arguments in late:
        receive(*arguments)


async def agrees(server, watcher):
    await caught_up(server, watcher, b"other")
    held = {member: score for (key, member), score in watcher.events.items() if key == KEY}
    assert await server.read([KEY]) == ({KEY: held}, False), watcher.log


async def test_the_same_insert_twice_in_one_batch_is_told_again_after_the_fast_replica_died(rig):
    server = await rig.serve([[rig.a1], [rig.b1]], max_size=1)
    async with Trimming(server, b"") as watcher:
        with held_journal(rig.b1) as from_b:
            await watcher.until(lambda: from_b)
            for score, member, deleted in (1, b"m", False), (2, b"n", False), (2, b"n", True):
                await put(server, member, score=score, deleted=deleted)
                await caught_up(server, watcher, b"other")
            with held_journal(rig.a1) as from_a:
                await watcher.until(lambda: from_a)
                await put(server, b"m")
                rig.a1.kill()
        assert await server.read([KEY]) == ({KEY: {b"m": 1}}, False)
        await watcher.until(lambda: watcher.events == {(KEY, b"m"): 1})


async def test_the_same_insert_twice_in_one_batch_is_told_again_after_a_missed_write(rig):
    """c1 misses the first insert and a1 the second, so only the slow b1 has both."""
    server = await rig.serve([[rig.a1], [rig.b1], [rig.c1]], max_size=1)
    async with Trimming(server, b"") as watcher:
        with held_journal(rig.b1) as from_b:
            await watcher.until(lambda: from_b)
            for away, writes in (rig.c1, [(1, b"m", False)]), (None, [(2, b"n", False), (2, b"n", True)]):
                route = server.coordinator.routes.current().route(KEY)
                for score, member, deleted in writes:
                    with missed_by(route, away):
                        await put(server, member, score=score, deleted=deleted)
                    await caught_up(server, watcher, b"other")
            with missed_by(route, rig.a1):
                await put(server, b"m")
        await watcher.until(lambda: (KEY, b"m") in watcher.events)
        await agrees(server, watcher)


@contextlib.contextmanager
def missed_by(route, instance):
    with pytest.MonkeyPatch.context() as patch:
        if instance:
            patch.setattr(route, "writers", [w for w in route.writers if w[0].address != instance.address])
        yield


@pytest.mark.parametrize("clusters", [2, 3])
async def test_a_backlog_that_waits_for_a_slow_journal_hides_no_later_change(rig, clusters, monkeypatch):
    """The backlog gives a delete. While it waits, a walk trims that tombstone and an older insert comes."""
    server = await rig.serve(farm := [[rig.a1], *rig.peers(clusters)], max_size=2)
    position = await position_now(server)
    await put(server, b"m", score=2, deleted=True)
    await put(server, b"x", b"y", score=3, deleted=True)
    monkeypatch.setattr(backlog, "WAIT_FOR_ALL_S", 10)  # for the 0.25 s in which the rest must happen
    watcher = Watcher(server, b"", position)
    async with Watcher(server, b"") as live, contextlib.AsyncExitStack() as stack:
        with held_journal(rig.b1, only=lambda journals: not journals._tasks):
            opening = asyncio.create_task(stack.enter_async_context(watcher))
            await live.until(lambda: len(watcher.changes) == 3)
            await rig.walk(farm)
            await put(server, b"m")
            await live.until(lambda: live.events)
        await opening
        await agrees(server, watcher)
