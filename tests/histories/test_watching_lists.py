"""A feed's watch follows its lists, also where only time changes them."""

import asyncio
import time

import pytest

from roshi.farm.changes import tail, watch
from roshi.feeds import Feed
from roshi.pool.topology.policies import Policy
from tests.harness.waiting import eventually
from tests.harness.watching import Watcher
from tests.histories.test_caching import KEYS, feed, warm
from tests.histories.test_clocks import DAY_S, errors_s, steps, true_time  # noqa: F401 - a fixture
from tests.histories.test_erasing import set_policies
from tests.histories.test_watching import KEY, caught_up, put, quick_checks  # noqa: F401 - a fixture
from tests.histories.test_watching_crowds import crowd

HOME = Feed([KEY], b"follows", b"posts:", [b"mutes"], hide_from=[b"hidden"])
HOUR_S = 3_600
#: For each list: its member, and whether the post `x` of `posts:a` shows before that expires, and after.
EXPIRIES = {b"follows": (b"a", True, False), b"mutes": (b"a", False, True), b"hidden": (b"x", False, True)}


async def home_with(rig, name, left_s=60):
    """Returns a server and its farm, where the member of one list has so long to live."""
    server = await rig.serve(farm := [[rig.a1]])
    await set_policies(rig, farm, Policy(name, max_age_s=HOUR_S))
    if name != b"follows":
        await put(server, b"a", keys=[b"follows"])
    await put(server, EXPIRIES[name][0], keys=[name], score=time.time() - HOUR_S + left_s)
    return server, farm


def let_pass(server, monkeypatch, seconds):
    pool = server.coordinator.pool

    def now_s():
        return time.time() + seconds

    monkeypatch.setattr(pool, "now_s", now_s)
    monkeypatch.setattr(server.coordinator.routes.current(), "now_s", now_s)


async def shows(server, watcher, score):
    await put(server, b"x", keys=[b"posts:a"], score=score)
    return ("insert", b"posts:a", score, b"x") in await caught_up(server, watcher)


@pytest.mark.parametrize("name", EXPIRIES)
@pytest.mark.parametrize("connected", [True, False], ids=["connected", "away"])
async def test_a_member_that_expires_is_a_change_of_its_list(rig, monkeypatch, name, connected):
    (server, _), (_, before, after) = await home_with(rig, name), EXPIRIES[name]
    async with Watcher(server, HOME) as watcher:
        assert await shows(server, watcher, 1) == before
        async with Watcher(server, HOME, watcher.position) as early:
            assert early.signals == ["ready"]
        if connected:
            let_pass(server, monkeypatch, 61)
            await put(server, b"x", keys=[b"posts:a"], score=2)
            await watcher.until(lambda: watcher.signals == ["ready", "reset", "ready"])
            assert ("insert", b"posts:a", 2, b"x") not in watcher.changes or after
            assert await shows(server, watcher, 3) == after
    if not connected:
        let_pass(server, monkeypatch, 61)
        async with Watcher(server, HOME, watcher.position) as resumed:
            await resumed.until(lambda: resumed.signals == ["reset", "ready"])
            assert (resumed.log[0][1], await shows(server, resumed, 3)) == (
                "a member of a list has expired",
                after,
            )
        async with Watcher(server, HOME, resumed.position) as again:
            assert again.signals == ["ready"]


async def test_the_first_change_after_a_resume_with_a_reset_comes(rig, monkeypatch):
    server, _ = await home_with(rig, b"follows")
    async with Watcher(server, HOME) as watcher:
        await put(server, b"x", keys=[b"posts:a"])
        await watcher.until(lambda: watcher.changes)
        await caught_up(server, watcher)
    let_pass(server, monkeypatch, 61)
    async with Watcher(server, HOME, watcher.position) as resumed:
        await resumed.until(lambda: resumed.signals == ["reset", "ready"])
        assert await caught_up(server, resumed) == []


async def test_a_quiet_watch_hears_of_an_expiry_without_waiting_for_a_heartbeat(rig, monkeypatch):
    monkeypatch.setattr(tail, "CHECKS_PER_HEARTBEAT", 10**6)
    server, _ = await home_with(rig, b"mutes", left_s=2)
    async with Watcher(server, [b"takes the first heartbeat"]), Watcher(server, HOME) as watcher:
        await watcher.until(lambda: watcher.signals == ["ready", "reset", "ready"])


@pytest.mark.parametrize("connected", [True, False], ids=["connected", "away"])
async def test_a_new_max_age_of_a_list_is_a_change_of_it_and_that_of_another_key_is_not(rig, connected):
    server = await rig.serve(farm := [[rig.a1]])
    await put(server, b"a", keys=[b"follows"])
    async with Watcher(server, HOME) as watcher:
        await set_policies(rig, farm, Policy(b"other", max_age_s=HOUR_S))
        assert (await shows(server, watcher, 1), watcher.signals) == (True, ["ready"])
        if connected:
            await set_policies(rig, farm, Policy(b"follows", max_age_s=HOUR_S))
            await watcher.until(lambda: watcher.signals == ["ready", "reset", "ready"])
            assert not await shows(server, watcher, 2)
    if not connected:
        await set_policies(rig, farm, Policy(b"follows", max_age_s=HOUR_S))
        async with Watcher(server, HOME, watcher.position) as resumed:
            await resumed.until(lambda: resumed.signals == ["reset", "ready"])


async def test_a_crowd_reads_its_lists_a_few_at_a_time_and_has_heartbeats_meanwhile(rig, monkeypatch):
    monkeypatch.setattr(tail, "MAX_LIST_READS", 1)
    monkeypatch.setattr(watch, "HEARTBEAT_S", 0.01)
    server = await rig.serve([[rig.a1]])
    await put(server, b"a", keys=[b"follows"])
    turns = server.coordinator.tail.list_reads
    await turns.acquire()
    watchers = [Watcher(server, HOME) for _ in range(20)]
    waiting = asyncio.create_task(eventually(lambda: all(watcher.heartbeats for watcher in watchers)))
    waiting.add_done_callback(lambda _: turns.release())
    async with crowd(watchers):
        await waiting
        await put(server, b"x", keys=[b"posts:a"])
        for watcher in watchers:
            await watcher.until(lambda: watcher.changes)  # noqa: B023
            assert watcher.log == [("ready", None), ("insert", b"posts:a", 1, b"x")]


@steps
async def test_a_step_of_our_clock_costs_a_watch_and_the_cache_nothing(rig, peers, errors_s, step_s):  # noqa: F811
    server = await rig.serve(farm := [[rig.a1], *peers], cache_bytes=2**20)
    await set_policies(rig, farm, Policy(max_age_s=DAY_S))
    await put(server, b"old", keys=[*KEYS, b"follows"], score=true_time())
    await warm(server)
    async with Watcher(server, HOME) as watcher:
        position = watcher.position
        errors_s["ours"] = step_s
        await put(server, b"new", score=true_time())
        await watcher.until(lambda: watcher.events)
        async with Watcher(server, HOME, position) as resumed:
            assert resumed.events == watcher.events
            assert resumed.signals == watcher.signals == ["ready"]
    await warm(server)
    assert await feed(server) == ({b"old", b"new"}, False, len(KEYS))
