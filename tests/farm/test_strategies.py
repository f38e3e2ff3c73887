"""Each read strategy with a slow, a dead and a stale replica."""

import asyncio
import itertools
from math import inf

import pytest

from roshi import Event, Farm, Selection
from roshi import metrics as names
from roshi.events import Window
from roshi.farm import FarmSettings
from roshi.farm.settings import READ_STRATEGIES, Quorum
from roshi.pool.connections.address import parse_farm
from roshi.pool.connections.settings import ConnectionSettings
from roshi.pool.settings import PoolSettings
from roshi.pool.topology.record import LayoutChange
from roshi.reshard.publisher import Publisher
from tests.harness.faults import KINDS
from tests.harness.partial import write_without
from tests.harness.waiting import eventually

EVENT = Event(b"k", 1, b"m")
#: Long enough that a read which waited for a frozen replica would fail its test.
NEVER_S = 600


@pytest.fixture
def clusters(lab):
    return lab.clusters(1, 1, 1)


def connect(clusters, strategy, **more):
    pool = PoolSettings(parse_farm(str(clusters)), connection=ConnectionSettings(NEVER_S))
    return Farm(pool, FarmSettings(read_strategy=strategy, **more), init=True)


async def reads(farm, count=30):
    return {tuple((await farm.select("k")).records[b"k"]) for _ in range(count)}


@pytest.mark.parametrize(
    ("strategy", "rate"),
    [
        ("SendAllReadQuorum", 0),
        ("SendQuorumReadQuorum", 0),
        ("SendAllReadFirstLinger", 0),
        ("SendVarReadFirstLinger", 0),
        ("SendVarReadFirstLinger", 1e6),
    ],
)
async def test_a_slow_replica_is_not_waited_for(clusters, strategy, rate):
    async with connect(clusters, strategy, threshold_keys_per_s=rate, threshold_latency_s=0.01) as farm:
        clusters.instances[0].freeze()
        await farm.insert([EVENT])
        assert await reads(farm) == {(EVENT,)}
        clusters.instances[0].thaw()
        if strategy.startswith("SendVar"):
            cells = farm._coordinator.metrics.cells
            assert (cells[names.SELECT_GRANTED], cells[names.SELECT_PROMOTIONS] > 0) == (
                (30, False) if rate else (0, True)
            )
    assert clusters.contents() == [{b"k+": {b"m": 1}}] * 3


@pytest.mark.parametrize(("strategy", "all_wait"), [("SendAllReadAll", True), ("SendOneReadOne", False)])
async def test_a_slow_replica_is_waited_for(clusters, strategy, all_wait, monkeypatch):
    async with connect(clusters, strategy) as farm:
        await farm.insert([EVENT])
        await farm.drain()
        clusters.instances[0].freeze()
        # With limits of their own, the reads share no batch.
        pending = [asyncio.ensure_future(farm.select("k", limit=1 + n)) for n in range(60)]
        slow, *others = (farm._coordinator.pool.node(instance.address) for instance in clusters.instances)
        await eventually(lambda: slow.owed and not any(node.owed for node in others))
        await farm._coordinator.pool.node(others[0].address).requests.command("PING")
        assert sum(not read.done() for read in pending) == slow.owed
        assert (slow.owed == 60) == all_wait
        clusters.instances[0].thaw()
        assert await asyncio.gather(*pending) == [Selection({b"k": [EVENT]}, False, [])] * 60


@pytest.mark.parametrize("strategy", READ_STRATEGIES)
async def test_dead_replicas(clusters, strategy):
    async with connect(clusters, strategy, threshold_keys_per_s=0) as farm:
        await farm.insert([EVENT])
        await farm.drain()
        for dead, instance in enumerate(clusters.instances[:2], 1):
            instance.kill()
            degraded = dead == 2 and strategy.endswith(("ReadQuorum", "ReadAll"))
            for _ in range(10):
                assert await farm.select("k") == Selection({b"k": [EVENT]}, degraded, [])


@pytest.mark.parametrize("strategy", READ_STRATEGIES)
async def test_a_stale_replica(clusters, strategy):
    async with connect(clusters, strategy) as farm:
        stale, *others = clusters.instances
        stale.client.zadd("k+", {"m": 1})
        for instance in others:
            instance.client.zadd("k-", {"m": 2})
        answers = await reads(farm, 60)
        if strategy == "SendOneReadOne":
            await farm.drain()
            assert answers == {(), (EVENT,)}
            assert stale.sets() == {b"k+": {b"m": 1}}
        else:
            assert answers <= ({(), (EVENT,)} if "First" in strategy else {()})
            await eventually(lambda: clusters.contents() == [{b"k-": {b"m": 2}}] * 3)


@pytest.mark.parametrize(
    ("text", "clusters", "writes", "reads"),
    [
        ("51%", 1, 1, 1),
        ("51%", 2, 2, 1),
        ("51%", 3, 2, 2),
        ("51%", 4, 3, 2),
        ("10%", 10, 1, 10),
        ("2", 5, 2, 4),
    ],
)
def test_quorums(text, clusters, writes, reads):
    assert (Quorum(text).writes(clusters), Quorum(text).reads(clusters)) == (writes, reads)


