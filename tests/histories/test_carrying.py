"""Lowered limits, expiry and copies lose no tombstone or floor that a replica still needs."""

import pytest

from roshi import metrics
from roshi.events import FLOOR
from roshi.farm.repair.sync import Mode
from roshi.pool.topology.policies import Policy
from tests.harness.exports import exported
from tests.histories.test_erasing import set_policies

KEY, OLD = b"key", (b"key", 1.0, b"old")
LOWER, LOWER_BOUND = 100, 1_100
AN_HOUR = Policy(max_age_s=3_600)


@pytest.fixture
def farm(rig):
    return [[rig.a1], [rig.b1], [rig.c1]]


@pytest.fixture
def replaced(rig):
    """Only the replica that is behind stays."""
    return [[rig.a2], [rig.a3], [rig.c1]]


async def delete(server, scores):
    await server.write([(KEY, score, b"%d" % score) for score in scores], deleted=True)
    await server.survey()


async def c1_misses(rig, farm, erasure="delete", **settings):
    """Returns the server. All three had OLD, and c1 still has."""
    server = await rig.serve(farm, **settings)
    await server.write([OLD])
    await server.survey()
    rig.c1.kill()
    await (server.write([OLD], True) if erasure == "delete" else server.coordinator.writer.clear([OLD[:2]]))
    rig.c1.revive()
    await server.reconnect()
    assert rig.c1.sets() == {b"key+": {b"old": 1}}
    return server


async def lower(rig, farm, how):
    await (
        rig.reshard(farm, max_size=LOWER)
        if how == "max size"
        else set_policies(rig, farm, Policy(b"", LOWER))
    )


def tombstones(farm):
    return [instance.sets().get(b"key-", {}) for (instance,) in farm]


def assert_erased(farm):
    assert [instance for (instance,) in farm if b"key+" in instance.sets()] == [], "the event is back"


def dropped(process):
    return process.coordinator.metrics.cells[metrics.TOMBSTONES_DROPPED]


@pytest.mark.parametrize("how", ["max size", "policy"])
async def test_a_limit_is_lowered_while_a_replica_lacks_an_old_delete(rig, farm, how):
    await delete(await c1_misses(rig, farm), range(10, 2_010))
    await lower(rig, farm, how)

    async with rig.process(farm) as walker:
        await rig.walk_in(walker)

    assert_erased(farm)
    assert tombstones(farm) == [{b"%d" % n: n for n in range(1_910, 2_010)}] * 3
    assert dropped(walker) == 0


async def test_a_limit_is_lowered_and_a_walk_cannot_reach_the_replica_that_lacks_an_old_delete(rig, farm):
    await delete(await c1_misses(rig, farm), range(10, 2_010))
    await lower(rig, farm, "policy")

    rig.c1.kill()
    await rig.walk(farm)
    rig.c1.revive()
    await rig.walk(farm)

    assert_erased(farm)


async def test_a_reshard_moves_all_of_a_set_that_is_above_a_lowered_bound(rig, farm, replaced):
    await delete(await c1_misses(rig, farm), range(10, 2_010))
    await lower(rig, farm, "policy")

    rig.c1.fill()  # so the mover cannot repair it
    await rig.reshard(farm, replaced, force=True)
    rig.c1.make_room()

    assert list(map(len, tombstones(replaced))) == [2_001, 2_001, 2_000]
    await rig.walk(replaced)
    assert_erased(replaced)


async def test_a_write_to_a_set_above_its_bound_removes_no_more_than_it_adds(rig):
    farm = [[rig.a1]]
    server = await rig.serve(farm)
    await delete(server, range(2_000))
    await lower(rig, farm, "policy")

    await server.write([(KEY, 5_000, b"new"), (KEY, 5_000, b"1999"), (KEY, 0, b"1998")], deleted=True)

    assert (len(tombstones(farm)[0]), dropped(server)) == (2_000, 1)


@pytest.mark.parametrize("erasure", ["delete", "clear"])
@pytest.mark.parametrize("copy", ["reshard", "aborted reshard", "pin", "refill"])
async def test_an_expired_erasure_is_copied_and_the_policy_is_lifted(
    rig, farm, replaced, erasure, copy, monkeypatch
):
    await c1_misses(rig, farm, erasure)
    await set_policies(rig, farm, AN_HOUR)

    rig.c1.fill()
    if copy == "refill":
        monkeypatch.setattr("roshi.walker.walk._mode", lambda *_: Mode.TRIM)  # so that it expires nothing
        for instance in rig.a1, rig.b1:
            instance.wipe()
            await rig.walk(farm)
    elif copy == "aborted reshard":
        await rig.reshard_until("end", farm, replaced, force=True)
        await rig.reshard(farm, abort=True, force=True)
    elif copy == "pin":
        wider = [[rig.a1, f"{rig.a2}&weight=0"], [rig.b1, f"{rig.a3}&weight=0"], [rig.c1]]
        await rig.reshard(farm, wider, pins={KEY: ["a2", "a3"]}, force=True)
        farm = replaced
    else:
        await rig.reshard(farm, farm := replaced, force=True)
    rig.c1.make_room()
    await set_policies(rig, farm)
    await rig.walk(farm)

    assert_erased(farm)


@pytest.mark.parametrize(
    ("erasure", "member"), [("delete", b"old"), ("clear", FLOOR)], ids=["delete", "clear"]
)
async def test_an_export_has_expired_erasures_and_no_expired_events(rig, farm, erasure, member):
    server = await c1_misses(rig, farm, erasure)
    await server.write([(KEY, 2.0, b"expired")])
    await set_policies(rig, farm, AN_HOUR)

    assert await exported(server.coordinator) == [(KEY, 1.0, member, True)]


async def test_a_leftover_gives_its_tombstones_and_none_of_its_events(rig):
    farm, target = [[rig.a1, f"{rig.a2}&weight=0"]], [[f"{rig.a1}&weight=0", rig.a2]]
    server = await rig.serve(farm)
    await server.write([OLD, (KEY, 2.0, b"kept")])
    rig.a2.ask(("ZADD", "key-", 1, "old"), ("ZADD", "key+", 1, "stale"))

    await rig.reshard(farm, target, force=True)

    assert rig.a2.sets() == {b"key+": {b"kept": 2}, b"key-": {b"old": 1}}


@pytest.mark.parametrize("repair", ["members", "whole key"])
async def test_read_repair_counts_what_it_drops_at_the_hard_bound(rig, farm, repair):
    server = await rig.serve(farm, max_size=LOWER, repairs=True, strategy="SendAllReadAll")
    await delete(server, range(10, 10 + LOWER_BOUND))
    rig.c1.ask(("ZADD", "key+", 5_000, "missed"))
    for instance in rig.a1, rig.b1:
        instance.ask(("ZADD", "key-", 5_000, "missed"), ("ZREM", "key-", "10"))

    if repair == "members":
        await server.read([KEY])
    else:
        rig.c1.ask(("ZREM", "key-", "10"), ("ZADD", "key-", 4_000, "only here"))
        server.coordinator._repairs.keys.request(KEY)
    await server.coordinator.drain()

    assert_erased(farm)
    assert list(map(len, tombstones(farm))) == [LOWER_BOUND] * 3
    assert dropped(server) == (1 if repair == "members" else 3)
