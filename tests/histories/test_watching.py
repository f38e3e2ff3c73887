"""A watcher ends up with what a read gives, or is told `reset`: through faults, reshards and reconnects."""

import asyncio
import itertools
from dataclasses import replace
from unittest import mock

import pytest

from roshi import InputError
from roshi.cluster import writes
from roshi.errors import WrongTypeError
from roshi.farm.changes import backlog, reader, resolver, subscription, tail
from roshi.farm.changes.position import Position
from roshi.farm.reading.reader import Reader
from roshi.feeds import Feed
from roshi.pool.fence.script import READS, Script
from roshi.pool.journal import stream
from roshi.pool.journal.limits import JournalLimits
from roshi.pool.topology.policies import Policy
from roshi.reshard import amend
from tests.harness.watching import Watcher
from tests.histories.test_erasing import set_policies

KEY, KEYS = b"key", [b"k%d" % n for n in range(20)]
_serials = itertools.count()


@pytest.fixture(autouse=True)
def quick_checks(monkeypatch):
    monkeypatch.setattr(tail, "CHECK_INTERVAL_S", 0.02)


@pytest.fixture
def farm(rig):
    return [[rig.a1], [rig.b1], [rig.c1]]


async def set_journal(rig, farm, limits):
    async with rig.process(farm) as operator:
        pool = operator.coordinator.pool
        await amend.set_journal(pool, pool.topology, limits)


async def put(server, *members, score=1, keys=(KEY,), deleted=False):
    await server.write([(key, score, member) for key in keys for member in members], deleted)
    await server.survey()


async def missing(server, instance, write):
    instance.kill()
    await write
    instance.revive()
    await server.reconnect()


async def caught_up(server, watcher, key=KEY):
    """Returns the changes before a last one that it makes, which comes after all others."""
    await put(server, member := b"last %d" % next(_serials), score=10**6, keys=[key])
    await watcher.until(lambda: (key, member) in watcher.events)
    del watcher.events[key, member]
    return [change for change in watcher.changes if change[2] != 10**6]


async def position_now(server, watched=(KEY,)):
    """It has a place in every journal, even if an instance is slow for a moment."""
    with mock.patch.object(backlog, "WAIT_FOR_ALL_S", 2):
        async with Watcher(server, list(watched)) as watcher:
            return watcher.position


async def test_each_change_comes_once_and_only_news_comes(rig, peers):
    server = await rig.serve([[rig.a1, rig.a2], *peers])
    await put(server, b"before")
    async with Watcher(server, [KEY]) as by_key, Watcher(server, b"ke") as by_prefix:
        await put(server, b"m", keys=[KEY, b"other"])
        await by_key.until(lambda: by_key.changes)
        await put(server, b"m", b"before", b"new")
        await put(server, b"m", score=0)
        await put(server, b"m", score=2, deleted=True)
        await server.coordinator.writer.clear([(KEY, 1)])
        await put(server, b"under the floor")
        for watcher in (by_key, by_prefix):
            changes = await caught_up(server, watcher)
            overtaken = ("insert", KEY, 1, b"new")  # by the clear, if that came before its lookup
            expected = [("insert", KEY, 1, b"m"), ("delete", KEY, 2, b"m"), ("clear", KEY, 1, None)]
            assert [change for change in changes if change != overtaken] == expected
            assert (changes.count(overtaken) <= 1, watcher.signals) == (True, ["ready"])


async def test_a_call_that_changes_nothing_appends_nothing(rig):
    server = await rig.serve([[rig.a1]])
    for _ in range(2):
        await put(server, b"a", b"b")
        await put(server, b"c", deleted=True)
        await server.coordinator.writer.clear([(KEY, 0)])
    assert rig.a1.ask(("XLEN", "roshi:journal")) == 3


async def test_it_resumes_on_another_server_with_what_it_missed(rig, peers):
    farm = [[rig.a1, rig.a2], *peers]
    first, second = await rig.serve(farm), await rig.serve(farm)
    await put(first, b"old", keys=KEYS)
    position = await position_now(first, KEYS)
    await put(first, b"new", keys=KEYS)
    await put(first, b"old", keys=KEYS, deleted=True)
    async with Watcher(second, KEYS, position, {(key, b"old"): 1 for key in KEYS}) as watcher:
        assert watcher.events == {(key, b"new"): 1 for key in KEYS}
        assert (len(await caught_up(first, watcher, KEYS[0])), watcher.signals) == (40, ["ready"])


