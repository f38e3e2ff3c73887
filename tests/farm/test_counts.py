"""Counts and lookups: what they give when replicas differ, and what they cost when replicas agree."""

import shutil
from collections import Counter

import pytest

from roshi import Event, Farm
from roshi.events import Cursor, Window
from tests.harness import history
from tests.harness.instances import Clusters
from tests.harness.partial import write_without
from tests.harness.waiting import eventually

ALL = Window()


@pytest.fixture(scope="module")
def servers(module_lab):
    """Where the system has a Redis, it serves beside Valkey. One has no MEMORY command."""
    return Clusters(
        [
            [module_lab.instance()],
            [module_lab.instance(binary=shutil.which("redis-server"))],
            [module_lab.instance("--rename-command", "MEMORY", "")],
        ]
    )


@pytest.fixture
def clusters(servers):
    for instance in servers.instances:
        instance.client.flushall()
    return servers


def connect(clusters, strategy="SendAllReadAll", **options):
    return Farm.connect(str(clusters), init=True, read_strategy=strategy, max_size=100_000, **options)


def fill(instances, entries, name="k+"):
    for instance in instances:
        instance.client.zadd(name, entries)


def bytes_sent(clusters):
    return sum(instance.client.info("stats")["total_net_output_bytes"] for instance in clusters.instances)


async def count(farm, window=ALL, limit=None):
    found, degraded, unavailable = await farm._coordinator.reader.count([b"k"], window, limit)
    assert (degraded, unavailable) == (False, [])
    return found[b"k"]


@pytest.mark.parametrize(("size", "member_bytes"), [(100, 1_000), (25_000, 16), (100, 60_000)])
async def test_no_row_leaves_replicas_that_agree(clusters, size, member_bytes):
    async with connect(clusters) as farm:
        fill(clusters.instances, {str(n).zfill(member_bytes): n + 0.1 for n in range(size)})
        before = bytes_sent(clusters)
        assert await count(farm) == size
        assert await count(farm, ALL.between(10.1, size - 10)) == size - 20
        assert await count(farm, limit=99) == 99
        await farm.drain()
        assert bytes_sent(clusters) - before < 20_000  # most of which is the replies to INFO


async def test_a_large_key_is_counted_by_the_checksums_of_a_quorum(lab):
    clusters = lab.clusters(1, 1, 1)
    async with connect(clusters, "SendAllReadQuorum", threshold_latency_s=600, timeout_s=600) as farm:
        fill(clusters.instances, {str(n): n for n in range(10_000)})
        assert await count(farm) == 10_000
        await farm.drain()
        assert sorted(instance.calls("dump") for instance in clusters.instances) == [0, 1, 1]
        assert not any(instance.calls("zrange") for instance in clusters.instances)
        slow, *others = clusters.instances
        for number, instance in enumerate(others):
            fill([instance], {f"only on {number}": 1})
        slow.freeze()
        try:
            assert [await count(farm) for _ in range(5)] == [10_002] * 5
        finally:
            slow.thaw()


async def test_a_large_key_that_one_replica_lacks_is_counted_by_the_others(lab):
    clusters = lab.clusters(1, 1, 1)
    # Past the threshold, a quorum that differs is taken, and its rows are compared.
    async with connect(clusters, "SendAllReadQuorum", threshold_latency_s=10) as farm:
        fill(clusters.instances[1:], {str(n): n for n in range(10_000)})
        assert [await count(farm) for _ in range(10)] == [10_000] * 10
    assert sum(instance.calls("zmscore") for instance in clusters.instances) < 20  # 1,200 row by row


@pytest.mark.parametrize("size", [10, 12_000])
@pytest.mark.parametrize("tied", [False, True])
async def test_equal_counts_are_not_trusted(clusters, size, tied):
    first, second, third = clusters.instances
    async with connect(clusters) as farm:
        fill(clusters.instances, {f"{n:05}": 5 if tied else n for n in range(size)})
        for number, instance in enumerate(clusters.instances):
            fill([instance], {f"00005-only on {number}": 5})
        fill([first, second], {"00001": size}, "k-")
        fill([first, second], {"00002-missed": 5})
        first.client.zrem("k+", "00001")
        second.client.zrem("k+", "00001")
        assert len({instance.client.zcard("k+") for instance in clusters.instances}) == 1
        before = bytes_sent(clusters)
        assert await count(farm) == size + 3
        assert bytes_sent(clusters) - before < 100_000  # a whole read takes 750,000
        assert await count(farm, limit=size + 2) == size + 2
        assert await count(farm, Window(after=Cursor(5, b"00005-"))) == size - 3
        await farm.drain()
        assert first.sets() == second.sets() == third.sets()


@pytest.mark.parametrize("read", ["count", "lookup"])
async def test_a_replica_that_replies_late_is_repaired(clusters, read):
    late, *others = clusters.instances
    async with connect(clusters, "SendAllReadQuorum", timeout_s=60) as farm:
        fill(others, {"m": 1})
        late.freeze()
        try:
            if read == "count":
                assert await count(farm) == 1
            else:
                assert await farm._coordinator.reader.lookup([(b"k", b"m")]) == ([1], False, [])
        finally:
            late.thaw()
        await eventually(lambda: late.sets() == {b"k+": {b"m": 1}})


async def test_an_unavailable_key_is_named(clusters):
    async with connect(clusters) as farm:
        reader = farm._coordinator.reader
        fill(clusters.instances, {"m": 1})
        for instance in clusters.instances:
            instance.client.set("bad+", "not ours")
        assert await reader.count([b"bad", b"k", b"none"], ALL, None) == (
            {b"k": 1, b"none": 0},
            False,
            [b"bad"],
        )
        pairs = [(b"bad", b"m"), (b"k", b"m"), (b"k", b"x"), (b"k", b"m")]
        assert await reader.lookup(pairs) == ([None, 1, None, 1], False, [b"bad"])


async def test_nothing_to_read(clusters):
    async with connect(clusters) as farm:
        reader = farm._coordinator.reader
        assert await reader.count([], ALL, None) == ({}, False, [])
        assert await reader.lookup([]) == await reader.feed([], ALL, 0, 5) == ([], False, [])
        fill(clusters.instances, {"m": 1})
        assert (await count(farm, limit=0), await count(farm, limit=10**30)) == (0, 1)


@history.needs_history
async def test_the_history_of_redis(clusters):
    """Each replica misses a third of it."""
    events, tree = history.events(), history.tree()
    async with connect(clusters, "SendAllReadQuorum", repair_strategy="NoRepairs") as farm:
        for third, absent in enumerate(clusters):
            for op in ("insert", "delete"):
                rows = (e for e in events[third::3] if e["op"] == op)
                part = [Event(e["key"].encode(), float(e["score"]), e["member"].encode()) for e in rows]
                await write_without(farm, absent, part, op == "delete")
        reader = farm._coordinator.reader
        pairs = sorted({(e["key"], e["member"]) for e in events})
        scores, _, _ = await reader.lookup([(key.encode(), member.encode()) for key, member in pairs])
        assert [pair for pair, score in zip(pairs, scores, strict=True) if score is not None] == tree
        counts, _, _ = await reader.count(list({key.encode() for key, _ in pairs}), ALL, None)
        assert {key.decode(): n for key, n in counts.items() if n} == Counter(key for key, _ in tree)
