"""Watches through every kind of reshard, with a fault at each of its steps, and other unlucky histories."""

import asyncio
import contextlib
import random
from types import SimpleNamespace

import pytest

from roshi.errors import InstanceError
from roshi.farm.changes import backlog, reader
from roshi.farm.changes.coverage import fingerprint
from roshi.farm.changes.feed_watch import open_watch
from roshi.farm.changes.position import Position
from roshi.farm.reading import strategies
from roshi.farm.reading.lists import FeedLimits
from roshi.farm.reading.reader import Reader
from roshi.feeds import Feed
from roshi.pool.journal import stream
from roshi.pool.topology.policies import Policy
from roshi.reshard.copier import Copier
from tests.harness.rig import Crash, Server
from tests.harness.waiting import eventually
from tests.harness.watching import Watcher
from tests.histories.test_erasing import set_policies
from tests.histories.test_watching import (
    KEY,
    KEYS,
    caught_up,
    farm,  # noqa: F401 - a fixture
    missing,
    position_now,
    put,
    quick_checks,  # noqa: F401 - a fixture
)


class Writes:
    """Each call inserts a member in every key, and deletes the one from two calls before."""

    def __init__(self, server):
        self._server, self._calls, self.live = server, 0, {}

    async def __call__(self, _step=None):
        self._calls += 1
        await put(self._server, b"%d" % self._calls, keys=KEYS)
        await put(self._server, b"%d" % (self._calls - 2), keys=KEYS, deleted=True)
        self.live = {
            (key, b"%d" % n): 1 for key in KEYS for n in range(max(1, self._calls - 1), self._calls + 1)
        }


async def settles(watcher, writes):
    """The watcher comes to have the live events, with no reset."""
    await watcher.until(
        lambda: "reset" in watcher.signals or (watcher.signals[-1], watcher.events) == ("ready", writes.live)
    )
    assert "reset" not in watcher.signals, watcher.log


async def is_reset(watcher, words):
    """The watcher is told to read again, for a reason that has these words."""
    await watcher.until(lambda: "ready" in watcher.signals)
    assert watcher.signals == ["reset", "ready"]
    assert words in dict(message for message in watcher.log if len(message) == 2)["reset"]


def reshard_of(rig, kind):
    """The farm before, and the options that change it."""
    one, two, three = [[rig.a1]], [[rig.a1, rig.a2]], [[rig.b1], [rig.c1]]
    return {
        "grow": (one + three, {"to": two + three}),
        "shrink": (two + three, {"to": one + three}),
        "pin": (two + three, {"pins": dict.fromkeys(KEYS[:10], ["a1", "a2"])}),  # noqa: RUF024
        "add a cluster": (one + three, {"to": [*one, *three, [rig.d1]]}),
        "swap a cluster": (one + three, {"to": [*three, [rig.d1]]}),
        "1 to 3 clusters": (one, {"to": one + three}),
        "3 to 1 clusters": (one + three, {"to": one}),
        "3 to 2 clusters": (one + three, {"to": three}),
    }[kind]


@pytest.mark.parametrize(
    "kind",
    ["pin", "add a cluster", "swap a cluster", "1 to 3 clusters", "3 to 1 clusters", "3 to 2 clusters"],
)
async def test_any_reshard_keeps_a_connected_watcher_and_never_fools_one_that_resumes(rig, kind):
    before, options = reshard_of(rig, kind)
    server, saved = await rig.serve(before), {}
    writes = Writes(server)
    async with Watcher(server, b"") as watcher:

        async def at(step):
            await server.survey()
            await position_now(server)  # so that a check has passed at this step's epoch
            await writes()
            await settles(watcher, writes)
            saved[step] = watcher.position, dict(watcher.events)

        await rig.reshard(before, at=at, force=True, **options)
        await writes()
        await settles(watcher, writes)
        assert watcher.signals == ["ready"]
    last_layout = fingerprint(server.coordinator.pool.topology.layout)
    for position, events in saved.values():
        async with Watcher(server, KEYS, position, events) as resumed:
            # While the old layout took writes, one could be in the journals of the two that leave alone.
            if kind == "3 to 1 clusters" and Position.parse(position).layout != last_layout:
                await is_reset(resumed, "has left the farm")
            else:
                await settles(resumed, writes)


