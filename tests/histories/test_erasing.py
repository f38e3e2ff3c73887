"""Clears and policies, seen by servers that have not yet heard of them, and carried through reshards."""

import time

import pytest

from roshi.events import FLOOR, Event, Window
from roshi.pool.topology import probes
from roshi.pool.topology.policies import Policies, Policy
from roshi.reshard import amend
from tests.harness import exports
from tests.harness.instances import Clusters


async def select(reader, keys):
    return sum(map(len, (await reader.select(keys, Window(), 0, 10))[0].values()))


async def feed(reader, keys):
    return len((await reader.feed(keys, Window(), 0, 100))[0])


async def count(reader, keys):
    return sum((await reader.count(keys, Window(), None))[0].values())


async def lookup(reader, keys):
    scores, _, _ = await reader.lookup([(key, member) for key in keys for member in (b"old", b"new")])
    return len(scores) - scores.count(None)


READS = [select, feed, count, lookup]
KEYS = [b"user%d" % n for n in range(8)]


async def exported(process):
    return {row[:3] for row in await exports.exported(process.coordinator)}


async def set_policies(rig, farm, *policies):
    async with rig.process(farm) as operator:
        pool = operator.coordinator.pool
        await amend.set_policies(pool, pool.topology, Policies(policies))


@pytest.mark.parametrize("read", READS)
async def test_the_first_read_after_a_change_of_policy_follows_it(rig, peers, read):
    farm = [[rig.a1, rig.a2], *peers]
    server = await rig.serve(farm)
    await server.write([event for key in KEYS for event in [(key, 1.0, b"old"), (key, time.time(), b"new")]])
    await server.survey()
    await set_policies(rig, farm, Policy(b"user", max_age_s=3_600))
    assert await read(server.coordinator.reader, KEYS) == len(KEYS)
    await set_policies(rig, farm)
    assert await read(server.coordinator.reader, KEYS) == len(KEYS)
    await server.write([(key, 1.0, b"old") for key in KEYS])
    assert await read(server.coordinator.reader, KEYS) == 2 * len(KEYS)


async def test_a_clock_that_is_far_ahead_costs_no_event(rig, peers, monkeypatch):
    true_now = time.time() - 1_000_000

    async def clock_s(link):
        return true_now

    monkeypatch.setattr(probes, "clock_s", clock_s)
    farm, target = [[rig.a1], *peers], [[rig.a2], *peers]
    server = await rig.serve(farm)
    await set_policies(rig, farm, Policy(max_age_s=3_600))
    await server.write([(key, true_now, b"new") for key in KEYS])
    await server.survey()
    assert await count(server.coordinator.reader, KEYS) == len(KEYS)
    await rig.reshard(farm, target)
    async with rig.process(target) as exporter:
        assert await exported(exporter) == {(key, true_now, b"new") for key in KEYS}
    assert Clusters(target).contents() == [{key + b"+": {b"new": true_now} for key in KEYS}] * len(target)


@pytest.mark.parametrize("strategy", ["SendAllReadQuorum", "SendQuorumReadQuorum", "SendAllReadAll"])
async def test_a_clear_that_the_old_owner_missed_holds_at_every_point_of_a_reshard(rig, strategy):
    farm, target = [[rig.a1], *rig.peers(3)], [[rig.a2], *rig.peers(3)]
    server = await rig.serve(farm, strategy=strategy)
    await server.write([event for key in KEYS for event in [(key, 1.0, b"old"), (key, 3.0, b"new")]])
    await server.survey()
    rig.a1.kill()
    await server.coordinator.writer.clear([(key, 2.0) for key in KEYS])
    rig.a1.revive()
    await server.reconnect()
    kept = {Event(key, *entry) for key in KEYS for entry in [(2.0, FLOOR), (3.0, b"new")]}

    async def check(step):
        await server.write([(key, 2.0, b"late") for key in KEYS])
        assert [await read(server.coordinator.reader, KEYS) for read in READS] == [len(KEYS)] * 4, step
        assert await exported(server) == kept, step

    await rig.reshard(farm, target, at=check)
    await server.survey()
    sets = {key + sign: rows for key in KEYS for sign, rows in [(b"+", {b"new": 3}), (b"-", {FLOOR: 2})]}
    assert Clusters(target).contents() == [sets] * 3
