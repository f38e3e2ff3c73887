"""Read repair, and healing from hints."""

import time

import pytest

from roshi import Cursor, Event, Farm, QuorumError
from roshi import metrics as names
from roshi.events import FLOOR, Window
from roshi.farm.repair import keys as key_repair
from roshi.farm.repair import members as repair
from roshi.pool.topology.policies import Policies, Policy
from roshi.reshard import amend
from tests.harness.partial import write_without
from tests.harness.waiting import eventually


@pytest.fixture
def clusters(lab):
    return lab.clusters(1, 1, 1)


def equal(clusters):
    first, *others = clusters.contents()
    return others == [first, first]


async def test_a_page_is_refilled_past_any_number_of_deleted_members(clusters):
    stale, *others = clusters.instances
    async with Farm.connect(
        str(clusters), init=True, read_strategy="SendAllReadAll", repair_strategy="NoRepairs"
    ) as farm:
        await farm.insert([("k", 0, "survivor")])
        stale.client.zadd("k+", {str(n): n for n in range(1, 3000)})
        for instance in others:
            instance.client.zadd("k-", {str(n): n for n in range(1, 3000)})
        assert (await farm.select("k", limit=2)).records == {b"k": [Event(b"k", 0, b"survivor")]}
    assert stale.client.zcard("k+") == 3000


async def test_agreement_costs_no_lookup(clusters):
    async with Farm.connect(str(clusters), init=True) as farm:
        await farm.insert([("k", 1.5, "m")])
        await farm.drain()
        await farm.select("k")
        await farm.feed("k")
    assert [instance.calls("zmscore") for instance in clusters.instances] == [0, 0, 0]


async def test_a_repair_larger_than_the_rate_is_done_in_parts(clusters):
    async with Farm.connect(
        str(clusters), init=True, read_strategy="SendAllReadAll", repair_rate=200
    ) as farm:
        clusters.instances[0].client.zadd("k+", {str(n): n for n in range(400)})
        await farm.select("k", limit=400)
        await farm.drain()
        assert equal(clusters)
        assert (
            farm._coordinator.metrics.cells[names.REPAIR_CALLS],
            farm._coordinator.metrics.cells[names.REPAIR_DISCARDED],
        ) == (8, 0)


async def test_a_full_repair_queue_counts_what_it_drops(clusters, monkeypatch):
    monkeypatch.setattr(repair, "MAX_QUEUED_MEMBERS", 30)
    async with Farm.connect(
        str(clusters), init=True, read_strategy="SendAllReadAll", repair_strategy="AllRepairs"
    ) as farm:
        clusters.instances[0].client.zadd("k+", {str(n): n for n in range(100)})
        assert len((await farm.select("k", limit=100)).records[b"k"]) == 100
    assert (
        clusters.instances[1].client.zcard("k+"),
        farm._coordinator.metrics.cells[names.REPAIR_DISCARDED],
    ) == (30, 70)


async def test_missed_writes_are_healed_unread_up_to_the_bound(lab, monkeypatch):
    monkeypatch.setattr(key_repair, "MAX_KEYS_PER_INSTANCE", 150)
    clusters = lab.clusters(1, 1, 1, options=("--appendonly", "yes"))
    away = clusters.instances[0]
    async with Farm.connect(str(clusters), init=True) as farm:
        await farm.insert([("gone", 1, "m")])
        await farm.drain()
        away.kill()
        await farm.delete([("gone", 2, "m")])
        await farm.insert([(f"k{n}", 1, "m") for n in range(199)])
        away.restart()
        await eventually(lambda: farm._coordinator.metrics.cells[names.HINTS_HEALED] == 150)
        assert farm._coordinator.metrics.cells[names.HINTS_DROPPED] == 50
    assert len(away.sets()) == 150
    assert away.sets()[b"gone-"] == {b"m": 2}


@pytest.mark.parametrize("suffix", "+-")
async def test_a_foreign_value_fails_only_its_own_key(clusters, suffix):
    keys = [b"k%d" % n for n in range(40)]
    async with Farm.connect(str(clusters), init=True) as farm:
        for instance in clusters.instances:
            instance.client.set(f"k7{suffix}", "not ours")
        clusters.instances[0].client.set("k3+", "not ours, on one replica")
        with pytest.raises(QuorumError, match=r"key 'k7'.*WRONGTYPE"):
            await farm.insert([(key, 1, "m") for key in keys])
        await farm.drain()
        records = (found := await farm.select(keys)).records
        assert (found.degraded, found.unavailable) == (False, [b"k7"] if suffix == "+" else [])
        assert [key for key in records.available if records[key]] == [key for key in keys if key != b"k7"]
        assert len((await farm.feed(keys, limit=99, partial=True)).events) == 39
    assert [len(sets) for sets in clusters.contents()] == [38, 39, 39]
    assert clusters.instances[0].client.get(f"k7{suffix}") == b"not ours"