@pytest.mark.parametrize("step", ["copy", "switch", "finish", "end"])
@pytest.mark.parametrize(
    ("kind", "victim"), [("grow", "a2"), ("grow", "b1"), ("shrink", "a2"), ("shrink", "b1")]
)
@pytest.mark.parametrize("fault", ["outage", "wipe"])
async def test_one_fault_in_a_reshard_of_three_clusters_gives_no_reset(rig, kind, victim, fault, step):
    before, options = reshard_of(rig, kind)
    server, instance, due = await rig.serve(before), getattr(rig, victim), [step]
    writes = Writes(server)
    async with Watcher(server, b"") as watcher:

        async def at(reached):
            await writes()
            if reached in due:
                due.clear()
                instance.wipe() if fault == "wipe" else await missing(server, instance, writes())
                await server.survey()

        await rig.reshard(before, at=at, **options)
        await writes()
        await settles(watcher, writes)


@pytest.mark.parametrize("copier", ["mover", "walker"])
async def test_an_outage_in_a_reshard_of_two_clusters_sends_no_old_event(rig, monkeypatch, copier):
    before, after = [[rig.a1], [rig.b1]], [[rig.a1, rig.a2], [rig.b1]]
    server = await rig.serve(before)
    await put(server, b"old", keys=KEYS)
    await put(server, b"gone", keys=KEYS, deleted=True)
    await server.coordinator.writer.clear([(key, 0) for key in KEYS[:10]])
    async with Watcher(server, b"") as watcher:

        async def copy_after_an_outage(mover, *arguments):
            monkeypatch.setattr(Copier, "copy", copy)
            rig.b1.kill()
            if copier == "mover":
                with pytest.raises(InstanceError):
                    await copy(mover, *arguments)
            else:
                await rig.walk(before, once=False)
            rig.b1.revive()
            await server.reconnect()
            await Server(SimpleNamespace(pool=mover._routes.pool)).reconnect()
            return await copy(mover, *arguments)

        copy = Copier.copy
        monkeypatch.setattr(Copier, "copy", copy_after_an_outage)
        await rig.reshard(before, after)
        assert await caught_up(server, watcher) == []
    rig.b1.kill()
    assert (await server.read(KEYS)).events == {key: {b"old": 1} for key in KEYS}


@pytest.mark.parametrize("step", ["copy", "switch", "end"])
async def test_an_aborted_reshard_and_its_second_try_give_no_reset(rig, peers, step):
    before, after = [[rig.a1], *peers], [[rig.a1, rig.a2], *peers]
    writes = Writes(server := await rig.serve(before))
    async with Watcher(server, b"") as watcher:
        await rig.reshard_until(step, before, after)
        await writes()
        await rig.reshard(before, abort=True, at=writes)
        async with Watcher(server, [KEY]):  # so a check has passed
            await rig.reshard(before, after, at=writes)
        await settles(watcher, writes)
        assert watcher.signals == ["ready"]


@pytest.mark.parametrize("name", ["a1", "another"])
async def test_replacing_a_dead_instance_gives_no_reset(rig, farm, name):  # noqa: F811
    writes = Writes(server := await rig.serve(farm))
    await writes()
    position, events = await position_now(server), writes.live
    async with Watcher(server, b"", events=events) as watcher:
        rig.a1.kill()
        await rig.reshard(farm, [[f"{rig.a2.address}?name={name}"], *farm[1:]], dead=("a1",), at=writes)
        async with Watcher(server, KEYS, position, events) as resumed:
            for each in (watcher, resumed):
                await settles(each, writes)


@pytest.mark.parametrize("back", ["by an abort", "by another reshard"])
async def test_a_layout_that_comes_back_does_not_hide_the_one_between(rig, back):
    farm, pinned = [[rig.a1, rig.a2]], dict.fromkeys(KEYS, ["a2"])  # noqa: F811, RUF024
    server, positions = await rig.serve(farm), {}
    (key, *_) = (
        k for k in KEYS if server.coordinator.routes.current().route(k).nodes[0].address == rig.a1.address
    )

    async def at(step):
        await server.survey()
        positions.setdefault(step, await position_now(server, [key]))
        if (step, back) == ("end", "by an abort"):
            raise Crash

    with contextlib.suppress(Crash):
        await rig.reshard(farm, pins=pinned, at=at)
    await put(server, b"only in the journal of a2", keys=[key])
    await rig.reshard(farm, **{"abort": True} if back == "by an abort" else {"unpins": tuple(KEYS)})
    await server.survey()
    rig.a2.kill()
    async with Watcher(server, [key], positions["finish"]) as watcher:
        assert watcher.signals[0] in ("degraded", "reset")


