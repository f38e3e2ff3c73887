"""A watch keeps its promise where limits hide events, or make a key forget a member."""

import time

from roshi.pool.topology.policies import Policy
from tests.harness.watching import Watcher
from tests.histories.test_erasing import set_policies
from tests.histories.test_watching import KEY, caught_up, missing, position_now, put, quick_checks  # noqa: F401

HOUR = Policy(KEY, max_age_s=3_600)


async def agrees(server, watcher):
    """The watcher has what a read gives, and has got there with no reset."""
    await put(server, b"last", score=time.time(), keys=[b"other"])
    await watcher.until(lambda: (b"other", b"last") in watcher.events or "reset" in watcher.signals)
    held = {member: score for (key, member), score in watcher.events.items() if key == KEY}
    assert (held, watcher.signals) == ((await server.read([KEY])).events[KEY], ["ready"])


async def test_a_watcher_that_read_under_a_max_age_still_agrees_once_it_is_lifted(rig, peers):
    server = await rig.serve(farm := [[rig.a1], *peers])
    await put(server, b"m")
    await set_policies(rig, farm, HOUR)
    async with Watcher(server, b"") as watcher:
        assert (await server.read([KEY])).events == {KEY: {}}
        await set_policies(rig, farm)
        await agrees(server, watcher)


async def test_an_insert_that_was_looked_up_under_a_passing_max_age_is_not_lost(rig, peers):
    server = await rig.serve(farm := [[rig.a1], *peers])
    position = await position_now(server)
    await put(server, b"m")
    await set_policies(rig, farm, HOUR)
    async with Watcher(server, b"", position) as watcher:
        await set_policies(rig, farm)
        await agrees(server, watcher)


async def clear_and_let_its_floor_expire(rig, farm, server, watcher):
    await server.coordinator.writer.clear([(KEY, 5)])
    await watcher.until(lambda: watcher.changes)
    await set_policies(rig, farm, HOUR)
    await rig.walk(farm)
    await set_policies(rig, farm)


async def test_a_clear_is_told_again_after_its_floor_has_expired(rig, peers):
    server = await rig.serve(farm := [[rig.a1], *peers])
    async with Watcher(server, b"") as watcher:
        await clear_and_let_its_floor_expire(rig, farm, server, watcher)
        await put(server, b"m")
        await watcher.until(lambda: watcher.events)
        await server.coordinator.writer.clear([(KEY, 5)])
        await agrees(server, watcher)


async def test_an_insert_just_after_a_backlog_is_not_hidden_by_a_trimmed_tombstone(rig, peers):
    server = await rig.serve(farm := [[rig.a1], *peers], max_size=2)
    position = await position_now(server)
    await put(server, b"m", score=2, deleted=True)
    await put(server, b"x", b"y", score=3, deleted=True)
    await rig.walk(farm)
    async with Watcher(server, b"", position) as watcher:
        await put(server, b"m")
        await agrees(server, watcher)


async def test_an_event_that_fell_off_and_is_written_again_just_after_a_backlog_is_told(rig, peers):
    server = await rig.serve([[rig.a1], *peers], max_size=1)
    position = await position_now(server)
    await put(server, b"m")
    async with Watcher(server, b"", position) as watcher:
        for score, member, deleted in (2, b"n", False), (2, b"n", True), (1, b"m", False):
            await put(server, member, score=score, deleted=deleted)
            changes = await caught_up(server, watcher, b"other")
        assert (await server.read([KEY])).events == {KEY: {b"m": 1}}
        assert (changes[-1], watcher.signals) == (("insert", KEY, 1, b"m"), ["ready"])


async def test_no_change_of_policy_gives_a_reset(rig):
    server = await rig.serve(farm := [[rig.a1]])
    longer, exception = Policy(KEY, max_age_s=7_200), Policy(KEY + b":1", 5)
    async with Watcher(server, b"") as watcher:
        for policies in [HOUR], [Policy(KEY, 5, 60)], [longer], [longer, exception], []:
            await set_policies(rig, farm, *policies)
            await caught_up(server, watcher, b"other")
        assert watcher.signals == ["ready"]


async def test_an_event_that_is_written_anew_after_a_lift_is_told_again(rig, peers):
    server = await rig.serve(farm := [[rig.a1], *peers])
    async with Watcher(server, b"") as watcher:
        await put(server, b"m")
        await watcher.until(lambda: watcher.events)
        await server.survey()
        await set_policies(rig, farm, HOUR)
        watcher.events.clear()  # a watcher applies the max age itself
        await set_policies(rig, farm)
        await put(server, b"m")
        await watcher.until(lambda: watcher.events)
        assert watcher.signals == ["ready"]


async def test_a_change_of_policy_between_the_copies_of_a_write_repeats_nothing(rig):
    server = await rig.serve(farm := [[rig.a1], [rig.b1], [rig.c1]])
    async with Watcher(server, [KEY]) as watcher:
        await missing(server, rig.c1, put(server, b"m"))
        await watcher.until(lambda: watcher.events)
        await set_policies(rig, farm, Policy(b"other", 5))
        await put(server, b"m")  # only the third replica takes it, and so journals its copy
        assert await caught_up(server, watcher) == [("insert", KEY, 1, b"m")]


async def test_a_clear_whose_floor_has_expired_is_news_again_with_no_event_in_between(rig, peers):
    server = await rig.serve(farm := [[rig.a1], *peers])
    async with Watcher(server, b"") as watcher:
        await clear_and_let_its_floor_expire(rig, farm, server, watcher)
        await server.coordinator.writer.clear([(KEY, 5)])
        await watcher.until(lambda: watcher.changes == [("clear", KEY, 5, None)] * 2)