async def test_a_watcher_that_stops_reading_goes_on_from_the_journal(rig, farm, monkeypatch):
    monkeypatch.setattr(subscription, "MAX_WAITING_BYTES", 2_000)
    monkeypatch.setattr(reader, "MAX_BYTES_PER_READ", 300)
    monkeypatch.setattr(reader, "MIN_BYTES_PER_CALL", 100)
    server = await rig.serve(farm)
    async with Watcher(server, [KEY]) as slow, Watcher(server, [KEY]) as quick:
        slow.reading.clear()
        for n in range(30):
            await put(server, b"%d" % n)
            await quick.until(lambda: len(quick.events) > n)  # noqa: B023
        assert len(server.coordinator.tail._run._live.watchers) == 1
        slow.reading.set()
        changes = list(dict.fromkeys(await caught_up(server, slow)))  # its last one may come again
        assert (changes, slow.signals) == (quick.changes[:30], ["ready"])


@pytest.mark.parametrize("fault", ["kill", "wipe", "rollback", "delete the journal", "freeze"])
async def test_one_failed_instance_of_three_costs_nothing(rig, farm, fault):
    server = await rig.serve(farm, timeout_s=2 if fault == "freeze" else 10)
    old = rig.a1.snapshot()
    async with Watcher(server, [KEY]) as watcher:
        await put(server, b"1")
        position = await position_now(server)
        await put(server, b"2")
        if fault == "freeze":
            with rig.a1.frozen():
                await put(server, b"3")
                await watcher.until(lambda: len(watcher.events) == 3)
        else:
            faults = {"kill": rig.a1.kill, "wipe": rig.a1.wipe, "rollback": lambda: rig.a1.restart_from(old)}
            faults.get(fault, lambda: rig.a1.ask(("DEL", "roshi:journal")))()
            await put(server, b"3")
        async with Watcher(server, [KEY], position) as resumed:
            assert (set(resumed.events) - {(KEY, b"1")}, resumed.signals) == (
                {(KEY, b"2"), (KEY, b"3")},
                ["ready"],
            )
        assert (len(await caught_up(server, watcher)), watcher.signals) == (3, ["ready"])


async def test_each_instance_in_turn_can_be_wiped_and_a_refill_gives_no_message(rig, farm):
    server = await rig.serve(farm)
    async with Watcher(server, b"") as watcher:
        await put(server, b"m", keys=KEYS)
        await put(server, b"gone", keys=KEYS[:5], deleted=True)
        for (instance,) in farm:
            instance.wipe()
            await server.survey()
            await caught_up(server, watcher)
            await rig.walk(farm)
            await server.survey()
            async with Watcher(server, [KEY]):  # so a check has found it whole
                pass
        assert (len(await caught_up(server, watcher)), watcher.signals) == (25, ["ready"])


async def test_without_a_quorum_it_waits_and_then_misses_nothing(rig, farm):
    server, writer = await rig.serve(farm), await rig.serve(farm, quorum="1")
    async with Watcher(server, [KEY]) as watcher:
        rig.a1.kill()
        rig.b1.kill()
        await watcher.until(lambda: "degraded" in watcher.signals)
        await put(writer, b"m")
        async with Watcher(server, [KEY]) as late:
            assert (watcher.changes, late.signals, late.position) == ([], ["degraded"], None)
            assert rig.a1.instance.address in watcher.log[-1][1]
            rig.a1.revive()
            await watcher.until(lambda: watcher.signals == ["ready", "degraded", "ready"])
            await late.until(lambda: late.signals == ["degraded", "ready"])
    assert watcher.events == {(KEY, b"m"): 1}