async def test_a_reshard_that_was_undone_at_its_last_step_does_not_hide_its_instances(rig):
    small, large = [[rig.a1]], [[rig.a1, rig.a2]]
    writes = Writes(server := await rig.serve(small))
    position = await position_now(server, KEYS)
    await rig.reshard_until("end", small, large)
    await writes()
    await rig.reshard(small, abort=True)
    await server.survey()
    async with Watcher(server, KEYS, position) as watcher:
        await is_reset(watcher, "changed too often")


async def test_an_instance_that_left_and_came_back_does_not_hide_what_its_journal_had(rig):
    small, large = [[rig.a1]], [[rig.a1, rig.a2]]
    writes = Writes(server := await rig.serve(large))
    position = await position_now(server, KEYS)
    await writes()
    await rig.reshard(large, small)
    await rig.reshard_until("copy", small, large)
    await server.survey()
    async with Watcher(server, KEYS, position) as watcher:
        await is_reset(watcher, "does not reach back")


async def test_an_insert_that_no_tombstone_blocks_any_more_is_told_as_a_read_gives_it(rig):
    server = await rig.serve([[rig.a1]])
    position = await position_now(server)
    await put(server, b"m", score=2, deleted=True)
    rig.a1.ask(("DEL", "key-"))
    await put(server, b"m")
    async with Watcher(server, [KEY], position) as watcher:
        assert watcher.events == {(KEY, b"m"): 1}


@contextlib.contextmanager
def slow_journal(instance, delay_s):
    receive, loop = reader.JournalReader._receive, asyncio.get_running_loop()

    def late(journals, journal, *arguments):
        loop.call_later(
            delay_s * (journal.address == instance.address), receive, journals, journal, *arguments
        )

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reader.JournalReader, "_receive", late)
        yield


async def test_a_slow_replica_makes_a_quorum_where_another_journal_is_broken(rig, farm, monkeypatch):  # noqa: F811
    server = await rig.serve(farm)
    position = await position_now(server)
    monkeypatch.setattr(backlog, "WAIT_FOR_ALL_S", 0.01)
    await put(server, b"missed")
    rig.a1.ask(("DEL", "roshi:journal"))
    with slow_journal(rig.c1, 0.1):
        async with Watcher(server, [KEY], position) as watcher:
            assert (watcher.events, watcher.signals) == ({(KEY, b"missed"): 1}, ["ready"])


async def test_a_frozen_replica_delays_neither_a_start_nor_a_change(rig, farm, monkeypatch):  # noqa: F811
    monkeypatch.setattr(backlog, "WAIT_FOR_ALL_S", 0.01)
    server = await rig.serve(farm, timeout_s=60)
    with rig.c1.frozen():
        async with Watcher(server, [KEY]) as watcher:
            await server.write([(KEY, 1, b"m")])
            await watcher.until(lambda: watcher.events)
            assert watcher.signals == ["ready"]


async def reach(writer, instance, *members):
    """A write to KEY arrives at one replica. The writer has a quorum of 1."""
    route = writer.coordinator.routes.current().route(KEY)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(route, "writers", [w for w in route.writers if w[0].address == instance.address])
        await put(writer, *members)


@pytest.mark.parametrize("clusters", [2, 3])
async def test_a_write_on_its_way_is_not_lost_to_a_lookup_that_missed_its_first_replica(
    rig, clusters, monkeypatch
):
    server = await rig.serve(farm := [[rig.a1], *rig.peers(clusters)])  # noqa: F811
    writer, position, states = await rig.serve(farm, quorum="1"), await position_now(server), Reader.states
    await reach(writer, rig.a1, b"m")
    with monkeypatch.context() as patch:
        patch.setattr(Reader, "states", lambda *arguments: rig.a1.kill() or states(*arguments))
        async with Watcher(server, [KEY], position) as watcher:
            pass
    rig.a1.revive()
    await server.reconnect()
    await writer.reconnect()
    await reach(writer, rig.b1, b"m")
    rig.b1.wipe()
    await server.survey()
    await rig.walk(farm)
    async with Watcher(server, [KEY], watcher.position, watcher.events) as resumed:
        assert await server.read([KEY]) == ({KEY: {b"m": 1}}, False)
        assert resumed.events == {(KEY, b"m"): 1}
        await resumed.until(lambda: resumed.signals == (["ready"] if clusters == 3 else ["reset", "ready"]))