def lose_state(monkeypatch, farm, instance, replies=inf):
    """An instance's next replies come as those of one that has lost state do: with the tag 0."""
    link = farm._coordinator.pool.node(instance.address).requests
    submit, sent = link.submit, itertools.count()
    monkeypatch.setattr(
        link, "submit", lambda job, fence, sink, tag: submit(job, fence, sink, tag * (next(sent) >= replies))
    )


@pytest.mark.parametrize("strategy", READ_STRATEGIES)
@pytest.mark.parametrize("rate", [0, 1e6])
async def test_replicas_that_lost_state_make_no_quorum(clusters, strategy, rate, monkeypatch):
    more = {"threshold_keys_per_s": rate, "threshold_latency_s": NEVER_S, "repair_strategy": "NoRepairs"}
    async with connect(clusters, strategy, **more) as farm:
        monkeypatch.setattr(farm._coordinator.pool, "refresh", None)  # a survey would fail the read
        clusters.instances[2].client.zadd("k+", {"m": 1})
        for lost, instance in enumerate(clusters.instances, 1):
            lose_state(monkeypatch, farm, instance)
            needed = 2 if strategy.endswith(("ReadQuorum", "ReadAll")) else 1
            if lost == 1:
                clusters.instances[1].client.zadd("k+", {"m": 1})
            elif lost == 2:
                instance.client.delete("k+")
            for _ in range(10):
                assert await farm.select("k") == Selection({b"k": [EVENT]}, 3 - lost < needed, [])


@pytest.mark.parametrize("strategy", READ_STRATEGIES)
@pytest.mark.parametrize(("replies", "degraded"), [(2, False), (3, True)])
async def test_a_read_that_met_lost_state_is_retried_once(lab, strategy, replies, degraded, monkeypatch):
    """The first reply goes to the attempt, and the second and third to the general path."""
    clusters = lab.clusters(1)
    async with connect(clusters, strategy) as farm:
        await farm.insert([EVENT])
        lose_state(monkeypatch, farm, clusters.instances[0], replies)
        assert await farm.select("k") == Selection({b"k": [EVENT]}, degraded, [])


@pytest.mark.parametrize(("sizes", "asked"), [((1,), 1), ((1, 1), 1), ((1, 1, 1), 2), ((1,) * 5, 3)])
async def test_only_a_quorum_is_asked_and_the_replicas_take_turns(lab, sizes, asked):
    clusters = lab.clusters(*sizes)
    async with connect(clusters, "SendQuorumReadQuorum", threshold_latency_s=NEVER_S) as farm:
        await farm.insert([EVENT])
        await farm.drain()
        assert await reads(farm, 30) == {(EVENT,)}
        assert farm._coordinator.metrics.cells[names.SELECT_SEND_TO] == 30 * asked
    assert {instance.calls("zrevrange") for instance in clusters.instances} == {30 * asked // len(sizes)}


async def test_the_clusters_asked_are_counted_rightly_while_one_is_dead(clusters):
    async with connect(clusters, "SendQuorumReadQuorum", threshold_latency_s=NEVER_S) as farm:
        pool, dead = farm._coordinator.pool, clusters.instances[0].address
        at = pool.topology
        await Publisher(pool, at).publish(at.next(at.layout, LayoutChange(at.layout, dead=(dead,))))
        await reads(farm, 30)
        assert [instance.calls("zrevrange") for instance in clusters.instances] == [0, 30, 30]
        assert farm._coordinator.metrics.cells[names.SELECT_SEND_TO] == 60


@pytest.mark.parametrize("fault", KINDS)
async def test_a_read_quorum_is_found_past_a_fault(lab, fault):
    """The faulty replica has the delete, and of the other two only one has."""
    faulty, stale, fresh = (lab.instance("--appendonly", "yes") for _ in range(3))
    proxy = lab.proxy(faulty)
    spec = f"{proxy.address};{stale.address};{fresh.address}"
    options = {"threshold_latency_s": 0.01, "timeout_s": NEVER_S, "repair_strategy": "NoRepairs"}
    async with Farm.connect(spec, init=True, read_strategy="SendQuorumReadQuorum", **options) as farm:
        await farm.insert([EVENT, ("k", 1, "gone")])
        await farm.drain()
        await write_without(farm, [stale], [Event(b"k", 2, b"gone")], deleted=True)
        with KINDS[fault].inject(faulty, proxy):
            for _ in range(6):
                assert await farm.select("k") == Selection({b"k": [EVENT]}, False, [])
                assert await farm._coordinator.reader.count([b"k"], Window(), None) == ({b"k": 1}, False, [])


async def test_a_costly_read_whose_quorum_differs_does_not_wait_for_a_replica_that_has_just_frozen(
    lab, monkeypatch
):
    monkeypatch.setattr("random.shuffle", lambda _: None)  # so that the third replica is the spare one
    clusters = lab.clusters(1, 1, 1)
    first, _, third = clusters.instances
    async with Farm.connect(str(clusters), init=True, timeout_s=60) as farm:
        await farm.insert([("inbox", 1, "like/ana"), ("inbox", 2, "like/bo")])
        await farm.drain()
        first.client.zrem("inbox+", "like/bo")
        third.freeze()
        try:
            found = await asyncio.wait_for(farm.groups("inbox", parts="verb/actor", group_by="verb"), 10)
        finally:
            third.thaw()
    assert ([group.count for group in found.groups], found.degraded) == ([2], False)
