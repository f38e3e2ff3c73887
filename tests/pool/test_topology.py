"""The stored record, and how a pool finds, founds and restores it."""

import asyncio
import json
from dataclasses import replace

import pytest

from roshi import ConfigError, Farm, UnavailableError
from roshi.pool.connections.address import parse_farm
from roshi.pool.journal.limits import JournalLimits
from roshi.pool.placement.instances import Instance
from roshi.pool.placement.layout import ClusterLayout, Layout
from roshi.pool.placement.slices import SliceMap
from roshi.pool.settings import PoolSettings
from roshi.pool.topology import codec
from roshi.pool.topology.policies import Policies, Policy
from roshi.pool.topology.record import LayoutChange, Step, Topology
from tests.harness.ports import free_port
from tests.harness.waiting import eventually

FORMAT_1 = (
    b'{"format":1,"farm":"f","epoch":2,"layout":{"sharding":"modulo","hash":"fnv","max_size":5,"pinned":{},'
    b'"clusters":[{"id":1,"instances":[{"name":"a","address":"a:1","weight":1.0,"zone":null,"user":null}],'
    b'"slices":null,"pins":{}}]},"change":{"target":{"sharding":"slicing","hash":null,"max_size":5,'
    b'"pinned":{"00000000000000ff":"hot"},"clusters":[{"id":1,"instances":[{"name":"b","address":"b:1",'
    b'"weight":2.0,"zone":"z","user":"u"}],"slices":[["0000000000000000","b"]],'
    b'"pins":{"00000000000000ff":["b"]}}]},"step":"copy","dead":["a:1"]}}'
)


OLD = Layout("modulo", "fnv", 5, (ClusterLayout(1, (Instance("a", "a:1"),), None),))
CLUSTER = ClusterLayout(1, (Instance("b", "b:1", 2.0, "z", "u"),), SliceMap((0,), ("b",)), {255: ("b",)})
CHANGE = LayoutChange(Layout("slicing", None, 5, (CLUSTER,), {255: "hot"}), Step.COPY, ("a:1",), Step.COPY)


def test_a_record_of_format_1_is_read():
    assert codec.decode(FORMAT_1) == Topology("f", 2, OLD, CHANGE, format=1)


@pytest.mark.parametrize(
    ("step", "reached"), [("prepare", "copy"), ("copy", "copy"), ("switch", "finish"), ("finish", "finish")]
)
def test_a_reshard_that_does_not_say_how_far_it_came_may_have_stepped_back(step, reached):
    assert codec.decode(FORMAT_1.replace(b"copy", step.encode())).change.reached == reached


def test_the_current_format_never_changes():
    change = replace(CHANGE, former={"c:1": "b"}, aborting=True)
    policies = Policies([Policy(b"\xff:", 7, 60.0, None, "ms")])
    topology = Topology("f", 2, OLD, change, policies, JournalLimits(), limits_epoch=1)
    expected = json.loads(FORMAT_1) | {
        "format": 3,
        "policies": [{"prefix": "ff3a", "max_size": 7, "max_age_s": 60, "max_ahead_s": None, "unit": "ms"}],
        "journal": {"max_age_s": 3600, "max_bytes": 2**25},
        "limits_epoch": 1,
    }
    expected["change"] |= {"reached": "copy", "former": {"c:1": "b"}, "aborting": True}

    assert json.loads(codec.encode(topology)).items() >= expected.items()
    assert codec.decode(json.dumps(expected).encode()) == topology


@pytest.mark.parametrize(
    ("record", "cause"),
    [
        (b'{"format": 4}', "has format 4"),
        (FORMAT_1[:-9], "is damaged"),
        (b"", "is damaged"),
        (FORMAT_1.replace(b'"max_size":5', b'"max_size":"5"'), r"is damaged.*layout\.max_size"),
        (FORMAT_1.replace(b"00ff", b"00zz"), "is damaged"),
    ],
)
def test_an_unknown_record_is_refused(record, cause):
    with pytest.raises(ConfigError, match=cause):
        codec.decode(record)


def stored(instance):
    return json.loads(instance.client.hget("roshi:topology", "record") or "null")