@pytest.mark.parametrize("clusters", [2, 3])
async def test_a_late_copy_of_what_a_backlog_gave_is_not_told_again(rig, clusters):
    server = await rig.serve(farm := [[rig.a1], *rig.peers(clusters)])  # noqa: F811
    writer, position = await rig.serve(farm, quorum="1"), await position_now(server)
    await reach(writer, rig.a1, b"m")
    async with Watcher(server, [KEY], position) as resumed, Watcher(server, [KEY]) as new:
        await reach(writer, rig.b1, b"m")
        assert await caught_up(server, resumed) == await caught_up(server, new) == [("insert", KEY, 1, b"m")]


@pytest.mark.parametrize("clusters", [2, 3])
@pytest.mark.parametrize("resumes", [False, True])
async def test_a_failed_clear_is_told_again_after_an_event_that_got_past_it(rig, clusters, resumes):
    server = await rig.serve(farm := [[rig.a1], *rig.peers(clusters)])  # noqa: F811
    writer, position = await rig.serve(farm, quorum="1"), await position_now(server)
    async with contextlib.AsyncExitStack() as stack:
        watcher = await stack.enter_async_context(Watcher(server, [KEY]))
        with pytest.MonkeyPatch.context() as patch:
            route = writer.coordinator.routes.current().route(KEY)
            patch.setattr(route, "writers", route.writers[:1])
            await writer.coordinator.writer.clear([(KEY, 5)])
        await watcher.until(lambda: watcher.changes == [("clear", KEY, 5, None)])
        if resumes:
            watcher = await stack.enter_async_context(Watcher(server, [KEY], position))
        rig.a1.kill()
        await reach(writer, rig.b1, b"m")
        await watcher.until(lambda: watcher.events)
        rig.a1.revive()
        await server.reconnect()
        await rig.walk(farm)
        assert await server.read([KEY]) == ({KEY: {}}, False)
        await watcher.until(lambda: not watcher.events)


async def test_an_event_that_fell_off_and_is_written_again_is_told_again(rig, peers):
    server = await rig.serve(farm := [[rig.a1], *peers])  # noqa: F811
    await set_policies(rig, farm, Policy(KEY, 1))
    async with Watcher(server, b"") as watcher:
        for score, member, deleted in (1, b"m", False), (2, b"n", False), (2, b"n", True), (1, b"m", False):
            await put(server, member, score=score, deleted=deleted)
            changes = await caught_up(server, watcher, b"other")
        assert (await server.read([KEY])).events == {KEY: {b"m": 1}}
        assert [(op, member) for op, _, _, member in changes] == [
            ("insert", b"m"),
            ("insert", b"n"),
            ("delete", b"n"),
            ("insert", b"m"),
        ]


async def test_a_journal_that_failed_in_a_check_counts_only_once_it_is_read_to_its_end(rig, monkeypatch):
    monkeypatch.setattr(reader, "MAX_BYTES_PER_READ", 1)
    monkeypatch.setattr(reader, "MIN_BYTES_PER_CALL", 1)
    server = await rig.serve([[rig.a1], [rig.b1]])
    position, entries = Position.parse(await position_now(server)), []
    for member in b"1", b"2", b"3":
        await put(server, member)
    journals = reader.JournalReader(server.coordinator.routes, position)
    with rig.b1.frozen():
        rig.a1.kill()
        journals.check()
        while not (failed := [journal for journal in journals._journals if journal.cause]):
            await journals.read()
        rig.a1.revive()
        await eventually(lambda: not server.coordinator.pool.node(rig.a1.address).problem)
        failed[0].has_more = True  # as when its listener rings
        while not journals.checked(journals.owners(None)):
            entries += await journals.read()
    assert (journals.verdict(journals.owners(None)), len(entries)) == (reader.SURE, 3)