async def test_a_shard_without_a_quorum_troubles_only_its_own_watchers(rig):
    server = await rig.serve([[rig.a1, rig.a2]])
    here, there = (keys[0] for keys in server.coordinator.routes.current().split(KEYS).values())
    (node,) = server.coordinator.routes.current().route(there).nodes
    async with Watcher(server, [here]) as spared, Watcher(server, [there]) as hit:
        next(each for each in (rig.a1, rig.a2) if each.instance.address == node.address).kill()
        await hit.until(lambda: hit.signals == ["ready", "degraded"])
        assert (await caught_up(server, spared, here), spared.signals) == ([], ["ready"])


async def test_a_lone_instance_that_lost_state_gives_a_reset(rig, monkeypatch):
    monkeypatch.setattr(tail, "CHECK_INTERVAL_S", 3600)  # a check during the restart would find it only down
    server = await rig.serve(farm := [[rig.a1]])
    old = rig.a1.snapshot()
    async with Watcher(server, [KEY]) as watcher:
        await put(server, b"m")
        await watcher.until(lambda: watcher.events)
        rig.a1.restart_from(old)
        await server.reconnect()
        server.coordinator.tail.check_soon()
        await watcher.until(lambda: watcher.signals == ["ready", "reset", "degraded"])
        await rig.walk(farm)
        server.coordinator.tail.check_soon()
        await watcher.until(lambda: watcher.signals[-2:] == ["reset", "ready"])


@pytest.mark.parametrize("gap", ["bytes", "age", "off and on", "another farm", "many epochs"])
async def test_a_position_that_is_of_no_use_gives_a_reset(rig, peers, gap):
    server = await rig.serve(farm := [[rig.a1], *peers])
    await put(server, b"seen")
    position = await position_now(server)
    await put(server, b"missed")
    if gap == "bytes":
        await set_journal(rig, farm, JournalLimits(max_bytes=1024))
        await put(server, bytes(2000))
    elif gap == "age":
        await set_journal(rig, farm, JournalLimits(max_age_s=1))
        while any(instance.ask(("XLEN", "roshi:journal")) for (instance,) in farm):
            await asyncio.sleep(0.05)
            await server.survey()
    elif gap == "off and on":
        await set_journal(rig, farm, None)
        await set_journal(rig, farm, JournalLimits())
    elif gap == "many epochs":
        for size in range(1, 11):
            await set_policies(rig, farm, Policy(b"x", size))
    else:
        position = replace(Position.parse(position), farm=1).text
    async with Watcher(server, [KEY], position) as watcher:
        await watcher.until(lambda: watcher.signals == ["reset", "ready"])
        assert await caught_up(server, watcher) == []


async def test_an_idle_journal_that_was_trimmed_to_its_head_resumes(rig):
    server = await rig.serve([[rig.a1]])
    await put(server, b"seen")
    position = await position_now(server)
    rig.a1.ask(("XTRIM", "roshi:journal", "MAXLEN", 0))
    await put(server, b"missed")
    async with Watcher(server, [KEY], position) as watcher:
        assert watcher.log == [("insert", KEY, 1, b"missed"), ("ready", None)]


async def test_the_journal_stays_within_its_bytes(rig):
    server = await rig.serve(farm := [[rig.a1]])
    await set_journal(rig, farm, JournalLimits(max_bytes=2**17))
    for n in range(1_500):
        await server.write([(KEY, n, b"%0100d" % n)])
    assert 2**16 < rig.a1.ask(("MEMORY", "USAGE", "roshi:journal", "SAMPLES", 0)) <= 2**17
    await set_journal(rig, farm, JournalLimits(max_bytes=2**14))
    await server.survey()
    assert rig.a1.ask(("XLEN", "roshi:journal")) < 2**14 / 100


async def test_a_journal_whose_ids_are_from_the_future_starts_anew(rig):
    server = await rig.serve([[rig.a1]])
    rig.a1.ask(("XADD", "roshi:journal", "9000000000000-0", "a", "b"))
    await put(server, b"pinned")
    await put(server, b"m")
    assert [int(id_[:13]) < 9 * 10**12 for id_, _ in rig.a1.ask(("XRANGE", "roshi:journal", "-", "+"))] == [
        True
    ]


async def test_turning_the_journal_off_ends_a_watch(rig):
    server = await rig.serve(farm := [[rig.a1]])
    async with Watcher(server, [KEY]) as watcher:
        await put(server, b"m")
        await set_journal(rig, farm, None)
        with pytest.raises(InputError, match="roshi journal set"):
            await watcher.until(lambda: False)
    await put(server, b"unseen")
    assert rig.a1.ask(("EXISTS", "roshi:journal")) == 0