async def test_servers_that_start_together_agree(lab):
    clusters = lab.clusters(2, 2)

    async def start(**options):
        async with Farm.connect(str(clusters), init=True, **options) as farm:
            await farm.insert([("k", 1, "m")])
            return farm._coordinator.pool.topology

    topologies = await asyncio.gather(start(), start(max_size=7), start(sharding="ring"))
    assert topologies[0] == topologies[1] == topologies[2]
    assert all(stored(instance) == json.loads(codec.encode(topologies[0])) for instance in clusters.instances)
    assert not any(instance.client.hexists("roshi:topology", "emptied") for instance in clusters.instances)


async def test_the_stored_topology_wins_and_one_instance_finds_it(lab, caplog):
    clusters = lab.clusters(2, 1)
    async with Farm.connect(str(clusters), init=True, max_size=50) as farm:
        await farm.insert([(f"k{n}", score, str(score)) for n in range(10) for score in range(3)])
    async with Farm.connect(
        clusters[0][1].address, init=True, max_size=1, sharding="modulo", write_quorum=2
    ) as farm:
        await farm.insert([(f"k{n}", 3, "3") for n in range(10)])
        assert len((await farm.feed([f"k{n}" for n in range(10)], limit=99)).events) == 40
    assert "max_size 1 (stored: 50)" in caplog.text
    assert "roshi reshard" in caplog.text


def test_settings_that_list_one_member_do_not_differ_and_others_are_told_the_weights():
    stored = PoolSettings(parse_farm("a:1,b:1?weight=2;c:1")).layout()
    assert PoolSettings(parse_farm("b:1")).differences(stored) == []
    for farm in ("a:1,b:1;c:1", "z:1"):
        assert PoolSettings(parse_farm(farm)).differences(stored) == [
            "the instances or their weights (stored: a:1,b:1?weight=2;c:1)"
        ]


async def test_it_is_put_back_on_an_instance_that_restarts_empty(lab, caplog):
    clusters = lab.clusters(1, 1, 1)
    victim = clusters.instances[0]
    async with Farm.connect(str(clusters), init=True):
        before = stored(victim)
        victim.restart()
        await eventually(lambda: "has lost state" in caplog.text)
        assert stored(victim) == before


async def test_events_without_a_topology_are_not_guessed_at(lab):
    clusters = lab.clusters(2)
    clusters[0][1].client.zadd("k-", {"m": 1})
    with pytest.raises(ConfigError, match="--sharding modulo"):
        await Farm.connect(str(clusters), init=True).__aenter__()
    async with Farm.connect(str(clusters), init=True, sharding="modulo") as farm:
        await farm.insert([("other", 1, "m")])
    assert [stored(instance) for instance in clusters.instances] == [None, None]


async def test_a_few_empty_instances_do_not_found_a_farm(lab):
    clusters = lab.clusters(1, 1, 1)
    clusters.instances[0].kill()
    clusters.instances[1].kill()
    with pytest.raises(UnavailableError, match="connection refused"):
        await Farm.connect(str(clusters), init=True).__aenter__()
    assert stored(clusters.instances[2]) is None


async def test_an_instance_that_takes_no_writes_does_not_stop_the_founding(lab):
    clusters = lab.clusters(1, 1, 1)
    min(clusters.instances, key=lambda instance: instance.address).client.replicaof("127.0.0.1", free_port())
    async with Farm.connect(str(clusters), init=True) as farm:
        assert await farm.insert([("k", 1, "m")]) == 1


async def test_a_wrong_quorum_stores_nothing(lab):
    clusters = lab.clusters(1)
    with pytest.raises(ConfigError, match="between 1 and 1 clusters"):
        await Farm.connect(str(clusters), init=True, write_quorum=2).__aenter__()
    assert clusters.instances[0].client.dbsize() == 0


async def test_instances_of_two_farms_are_refused(lab):
    clusters = lab.clusters(1, 1)
    for instance in clusters.instances:
        async with Farm.connect(instance.address, init=True):
            pass
    with pytest.raises(ConfigError, match="belong to different farms"):
        await Farm.connect(str(clusters), init=True).__aenter__()
