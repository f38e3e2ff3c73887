"""Read repair, and healing from hints."""

import pytest

from roshi import Event, Farm, QuorumError
from roshi import metrics as names
from roshi.farm import hints, repair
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
        str(clusters), read_strategy="SendAllReadAll", repair_strategy="NoRepairs"
    ) as farm:
        await farm.insert([("k", 0, "survivor")])
        stale.client.zadd("k+", {str(n): n for n in range(1, 3000)})
        for instance in others:
            instance.client.zadd("k-", {str(n): n for n in range(1, 3000)})
        assert (await farm.select("k", limit=2)).records == {b"k": [Event(b"k", 0, b"survivor")]}
    assert stale.client.zcard("k+") == 3000


async def test_agreement_costs_no_lookup(clusters):
    async with Farm.connect(str(clusters)) as farm:
        await farm.insert([("k", 1.5, "m")])
        await farm.drain()
        await farm.select("k")
        await farm.feed("k")
    assert [instance.calls("zmscore") for instance in clusters.instances] == [0, 0, 0]


async def test_a_repair_larger_than_the_rate_is_done_in_parts(clusters):
    async with Farm.connect(str(clusters), read_strategy="SendAllReadAll", repair_rate=200) as farm:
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
        str(clusters), read_strategy="SendAllReadAll", repair_strategy="AllRepairs"
    ) as farm:
        clusters.instances[0].client.zadd("k+", {str(n): n for n in range(100)})
        assert len((await farm.select("k", limit=100)).records[b"k"]) == 100
    assert (
        clusters.instances[1].client.zcard("k+"),
        farm._coordinator.metrics.cells[names.REPAIR_DISCARDED],
    ) == (30, 70)


async def test_missed_writes_are_healed_unread_up_to_the_bound(lab, monkeypatch):
    monkeypatch.setattr(hints, "MAX_KEYS_PER_INSTANCE", 150)
    clusters = lab.clusters(1, 1, 1, options=("--appendonly", "yes"))
    away = clusters.instances[0]
    async with Farm.connect(str(clusters)) as farm:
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
    async with Farm.connect(str(clusters)) as farm:
        for instance in clusters.instances:
            instance.client.set(f"k7{suffix}", "not ours")
        clusters.instances[0].client.set("k3+", "not ours, on one replica")
        with pytest.raises(QuorumError, match=r"key 'k7'.*WRONGTYPE"):
            await farm.insert([(key, 1, "m") for key in keys])
        await farm.drain()
        records = (found := await farm.select(keys)).records
        assert (found.degraded, found.unavailable) == (False, [b"k7"] if suffix == "+" else [])
        assert [key for key in records if records[key]] == [key for key in keys if key != b"k7"]
        assert len((await farm.feed(keys, limit=99)).events) == 39
    assert [len(sets) for sets in clusters.contents()] == [38, 39, 39]
    assert clusters.instances[0].client.get(f"k7{suffix}") == b"not ours"
