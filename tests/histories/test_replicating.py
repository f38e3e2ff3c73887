"""A target comes to hold all that its source holds, whatever fails, and is copied anew only if need be."""

import asyncio
import contextlib
import time

import pytest

from roshi.backup import follow, sender
from roshi.backup.follow import RefusedError
from roshi.backup.load import Loader
from roshi.backup.replication.target import Target
from roshi.cluster.tombstones import tombstone_bound
from roshi.errors import UnavailableError
from roshi.events import FLOOR
from roshi.pool.journal.limits import JournalLimits
from roshi.pool.placement.layout import NO_MAX_SIZE
from roshi.pool.topology.policies import Policy
from tests.harness.exports import exported
from tests.harness.following import QUICK, Running, no_saves, pause_copies
from tests.histories.test_clocks import DAY_S, errors_s, steps, true_time  # noqa: F401
from tests.histories.test_erasing import set_policies
from tests.histories.test_watching import KEY, KEYS, put, set_journal


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    for name, seconds in QUICK.items():
        monkeypatch.setattr(name, seconds)


class Pair:
    def __init__(self, rig, source, target):
        self.rig, self.farms = rig, (source, target)

    async def open(self, **target_settings):
        self.source = await self.rig.serve(self.farms[0])
        self.target = await self.rig.serve(self.farms[1], **target_settings)
        await put(self.source, b"old", keys=KEYS)
        return self

    @contextlib.asynccontextmanager
    async def running(self, prefix=b"", *, once=False, back=False, accept_loss=False):
        source, target = self.farms[:: -1 if back else 1]
        async with self.rig.process(source) as near, self.rig.process(target) as far:
            destination = Target(near.coordinator, far.coordinator, prefix, accept_loss=accept_loss)
            async with Running(near.coordinator, destination, prefix, once=once) as running:
                running.far = far
                yield running

    async def once(self, prefix=b"", **options):
        """Returns how many copies it took."""
        async with self.running(prefix, once=True, **options) as running:
            pass
        return running.lag.copies

    async def held(self, side):
        async with self.rig.process(self.farms[side]) as reader:
            return await exported(reader.coordinator)

    async def lacks_nothing(self):
        """A target keeps what has expired only in its source."""
        await put(self.source, b"after all")
        await self.once()
        return set(await self.held(0)) <= set(await self.held(1))

    async def are_equal(self):
        return await self.held(0) == await self.held(1) != []


@pytest.fixture
async def pair(rig, peers):
    return await Pair(rig, [[rig.d1]], [[rig.a1, rig.a2], *peers]).open()


@pytest.fixture
async def simple(rig):
    return await Pair(rig, [[rig.d1]], [[rig.a1]]).open()


@pytest.mark.parametrize("far", ["source", "target"])
async def test_it_copies_once_and_goes_on_with_events_tombstones_and_floors(rig, peers, far):
    farms = [[rig.d1]], [[rig.a1, rig.a2], *peers]
    pair = await Pair(rig, *farms[:: 1 if far == "target" else -1]).open()
    for score, copies in ((2, 1), (5, 0)):
        await put(pair.source, b"kept", b"\xff", score=score + 0.5, keys=KEYS)
        await put(pair.source, b"\xff", score=score + 1, keys=KEYS[:5], deleted=True)
        await pair.source.coordinator.writer.clear([(KEYS[0], score)])
        assert await pair.once() == copies
        assert await pair.are_equal()
    assert (KEYS[0], 5, FLOOR, True) in await pair.held(1)


async def test_each_prefix_has_a_position_of_its_own(simple):
    assert await simple.once(b"k1") == 1
    await put(simple.source, b"new", keys=KEYS)
    assert await simple.once(b"k1") == 0
    assert await simple.held(1) == [row for row in await simple.held(0) if row[0].startswith(b"k1")]
    assert await simple.once() == 1
    assert await simple.are_equal()


async def test_a_copy_that_was_cut_off_leaves_no_position(pair, monkeypatch):
    reached, go_on = pause_copies(monkeypatch, follow)
    async with pair.running() as running:
        await reached.wait()
        await put(pair.source, b"new", keys=KEYS)
        await running.until(lambda: any(b"new" in rows for rows in pair.rig.a1.sets().values()))
    go_on.set()
    assert await pair.once() == 1