async def read_all_ways(farm, key=b"k"):
    """What select, feed, count and lookup say of a key, each as a list of members or their number."""
    reader = farm._coordinator.reader
    members = [event.member for event in (await farm.select(key, limit=5)).records[key]]
    assert [event.member for event in (await farm.feed([key, b"none"], limit=5)).events] == members
    assert [event.member for event in (await farm.feed(key, after=Cursor(-9), limit=5)).events] == members
    assert (await reader.count([key], Window(), None))[0] == {key: len(members)}
    scores, _, _ = await reader.lookup([(key, member) for member in (b"1", b"new")])
    assert [score is not None for score in scores] == [b"1" in members, b"new" in members]
    return members


async def test_a_replica_that_missed_a_clear_is_not_paged_through(clusters):
    stale = clusters.instances[0]
    options = {"read_strategy": "SendAllReadAll", "repair_strategy": "NoRepairs", "max_size": 50_000}
    async with Farm.connect(str(clusters), init=True, **options) as farm:
        await farm.insert([("k", 50_000, "new")])
        stale.client.zadd("k+", {str(n): n for n in range(30_000)})
        await write_without(farm, [stale], [Event(b"k", 40_000, FLOOR)], deleted=True)
        before = stale.client.info("stats")["total_net_output_bytes"]
        assert await read_all_ways(farm) == [b"new"]
        assert stale.client.info("stats")["total_net_output_bytes"] - before < 30_000


@pytest.mark.parametrize("has_floor", [False, True])
async def test_repair_carries_a_floor_and_finishes_a_clear(clusters, has_floor):
    stale = clusters.instances[0]
    async with Farm.connect(str(clusters), init=True, read_strategy="SendAllReadAll") as farm:
        await write_without(farm, [stale], [Event(b"k", 500, FLOOR)], deleted=True)
        stale.client.zadd("k+", {str(n): n for n in range(100)})
        if has_floor:
            stale.client.zadd("k-", {FLOOR: 500})
        assert (await farm.select("k", limit=1)).records[b"k"] == []
    assert clusters.contents() == [{b"k-": {FLOOR: 500}}] * 3


async def test_expired_events_are_neither_read_nor_repaired(clusters):
    now = time.time()
    async with Farm.connect(str(clusters), init=True, read_strategy="SendAllReadAll") as farm:
        pool, cells = farm._coordinator.pool, farm._coordinator.metrics.cells
        await farm.insert([(key, now, "new") for key in ("k", "kept")] + [("kept", 1, "1")])
        clusters.instances[0].client.zadd("k+", {str(n): n for n in range(2_000)})
        policies = Policies([Policy(b"k", max_age_s=3600), Policy(b"kept", max_size=9)])
        await amend.set_policies(pool, pool.topology, policies)
        assert await read_all_ways(farm) == [b"new"]
        assert await read_all_ways(farm, b"kept") == [b"new", b"1"]
        assert len((await farm.feed(["k", "kept"])).events) == 3
        assert cells[names.SELECT_REPAIR_NEEDED] == 0
        farm._coordinator._repairs.request([(b"k", b"1")])  # as if it expired while it was queued
        await farm.drain()
        assert cells[names.REPAIR_WRITES] == 0


async def test_a_full_key_is_repaired_when_only_its_tail_is_read(clusters):
    behind = clusters.instances[0]
    async with Farm.connect(str(clusters), init=True, read_strategy="SendAllReadAll", max_size=100) as farm:
        await farm.insert([("k", n, str(n)) for n in range(100)])
        await farm.drain()
        await write_without(farm, [behind], [Event(b"k", n, b"%d" % n) for n in range(100, 120)], False)
        await farm.feed("k", after=Cursor(-1), limit=5)
        await farm.drain()
        assert clusters.contents() == [{b"k+": {b"%d" % n: n for n in range(20, 120)}}] * 3