@pytest.mark.parametrize("change", ["grow", "shrink", "replace all"])
@pytest.mark.parametrize("attentive", [True, False], ids=["attentive", "asleep"])
async def test_a_reshard_gives_a_connected_watcher_no_reset_and_no_message(rig, peers, change, attentive):
    before, after = {
        "grow": ([rig.a1], [rig.a1, rig.a2]),
        "shrink": ([rig.a1, rig.a2], [rig.a1]),
        "replace all": ([rig.a1], [rig.a2, rig.a3]),
    }[change]
    server, written = await rig.serve([before, *peers]), []
    await put(server, b"old", keys=KEYS)
    async with Watcher(server, b"") as watcher:

        async def write(step):
            written.append(b"%d" % len(written))
            await put(server, written[-1], keys=KEYS)

        with pytest.MonkeyPatch.context() as patch:
            if not attentive:
                awake, read = asyncio.Event(), reader.JournalReader.read

                async def late(journals):
                    await awake.wait()
                    return await read(journals)

                patch.setattr(reader.JournalReader, "read", late)
            await rig.reshard([before, *peers], [after, *peers], at=write)
            if not attentive:
                awake.set()
        await watcher.until(lambda: len(watcher.events) == len(KEYS) * len(written))
        assert len(await caught_up(server, watcher)) == len(KEYS) * len(written)
        assert watcher.signals == ["ready"]


@pytest.mark.parametrize("change", ["grow", "shrink"])
async def test_a_position_from_before_a_reshard_misses_nothing_or_resets(rig, change):
    before, after = [[rig.a1]], [[rig.a1, rig.a2]]
    before, after = (before, after) if change == "grow" else (after, before)
    server = await rig.serve(before)
    position = await position_now(server, KEYS)
    await put(server, b"early", keys=KEYS)
    await rig.reshard(before, after)
    await put(server, b"late", keys=KEYS)
    async with Watcher(server, KEYS, position) as watcher:
        assert (
            (len(watcher.events), watcher.signals) == (40, ["ready"])
            if change == "grow"
            else "reset" in watcher.signals
        )


async def test_a_repair_that_spreads_a_failed_write_is_news(rig, farm):
    server = await rig.serve(farm)
    async with Watcher(server, [KEY]) as watcher:
        rig.a1.ask(("ZADD", "key+", 1, "landed"))
        await rig.walk(farm)
        await watcher.until(lambda: watcher.events == {(KEY, b"landed"): 1})


async def test_a_delete_is_told_although_its_tombstone_is_gone(rig):
    server = await rig.serve([[rig.a1]])
    await put(server, b"m")
    position = await position_now(server)
    await put(server, b"m", deleted=True)
    rig.a1.ask(("DEL", "key-"))
    async with Watcher(server, [KEY], position, {(KEY, b"m"): 1}) as watcher:
        assert watcher.events == {}


async def test_a_new_watcher_gets_a_write_that_others_got_before_it_had_its_quorum(rig, farm, monkeypatch):
    server, writer = await rig.serve(farm), await rig.serve(farm, quorum="1")
    route = writer.coordinator.routes.current().route(KEY)
    async with Watcher(server, [KEY]) as first:
        with monkeypatch.context() as patch:
            patch.setattr(route, "writers", route.writers[:1])
            await put(writer, b"m")
        await first.until(lambda: first.events)
        async with Watcher(server, [KEY]) as second:
            await put(writer, b"m")
            assert (
                await caught_up(server, second)
                == await caught_up(server, first)
                == [("insert", KEY, 1, b"m")]
            )