async def test_a_copy_may_outlast_the_journal(simple, monkeypatch):
    await set_journal(simple.rig, simple.farms[0], JournalLimits(max_bytes=4096))
    reached, go_on = pause_copies(monkeypatch, follow)
    async with simple.running() as running:
        await reached.wait()
        for number in range(20):
            await put(simple.source, member := b"%500d" % number)
            await running.until(lambda member=member: member in simple.rig.a1.sets().get(b"key+", ()))
        go_on.set()
        await running.caught_up()
    assert (running.lag.copies, await simple.are_equal()) == (1, True)


async def test_a_gap_in_the_journal_brings_a_new_copy(simple):
    await set_journal(simple.rig, simple.farms[0], JournalLimits(max_bytes=4096))
    await simple.once()
    for number in range(20):
        await put(simple.source, b"%500d" % number)
    assert (await simple.once(), await simple.are_equal()) == (1, True)


async def test_the_position_waits_for_the_targets_acknowledgement(pair, caplog):
    full = [cluster[0] for cluster in pair.farms[1]]  # which still takes a bookmark
    async with pair.running() as running:
        await running.caught_up()
        for instance in full:
            instance.fill()
        await put(pair.source, b"new", keys=KEYS)
        await running.until(lambda: "no write quorum" in caplog.text)
    for instance in full:
        instance.make_room()
    assert (await pair.once(), await pair.are_equal()) == (0, True)


@pytest.mark.parametrize("loss", ["wipe", "rollback"])
@pytest.mark.parametrize("when", ["between runs", "while it runs", "during the copy"])
async def test_a_target_that_lost_data_gets_it_again_though_a_walk_has_hidden_the_loss(
    pair, loss, when, monkeypatch
):
    victims = [cluster[0] for cluster in pair.farms[1]]
    reached, go_on = pause_copies(monkeypatch, follow)
    if when != "during the copy":
        go_on.set()

    async def lose():
        await pair.target.survey()
        for victim, snapshot in zip(victims, snapshots, strict=True):
            victim.restart_from(snapshot if loss == "rollback" else [])
        await pair.target.reconnect()
        await pair.rig.walk(pair.farms[1])

    async with pair.running() as running:
        await (running.caught_up() if go_on.is_set() else reached.wait())
        snapshots = [victim.snapshot() for victim in victims]
        await put(pair.source, b"new", keys=KEYS)
        await running.until(lambda: all(any(b"new" in r for r in v.sets().values()) for v in victims))
        if when != "between runs":
            await lose()
            go_on.set()
            await running.caught_up()
            assert await pair.are_equal()
    if when == "between runs":
        await lose()
        await pair.once()
        assert await pair.are_equal()


async def test_a_rollback_that_nobody_noticed_takes_the_position_back(simple):
    await simple.once()
    snapshot = simple.rig.a1.snapshot()
    await put(simple.source, b"new", keys=KEYS)
    await simple.once()
    simple.rig.a1.restart_from(snapshot)
    assert (await simple.once(), await simple.are_equal()) == (0, True)


async def test_three_clusters_lose_one_instance_after_another_with_no_new_copy(rig):
    pair = await Pair(rig, [[rig.d1]], [[rig.a1], [rig.b1], [rig.c1]]).open()
    await pair.once()
    for victim in (rig.a1, rig.b1, rig.c1):
        victim.wipe()
        await pair.target.reconnect()
        assert await pair.once() == 0
        await rig.walk(pair.farms[1])
        assert await pair.once() == 0
    assert await pair.are_equal()


async def test_it_follows_both_farms_through_a_reshard(simple, rig):
    async with simple.running() as running:
        await running.caught_up()
        for farm, spare in zip(simple.farms, (rig.a2, rig.a3), strict=True):
            await rig.reshard(farm, [[*farm[0], spare]])
            await put(simple.source, spare.name.encode(), keys=KEYS)
            await running.caught_up()
            assert await simple.are_equal()


async def test_a_ring_converges_and_falls_silent(rig):
    farms = [[[rig.a1]], [[rig.b1]], [[rig.c1], [rig.d1]]]
    servers = [await rig.serve(farm) for farm in farms]
    async with contextlib.AsyncExitStack() as stack:
        pairs = [Pair(rig, farm, farms[(n + 1) % 3]) for n, farm in enumerate(farms)]
        ring = [await stack.enter_async_context(pair.running()) for pair in pairs]

        async def go_round():
            for running in ring * 2:
                await running.caught_up()
            return [farm[0][0].ask(("XLEN", "roshi:journal")) for farm in farms]

        await go_round()
        for number, server in enumerate(servers):
            await put(server, b"shared", b"%d" % number, score=number, deleted=number == 1)
        await servers[0].coordinator.writer.clear([(b"key", 0)])
        assert await go_round() == await go_round()
    assert [await pair.are_equal() for pair in pairs] == [True] * 3


