"""A loss of state shows although its instance takes no writes for a while, or its calls are repeated."""

import asyncio

import pytest

from roshi.errors import QuorumError
from roshi.pool.connections import wire
from tests.harness.faults import readonly


async def test_a_replica_that_was_behind_is_promoted_after_the_servers_have_reached_it(
    rig, peers, monkeypatch
):
    monkeypatch.setattr(wire, "MIN_AGE_TO_REPLACE_S", 3_600)
    farm = [[rig.a1], *peers]
    knows, other = await rig.serve(farm), await rig.serve(farm)
    old = rig.a1.snapshot()
    await knows.write([(b"key", 1, b"lost")])
    await knows.coordinator.drain()

    rig.a1.restart_from(old)
    with readonly(rig.a1.instance, None):
        await other.reconnect()
    for score in range(2, 9):
        await other.write([(b"key", score, b"later")])
    await other.coordinator.drain()

    await knows.survey()
    assert await knows.lost() == {"a1"}


async def test_a_read_that_is_repeated_after_a_restart_hides_no_loss(rig, monkeypatch):
    monkeypatch.setattr(wire, "MIN_AGE_TO_REPLACE_S", 0)
    server, other = await rig.serve([[rig.a1]]), await rig.serve([[rig.a1]])
    await server.survey()
    old, sent = rig.a1.snapshot(), asyncio.Event()
    connection = server.coordinator.pool.link(rig.a1.address)._wire
    monkeypatch.setattr(connection, "write", lambda _: sent.set())  # the network holds the read up
    connection._transport.pause_reading()
    reading = asyncio.create_task(server.read([b"key"]))
    await sent.wait()
    await server.write([(b"key", 1, b"lost")])

    rig.a1.restart_from(old)
    await other.write([(b"key", 2, b"later")])
    connection._transport.resume_reading()
    await reading

    assert (await server.read([b"key"])).degraded


@pytest.mark.parametrize("clusters", [1, 2, 3])
async def test_a_walk_takes_no_instance_for_whole_that_cannot_store_its_loss(rig, posts, clusters):
    farm = [[rig.a1], *rig.peers(clusters)]
    server = await rig.serve(farm)
    await posts.add(server, 1)
    old = [(instance, instance.snapshot()) for (instance,) in farm]
    await posts.delete(server, 1)

    for instance, snapshot in old:
        instance.restart_from(snapshot)
    with readonly(rig.a1.instance, None):
        await server.reconnect()
        summary = await rig.walk_in(server, once=False)
    assert (summary.refilled, summary.lost) == ([], sorted(instance.address for instance, _ in old))

    await server.reconnect()
    await rig.walk_in(server, once=False)
    assert await posts.flagged(server) == len(posts.keys)


async def test_a_walk_waits_to_hear_whether_a_slow_replica_has_lost_state(rig, lab, posts, monkeypatch):
    far_away = lab.proxy(rig.b1.instance)
    farm = [[rig.a1], [far_away.address]]
    server = await rig.serve(farm)
    old = [(instance, instance.snapshot()) for instance in (rig.a1, rig.b1)]
    await posts.add(server, 1)
    monkeypatch.setattr("roshi.pool.topology.survey.WAIT_S", 0.02)
    far_away.delay_s = 0.15

    for instance, snapshot in old:
        instance.load(snapshot)
    summary = await rig.walk_in(server, once=False)

    assert (summary.refilled, len(summary.lost)) == ([], 2)


async def test_reads_follow_a_failover_that_paused_writes_for_longer_than_the_timeout(rig, lab):
    address = lab.proxy(rig.a1.instance)
    farm = [[address.address]]
    server = await rig.serve(farm, timeout_s=1)
    await server.write([(b"key", 1, b"before")])
    rig.spare.load(rig.a1.snapshot())

    rig.a1.ask(("CLIENT", "PAUSE", 10_000, "WRITE"))
    try:
        address.lead_to(rig.spare.instance.port)
        with pytest.raises(QuorumError):
            await server.write([(b"key", 2, b"paused")])
    finally:
        rig.a1.ask(("CLIENT", "UNPAUSE"))
    await server.reconnect()
    await server.write([(b"key", 3, b"after")])
    await server.survey()

    assert await server.read([b"key"]) == ({b"key": {b"before": 1, b"after": 3}}, False)
