"""While a reshard's new owner is down, the mover waits for it, and writes do so only at first."""

import asyncio

import pytest

from roshi.errors import InstanceError, QuorumError
from roshi.scanning.pace import with_retries


async def test_writes_wait_for_a_new_owner_only_while_its_outage_is_young(rig, posts, monkeypatch):
    monkeypatch.setattr("roshi.farm.writing.tallies.JOINING_GRACE_S", 600)
    server = await rig.serve([[rig.a1]])
    await rig.reshard_until("switch", [[rig.a1]], [[rig.a2]])
    await server.survey()
    rig.a2.kill()
    waiting = asyncio.create_task(posts.add(server, 1))
    for _ in range(3):
        await server.survey()
    assert not waiting.done()
    rig.a2.revive()
    await waiting

    rig.a2.kill()
    await server.survey()
    await server.survey()
    server.coordinator.pool.node(rig.a2.address)._problem_began_s -= 600

    async with asyncio.timeout(30):
        with pytest.raises(QuorumError, match=rig.a2.address):
            await posts.add(server, 2)


async def test_a_job_that_gives_up_says_how_long_it_waited():
    async def call():
        raise InstanceError("a:1", "timed out")

    with pytest.raises(InstanceError, match=r"^a:1: timed out, still after 0.2 s$"):
        await with_retries(0.2, call)
