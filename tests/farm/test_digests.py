"""Digests: checksums to find differences, exact ones before a delete, and dumps for a rebuild."""

import shutil

import pytest

from roshi import Farm, UnavailableError
from roshi.backup.export import Scope, export
from roshi.cluster import keyspace
from roshi.farm.repair.replicas import Replicas
from roshi.farm.repair.sync import synchronise
from roshi.farm.repair.versions import Digests
from roshi.reshard import copier
from roshi.scanning.pace import Pace
from roshi.scanning.progress import Progress
from roshi.walker.walk import walk
from tests.harness.exports import exported
from tests.harness.instances import Clusters, valkey_binary

CHECKSUM_BYTES = 11


def members(count):
    return {b"member %d" % n: n for n in range(count)}


async def digests_of(farm, key, **options):
    digests = await Digests.take(Replicas(farm._coordinator.routes.current().route(key)), [key], **options)
    return [summary.live[0] for summary in digests.found.values()]


@pytest.mark.parametrize("size", [3, 1_000], ids=["whole", "hashed"])
async def test_only_a_key_that_may_lose_entries_pays_for_an_exact_digest(lab, size):
    clusters = lab.clusters(1, 1)
    async with Farm.connect(str(clusters), init=True, max_size=size) as farm:
        for instance in clusters.instances:
            instance.client.zadd("full+", members(size))
            instance.client.zadd("over+", members(size + 1))
        assert list(map(len, await digests_of(farm, b"full"))) == [CHECKSUM_BYTES] * 2
        for a, b in await digests_of(farm, b"full", exact=True), await digests_of(farm, b"over"):
            assert a == b
            assert len(a) > 20


async def test_a_reshard_takes_exact_digests_before_it_deletes(lab, monkeypatch):
    old, new = lab.clusters(2).instances
    seen, judge = [], copier.sets_lacking
    monkeypatch.setattr(copier, "sets_lacking", lambda own, other: seen.append(own) or judge(own, other))
    async with Farm.connect(f"{old.address},{new.address}", init=True) as farm:
        old.client.zadd("k+", members(3))
        pool, route = farm._coordinator.pool, farm._coordinator.routes.current().route(b"k")
        await copier.hand_over(route, pool.node(old.address), [pool.node(new.address)], [b"k"])
    assert seen == [(old.client.dump("k+")[:-10], b"")]
    assert new.sets() == old.sets()


@pytest.mark.skipif(not shutil.which("redis-server"), reason="needs a redis-server beside Valkey")
async def test_equal_sets_are_not_read_because_their_servers_differ(lab):
    clusters = Clusters([lab.instance(binary=binary)] for binary in ("redis-server", valkey_binary()))
    async with Farm.connect(str(clusters), init=True) as farm:
        for instance in clusters.instances:
            instance.client.zadd("k+", members(5))
        assert len({instance.client.dump("k+") for instance in clusters.instances}) == 2
        assert not (await synchronise(farm._coordinator.routes, [b"k"])).divergent
    assert [instance.calls("zrange") for instance in clusters.instances] == [0, 0]


async def test_a_set_that_outgrows_its_encoding_after_its_digest_is_read_whole(lab, monkeypatch):
    clusters = lab.clusters(1, 1)
    a, b = clusters.instances
    read = keyspace.pieces

    async def grow_first(*arguments):
        a.client.zadd("k+", members(700))
        return await read(*arguments)

    monkeypatch.setattr(keyspace, "pieces", grow_first)
    async with Farm.connect(str(clusters), init=True) as farm:
        a.client.zadd("k+", members(5))
        b.client.zadd("k+", members(4))
        await synchronise(farm._coordinator.routes, [b"k"])
    assert clusters.contents() == [{b"k+": members(700)}] * 2


@pytest.mark.parametrize("member_bytes", [10, 9_000], ids=["one reply", "several"])
async def test_a_rebuild_copies_sets_whole(lab, member_bytes):
    clusters = lab.clusters(1, 1, options=("--rdbcompression", "no"))
    a, b = clusters.instances
    async with Farm.connect(str(clusters), init=True, write_quorum=1) as farm:  # so the copies are no news
        routes, keys = farm._coordinator.routes, [b"k%d" % n for n in range(200)]
        await farm.insert([(key, 2, key.ljust(member_bytes)) for key in keys])
        await farm.delete([(key, 1, b"gone") for key in keys[::2]])
        await farm.drain()
        expected = a.sets()
        b.client.delete(*(name for name in expected if name[:-1] != keys[100]))
        await synchronise(routes, keys)
        assert (b.sets(), b.calls("restore")) == (expected, len(expected) - 2)
        assert (await walk(farm._coordinator, Pace(), Progress())).divergent == 0


async def test_dumps_have_their_checksum_where_snapshots_have_none(lab):
    clusters = lab.clusters(1, 1, options=("--rdbchecksum", "no"))
    async with Farm.connect(str(clusters), init=True) as farm:
        for score, instance in enumerate(clusters.instances):
            instance.client.zadd("k+", {"m": score})
        assert (await synchronise(farm._coordinator.routes, [b"k"])).divergent == {b"k"}


@pytest.mark.parametrize("allow_degraded", [True, False])
async def test_an_export_loses_its_last_replica_after_the_digests(lab, allow_degraded):
    instance = lab.instance()
    async with Farm.connect(instance.address, init=True) as farm:
        await farm.insert([("k", 1, "m")])
        scope = Scope(keys=(b"k",), allow_degraded=allow_degraded)

        async def kill(*_):  # the sink is first called with the floors, before any set is read
            instance.kill()

        job = export(farm._coordinator.routes, Pace(), Progress(), kill, scope)
        if allow_degraded:
            assert not (await job).whole
        else:
            with pytest.raises(UnavailableError):
                await job


async def test_an_export_that_forgets_its_winners_repeats_some_and_misses_none(lab, monkeypatch):
    monkeypatch.setattr("roshi.backup.export.MAX_REMEMBERED_WINNERS", 100)
    clusters = lab.clusters(1, 1)
    async with Farm.connect(str(clusters), init=True) as farm:
        for score, instance in enumerate(clusters.instances):
            instance.client.zadd("k+", {b"%d" % n: score for n in range(1_200)})
        rows = await exported(farm._coordinator)
    assert set(rows) == {(b"k", 1, b"%d" % n, False) for n in range(1_200)}
    assert len(rows) == 2 * 1_200 - 100