async def test_a_watch_follows_its_lists(rig, farm, monkeypatch):
    monkeypatch.setattr(backlog, "WAIT_FOR_ALL_S", 10)  # or a slow replica's copy would cause a second reset
    server = await rig.serve(farm)
    feed = Feed([], b"follows", b"posts:", [b"mutes"], hide_from=[b"hidden"])
    await server.write(
        [(b"follows", 1, b"a"), (b"follows", 1, b"b"), (b"mutes", 1, b"b"), (b"hidden", 1, b"x")]
    )
    async with Watcher(server, feed) as watcher:
        await put(server, b"m", b"x", keys=[b"posts:a", b"posts:b", b"posts:c"])
        assert await caught_up(server, watcher, b"posts:a") == [("insert", b"posts:a", 1, b"m")]
        position = watcher.position
        await put(server, b"c", keys=[b"follows"])
        await watcher.until(lambda: watcher.signals == ["ready", "reset", "ready"])
        assert len(await caught_up(server, watcher, b"posts:c")) == 1
    async with Watcher(server, feed, position) as resumed:
        await resumed.until(lambda: resumed.signals == ["reset", "ready"])
        assert "follows" in resumed.log[0][1]


# Each history below holds with its rule, and fails without it.


async def atomic(rig, farm):
    """A job that fails halfway has changed its other keys, and they are in the journal."""
    server = await rig.serve(farm)
    for (instance,) in farm:
        instance.ask(("SET", "text+", "foreign"))
    async with Watcher(server, [KEY]) as watcher:
        job = writes.write_job([KEY, b"text"], {KEY: [b"1", b"m"], b"text": [b"1", b"m"]}, False, 10)
        for link, _ in (route := server.coordinator.routes.current().route(KEY)).writers:
            with pytest.raises(WrongTypeError):
                await link.run(job, route.fence)
        assert await caught_up(server, watcher) == [("insert", KEY, 1, b"m")]


async def hint(rig, farm):
    """A replica that missed a delete takes a late insert."""
    server = await rig.serve(farm)
    await missing(server, rig.c1, put(server, b"m", score=2, deleted=True))
    async with Watcher(server, [KEY]) as watcher:
        await put(server, b"m")
        await caught_up(server, watcher)
        assert watcher.events == {}


async def quorum(rig, farm):
    """The only journal that answers lacks an acknowledged write."""
    server = await rig.serve(farm)
    position = await position_now(server)
    await missing(server, rig.c1, put(server, b"m"))
    rig.a1.kill()
    rig.b1.kill()
    async with Watcher(server, [KEY], position) as watcher:
        assert watcher.signals == ["degraded"]


async def gap(rig, farm):
    """The journals are trimmed past the position, and have newer entries."""
    server = await rig.serve(farm)
    position = await position_now(server)
    await put(server, b"missed")
    for (instance,) in farm:
        instance.ask(("XTRIM", "roshi:journal", "MAXLEN", 0))
    await put(server, b"newer")
    async with Watcher(server, [KEY], position) as watcher:
        assert watcher.signals[0] == "reset"


def without_atomic(patch):
    source = writes._WRITE.source.decode().replace(
        "    error(failure, 0)", "    noted = 0; error(failure, 0)"
    )
    patch.setattr(writes, "_WRITE", Script("", source.partition("\n")[2]))


def without_hint(patch):
    """Each entry is sent as it stands."""
    hints, states, seen = resolver.Resolver._journalled, Reader.states, {}

    def noting(*arguments):
        found = hints(*arguments)
        seen.update({slot: hint.state for slot, hint in found[0].items()})
        return found

    async def trusting(*arguments):
        return seen, (await states(*arguments))[1]

    patch.setattr(resolver.Resolver, "_journalled", noting)
    patch.setattr(Reader, "states", trusting)


def without_quorum(patch):
    patch.setattr(reader, "covered", lambda owners, addresses: bool(addresses))


def without_gap(patch):
    source = stream._READ.source.decode().replace("after ~= place", "false")
    patch.setattr(stream, "_READ", Script(READS, source.partition("\n")[2]))


RULES = [(atomic, without_atomic), (hint, without_hint), (quorum, without_quorum), (gap, without_gap)]


@pytest.mark.parametrize(("history", "take_out"), RULES)
async def test_a_history_holds_with_its_rule(rig, farm, history, take_out):
    await history(rig, farm)


@pytest.mark.parametrize(("history", "take_out"), RULES)
async def test_a_history_fails_without_its_rule(rig, farm, history, take_out, monkeypatch):
    take_out(monkeypatch)
    with pytest.raises(AssertionError, match="assert"):
        await history(rig, farm)