async def test_tombstones_that_fall_off_at_the_hard_bound_do_not_go_round_for_ever(rig):
    farms = [[rig.d1]], [[rig.a1]]
    east, west = [await rig.serve(farm, max_size=1) for farm in farms]
    pair = Pair(rig, *farms)

    async def go_round():
        for back in (False, True):  # a new process recalls nothing, like one with a long backlog
            async with pair.running(once=True, back=back):
                pass
        return [farm[0][0].ask(("XLEN", "roshi:journal")) for farm in farms]

    await go_round()
    await put(west, b"erased")
    await put(east, *(b"m%d" % n for n in range(tombstone_bound(1) + 5)), score=3, deleted=True)
    await put(east, b"erased", score=2, deleted=True)
    await go_round()
    assert await go_round() == await go_round()
    assert (await pair.are_equal(), (await west.read([b"key"])).events) == (True, {b"key": {}})


async def test_an_accepted_loss_stalls_nothing_and_wider_limits_bring_the_rest(pair, caplog):
    now = time.time()
    await set_policies(pair.rig, pair.farms[1], Policy(b"k", max_age_s=3600, max_ahead_s=60))
    for cluster in pair.farms[1]:
        for instance in cluster:
            instance.ask(("SET", "foreign+", "text"))
    await pair.once(accept_loss=True)
    await put(pair.source, b"young", score=now, keys=[b"foreign", *KEYS])
    await put(pair.source, b"ahead", score=now + 10**6, keys=KEYS)
    await put(pair.source, b"expired", score=2, keys=KEYS)
    assert await pair.once(accept_loss=True) == 0
    assert sorted(row[2] for row in await pair.held(1)) == [b"ahead"] * 20 + [b"young"] * 20
    assert "would lose all events older than 1h" in caplog.text
    assert "keys such as 'foreign' are left out" in caplog.text
    await set_policies(pair.rig, pair.farms[1])
    assert await pair.once(accept_loss=True) == 1
    assert await pair.held(1) == [row for row in await pair.held(0) if row[0] != b"foreign"]


async def test_events_that_are_written_anew_after_a_lift_in_the_source_need_no_copy(simple):
    await set_policies(simple.rig, simple.farms[0], Policy(b"k", max_age_s=3600))
    await simple.once()
    await set_policies(simple.rig, simple.farms[0])
    await put(simple.source, b"old", keys=KEYS)
    assert (await simple.once(), await simple.are_equal()) == (0, True)


async def test_a_delete_makes_room_in_a_full_key_of_the_target_too(rig):
    source, _ = await rig.serve([[rig.d1]], max_size=2), await rig.serve([[rig.a1]], max_size=2)
    pair = Pair(rig, [[rig.d1]], [[rig.a1]])
    await put(source, b"a", b"b")
    await pair.once()
    await put(source, b"b", deleted=True)
    await put(source, b"c", score=2)
    assert (await pair.once(), await pair.are_equal()) == (0, True)


async def test_a_slow_target_holds_the_source_up_and_fills_no_memory(simple, monkeypatch):
    monkeypatch.setattr(sender, "MAX_UNACKNOWLEDGED_BYTES", 1000)
    sent, go_on = [], asyncio.Event()

    class Stuck:
        async def merge(self, tombstones, inserts):
            sent.extend(inserts)
            await go_on.wait()

    async with sender.Sender(Stuck()) as stuck:
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(stuck.put([(b"k", 1, b"m")] * 100, False), 0.05)
        assert 1 < len(sent) < 10


@pytest.mark.parametrize("down", ["d1", "a1"])
async def test_a_run_that_is_to_end_gives_up_and_says_why(simple, down, monkeypatch):
    monkeypatch.setattr(follow, "ONCE_TIMEOUT_S", 0.05)
    with pytest.raises(UnavailableError, match=f"gave up.*{getattr(simple.rig, down).address}") as raised:
        async with simple.running(once=True):
            getattr(simple.rig, down).kill()
    assert str(raised.value).count("gave up") == 1


async def lifting_a_max_age_in_mid_copy(rig, farm, starting, monkeypatch):
    """`starting` is a follower that is yet to be entered. Its copy reads under a max age."""
    reached, go_on = pause_copies(monkeypatch, follow)
    export, began, limited = follow.export, asyncio.Event(), asyncio.Event()

    async def late(*arguments):
        began.set()
        await limited.wait()
        return await export(*arguments)

    async def change(*policies):
        await set_policies(rig, farm, *policies)
        await running.source.pool.refresh()
        await running.sure_checks()

    monkeypatch.setattr(follow, "export", late)
    async with starting as running:
        await began.wait()
        await change(Policy(b"", max_age_s=3_600))
        limited.set()
        await reached.wait()
        await change()
        go_on.set()


