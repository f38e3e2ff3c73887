"""Requests that share their calls meet the fence and lost state as single ones do."""

import asyncio

import pytest

from roshi.events import Window

KEYS = [b"key%d" % n for n in range(60)]


async def selects(server):
    """For each key, its members and whether the read was degraded."""
    found = await asyncio.gather(*(server.coordinator.reader.select([key], Window(), 0, 10) for key in KEYS))
    return [([e.member for e in pages[key]], flag) for key, (pages, flag, _) in zip(KEYS, found, strict=True)]


@pytest.mark.parametrize("first_use", ["write", "read"])
async def test_a_busy_server_has_missed_a_whole_reshard(rig, peers, first_use):
    before, after = [[rig.a1], *peers], [[rig.a2], *peers]
    server, events = await rig.serve(before), [(key, 1, b"m") for key in KEYS]
    if first_use == "read":
        await server.write(events)
        await server.coordinator.drain()
    await rig.reshard(before, after)

    if first_use == "write":
        await asyncio.gather(*(server.write([event]) for event in events))
        await server.coordinator.drain()

    assert await selects(server) == [([b"m"], False)] * len(KEYS)
    assert (len(rig.a1.sets()), len(rig.a2.sets())) == (0, len(KEYS))


async def test_a_busy_server_meets_a_rolled_back_instance(rig, peers):
    server = await rig.serve([[rig.a1], *peers])
    snapshot = rig.a1.snapshot()
    await server.write([(key, 1, b"m") for key in KEYS])
    await server.coordinator.drain()

    rig.a1.load(snapshot)

    assert await selects(server) == [([b"m"], False) if peers else ([], True)] * len(KEYS)