async def test_a_watch_reads_its_lists_from_a_quorum_under_any_strategy(rig, farm, monkeypatch):  # noqa: F811
    server = await rig.serve(farm, strategy="SendOneReadOne")
    await missing(server, rig.c1, put(server, b"a", keys=[b"follows"]))

    def stale_first(_, route):
        return sorted(route.readers(), key=lambda reader: reader[0].address != rig.c1.address)

    monkeypatch.setattr(strategies.Strategy, "_nearest_first", stale_first)
    async with Watcher(server, Feed([KEY], b"follows", b"posts:")) as watcher:
        monkeypatch.undo()
        await put(server, b"m", keys=[b"posts:a"])
        assert await caught_up(server, watcher) == [("insert", b"posts:a", 1, b"m")]


async def test_a_watch_gets_heartbeats_while_its_first_check_lasts(rig):
    server = await rig.serve([[rig.a1]], timeout_s=60)
    batches, _ = await open_watch(server.coordinator.tail, b"", None, FeedLimits())
    async with contextlib.aclosing(batches):
        with rig.a1.frozen():
            assert (await asyncio.wait_for(anext(batches), 5)).changes == []


async def test_a_process_reads_no_journal_before_its_first_watch_or_after_its_last(rig, monkeypatch):
    monkeypatch.setattr(stream, "MAX_BLOCKING_S", 0.01)
    server, calls = await rig.serve([[rig.a1]]), rig.a1.instance.calls

    async def reads_during_traffic():
        before = calls("xread") + calls("xrange")
        for _ in range(20):
            await put(server, random.randbytes(8))
            await server.read([KEY])
        return calls("xread") + calls("xrange") - before

    assert await reads_during_traffic() == 0
    async with Watcher(server, [KEY]):
        assert await reads_during_traffic() > 0
    await eventually(lambda: server.coordinator.tail._run is None)
    await reads_during_traffic()  # the last calls were on their way
    assert await reads_during_traffic() == 0


@pytest.mark.parametrize("cure", ["refill", "replacement"])
async def test_a_write_that_straddles_the_start_comes_with_its_repair(rig, farm, cure):  # noqa: F811
    server, writer = await rig.serve(farm), await rig.serve(farm, quorum="1")
    await reach(writer, rig.a1, b"m")
    position = await position_now(server)
    await reach(writer, rig.b1, b"m")  # which acknowledges it, and is the only entry after the position
    if cure == "refill":
        rig.b1.wipe()
        await server.survey()
        await rig.walk(farm)
    else:
        rig.b1.kill()
        await rig.reshard(farm, [farm[0], [rig.a2], farm[2]], dead=("b1",))
    async with Watcher(server, [KEY], position) as watcher:
        assert (watcher.events, watcher.signals) == ({(KEY, b"m"): 1}, ["ready"])


async def straddle_the_start(rig, farm):  # noqa: F811
    """Returns a server and a position. A write's only entry after that is lost with the state of b1."""
    server, writer = await rig.serve(farm), await rig.serve(farm, quorum="1")
    await reach(writer, rig.a1, b"m")
    position = await position_now(server)
    await reach(writer, rig.b1, b"m")
    rig.b1.wipe()
    await server.survey()
    return server, position


async def test_a_write_that_straddles_the_start_comes_although_its_refill_began_in_an_outage(rig, farm):  # noqa: F811
    server, position = await straddle_the_start(rig, farm)
    await missing(server, rig.c1, rig.walk(farm))
    assert rig.b1.sets() == {KEY + b"+": {b"m": 1}}
    await rig.walk(farm)
    await server.survey()
    async with Watcher(server, [KEY], position) as watcher:
        assert (watcher.events, watcher.signals) == ({(KEY, b"m"): 1}, ["ready"])


async def test_with_two_clusters_a_write_that_straddles_the_start_gives_a_reset(rig):
    server, position = await straddle_the_start(rig, [[rig.a1], [rig.b1]])
    async with Watcher(server, [KEY], position) as watcher:
        await is_reset(watcher, rig.b1.address)


async def test_with_two_clusters_a_loss_resets_only_the_connected_watchers_of_its_keys(rig):
    server = await rig.serve([[rig.a1, rig.a2], [rig.b1]])
    view = server.coordinator.routes.current()
    key_on = {view.route(key).nodes[0].address: key for key in KEYS}
    here, there = key_on[rig.a1.address], key_on[rig.a2.address]
    async with Watcher(server, [here]) as hit, Watcher(server, [there]) as spared:
        rig.a1.wipe()
        await server.survey()
        await hit.until(lambda: hit.signals == ["ready", "reset", "ready"])
        assert (await caught_up(server, spared, there), spared.signals) == ([], ["ready"])