async def test_a_max_age_that_comes_and_goes_during_a_copy_costs_no_event(simple, monkeypatch):
    await lifting_a_max_age_in_mid_copy(simple.rig, simple.farms[0], simple.running(once=True), monkeypatch)
    assert await simple.lacks_nothing()


async def lifting_a_max_age_between_two_saves(rig, farm, pool, running, server, monkeypatch):
    """The follower takes a change of `server`'s under a max age of `farm`, which it sees through `pool`."""
    limited, states = asyncio.Event(), running.source.reader.states

    async def late(*arguments):
        await limited.wait()
        return await states(*arguments)

    await running.caught_up()
    async with no_saves(running, monkeypatch):
        monkeypatch.setattr(running.source.reader, "states", late)
        await put(server, b"expired for a moment")
        await set_policies(rig, farm, Policy(b"", max_age_s=3_600))
        await pool.refresh()
        limited.set()
        await running.sure_checks()
        await set_policies(rig, farm)
        await pool.refresh()
    await running.caught_up()


@pytest.mark.parametrize("side", [0, 1], ids=["source", "target"])
async def test_a_max_age_that_comes_and_goes_between_two_saves_costs_no_event(simple, side, monkeypatch):
    async with simple.running(accept_loss=True) as running:
        pool = (running.source, running.far.coordinator)[side].pool
        await lifting_a_max_age_between_two_saves(
            simple.rig, simple.farms[side], pool, running, simple.source, monkeypatch
        )
    assert await simple.lacks_nothing()


async def test_what_a_passing_max_size_of_the_target_trimmed_is_copied_again(simple, monkeypatch):
    """The replication takes up both changes, between two saves."""
    rig, target = simple.rig, simple.farms[1]
    async with simple.running(accept_loss=True) as running:
        await running.caught_up()
        async with no_saves(running, monkeypatch):
            await set_policies(rig, target, Policy(b"k", 1))
            await put(simple.source, b"new", score=2, keys=[b"k0"])
            await running.until(lambda: b"new" in rig.a1.sets()[b"k0+"])
            await set_policies(rig, target)
            await running.far.survey()
        await running.caught_up()
        await running.caught_up()
    assert await simple.are_equal()


async def test_what_the_target_dropped_while_the_link_was_cut_is_copied_again(simple, monkeypatch):
    """The replication runs all along, and finds the target two epochs on."""
    rig, target = simple.rig, simple.farms[1]
    async with simple.running() as running:
        await running.caught_up()
        async with cut_off(running, monkeypatch):
            await set_policies(rig, target, Policy(b"k", max_age_s=3_600))
            await rig.walk(target)
            await set_policies(rig, target)
        await running.caught_up()
        await running.caught_up()
    assert await simple.are_equal()


@contextlib.asynccontextmanager
async def cut_off(running, monkeypatch):
    """An idle replication calls its target only for the bookmarks."""
    reached = asyncio.Event()

    async def fail(*_):
        reached.set()
        raise UnavailableError("the link is cut")

    with monkeypatch.context() as patch:
        patch.setattr(running.destination.bookmarks, "_read_all", fail)
        await reached.wait()
        yield


async def test_a_run_that_is_to_end_does_not_end_on_an_outdated_save(simple, monkeypatch):
    """The target's max age comes and goes while the last save waits for its writes."""
    rig, target, merge, flush = simple.rig, simple.farms[1], Loader.merge, sender.Sender.flush
    await simple.once()
    await put(simple.source, b"new")
    saving = asyncio.Event()

    async def noting(flushed):
        saving.set()
        await flush(flushed)

    async def under_a_max_age(loader, *events):
        monkeypatch.setattr(Loader, "merge", merge)
        await saving.wait()
        await set_policies(rig, target, Policy(b"", max_age_s=3_600))
        await loader.farm.pool.refresh()
        await merge(loader, *events)
        await set_policies(rig, target)
        await loader.farm.pool.refresh()

    monkeypatch.setattr(follow, "SAVE_INTERVAL_S", 60)
    # A check of the target's limits meanwhile would refuse the max age.
    monkeypatch.setattr("roshi.backup.replication.target.CHECK_INTERVAL_S", 60)
    monkeypatch.setattr(sender.Sender, "flush", noting)
    monkeypatch.setattr(Loader, "merge", under_a_max_age)
    await simple.once()
    assert await simple.are_equal()


