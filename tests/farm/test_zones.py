"""Reads that stay in a zone."""

import pytest

from roshi import Event, Farm
from roshi.farm import FarmSettings
from roshi.pool.connections.address import parse_farm
from roshi.pool.settings import PoolSettings
from tests.harness.partial import write_without

EVENT = Event(b"k", 1, b"m")
READS = 40


def zoned(clusters):
    return ";".join(f"{i.address}?zone={zone}" for i, zone in zip(clusters.instances, "abc", strict=True))


def connect(clusters, strategy):
    settings = FarmSettings(
        read_strategy=strategy,
        threshold_keys_per_s=0,
        threshold_latency_s=600,
        repair_strategy="NoRepairs",
        zone="b",
    )
    return Farm(PoolSettings(parse_farm(zoned(clusters))), settings, init=True)


async def reads(farm):
    return {tuple((await farm.select("k")).records[b"k"]) for _ in range(READS)}


@pytest.mark.parametrize(
    ("strategy", "elsewhere"),
    [("SendOneReadOne", 0), ("SendVarReadFirstLinger", 0), ("SendQuorumReadQuorum", READS)],
)
async def test_every_read_asks_the_zone_and_survives_its_loss(lab, strategy, elsewhere):
    clusters = lab.clusters(1, 1, 1)
    async with connect(clusters, strategy) as farm:
        await farm.insert([EVENT])
        await farm._coordinator.drain()
        links = [farm._coordinator.pool.node(instance.address).requests for instance in clusters.instances]
        before = [sum(link.latencies.cells[:-1]) for link in links]
        assert await reads(farm) == {(EVENT,)}
        a, b, c = (sum(link.latencies.cells[:-1]) - calls for link, calls in zip(links, before, strict=True))
        assert (b, a + c, bool(a and c)) == (READS, elsewhere, bool(elsewhere))
        clusters[1][0].kill()
        assert await reads(farm) == {(EVENT,)}


async def test_a_quorum_read_sees_a_write_that_the_zone_missed(lab):
    clusters = lab.clusters(1, 1, 1)
    async with connect(clusters, "SendQuorumReadQuorum") as farm:
        await write_without(farm, clusters[1], [EVENT], deleted=False)
        assert await reads(farm) == {(EVENT,)}


def test_a_zone_that_no_instance_is_in_gets_a_warning(lab):
    farm = zoned(lab.clusters(1, 1, 1))
    assert "no instance is in" not in lab.server(farm, "--zone", "b").log
    assert "no instance is in the zone 'd'" in lab.server(farm, "--zone", "d").log