async def test_a_max_size_that_came_and_went_while_no_replication_ran_brings_a_copy(simple):
    rig, target = simple.rig, simple.farms[1]
    await put(simple.source, b"new", score=2, keys=KEYS)
    await simple.once()
    await rig.reshard(target, target, max_size=1)
    await rig.walk(target)
    assert not await simple.are_equal()
    await rig.reshard(target, target, max_size=NO_MAX_SIZE)
    assert (await simple.once(), await simple.are_equal()) == (1, True)


@pytest.mark.parametrize("change", ["the target's max size", "the target's max age", "the source's max size"])
async def test_it_stops_while_the_targets_limits_are_tighter_and_then_brings_all(rig, change, caplog):
    pair = await Pair(rig, [[rig.d1]], [[rig.a1]]).open()
    for farm in pair.farms:
        await set_policies(rig, farm, Policy(b"k", 2))
    farm, policy = {
        "the target's max size": (pair.farms[1], Policy(b"k", 1)),
        "the target's max age": (pair.farms[1], Policy(b"k", 2, max_age_s=3_600)),
        "the source's max size": (pair.farms[0], Policy(b"k", 3)),
    }[change]
    async with pair.running() as running:
        await running.caught_up()
        await set_policies(rig, farm, policy)
        await running.source.pool.refresh()
        await running.until(lambda: running.lag.stopped)
        stopped_at, before = time.monotonic(), rig.a1.sets()
        await put(pair.source, b"new", b"newer", score=2, keys=KEYS)
        with pytest.raises(RefusedError, match="tighter limits than the source: keys under 'k' would lose"):
            await pair.once()
        assert (rig.a1.sets(), running.lag.sure_at < stopped_at) == (before, True)
        assert "stopped: " in caplog.text

        await set_policies(rig, pair.farms[1], Policy(b"k", 3))
        await running.far.survey()
        await running.caught_up()
        assert not running.lag.stopped
    assert set(await pair.held(0)) <= set(await pair.held(1))


async def test_a_key_that_the_target_cannot_take_keeps_it_from_catching_up(simple, monkeypatch):
    simple.rig.a1.ask(("SET", KEYS[3] + b"+", "text"))
    with (
        monkeypatch.context() as patch,
        pytest.raises(UnavailableError, match=r"key 'k3'.*another kind of value"),
    ):
        patch.setattr(follow, "ONCE_TIMEOUT_S", 0.05)
        await simple.once()
    simple.rig.a1.ask(("DEL", KEYS[3] + b"+"))
    await simple.once()
    assert await simple.are_equal()


@pytest.mark.parametrize("where", ["east", "west"])
async def test_full_keys_converge_although_the_farms_had_their_writes_in_other_orders(rig, where):
    farms = [[rig.d1]], [[rig.a1]]
    east, west = [await rig.serve(farm, max_size=3) for farm in farms]
    pair, writer = Pair(rig, *farms), east if where == "east" else west

    async def go_round():
        for back in (False, True, False):
            async with pair.running(once=True, back=back):
                pass
        return [farm[0][0].ask(("XLEN", "roshi:journal")) for farm in farms]

    await put(east, b"a", b"b", b"c")
    await go_round()
    await put(writer, b"x", b"y", score=2)  # which push two off, and reach the other farm only as deletes
    await put(writer, b"x", b"y", score=2, deleted=True)
    assert await go_round() == await go_round()
    assert await pair.are_equal()
    assert set((await west.read([KEY])).events[KEY]) == {b"a", b"b", b"c"}


@steps
@pytest.mark.parametrize("when", ["before the start", "during the copy", "while it follows"])
async def test_a_step_of_its_clock_skips_no_event(simple, errors_s, step_s, when, monkeypatch):  # noqa: F811
    for farm in simple.farms:
        await set_policies(simple.rig, farm, Policy(max_age_s=DAY_S))
    await put(simple.source, b"copied", score=true_time(), keys=KEYS)
    reached, go_on = pause_copies(monkeypatch, follow)
    errors_s["ours"] = step_s if when == "before the start" else 0
    async with simple.running() as running:
        await reached.wait()
        errors_s["ours"] = 0 if when == "while it follows" else step_s
        go_on.set()
        await running.caught_up()
        errors_s["ours"] = step_s
        await put(simple.source, b"followed", score=true_time(), keys=KEYS)
        await running.caught_up()
        assert 0 <= running.lag.seconds < 60
    errors_s.clear()
    assert sorted(row[2] for row in await simple.held(1)) == [b"copied"] * 20 + [b"followed"] * 20
