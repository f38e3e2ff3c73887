"""A floor that is removed stays away, and what it erased stays gone: for reads, watches and copies."""

import pytest

from roshi.errors import BusyError
from roshi.events import FLOOR, Window
from roshi.farm.repair.replicas import Replicas
from roshi.reshard import amend, unclear
from tests.harness.programs import run
from tests.harness.rig import spell
from tests.harness.watching import Watcher
from tests.histories.test_backing_up import backups  # noqa: F401
from tests.histories.test_replicating import quick, simple  # noqa: F401
from tests.histories.test_watching import KEY, position_now, put, quick_checks  # noqa: F401

TOO_HIGH = 1e12


async def cleared(server):
    await put(server, b"erased")
    await server.coordinator.writer.clear([(KEY, TOO_HIGH)])
    await server.survey()
    return server


async def remove_floor(rig, farm):
    async with rig.process(farm) as operator:
        routes = operator.coordinator.routes
        topology = await amend.require_quiet(routes.pool)
        await unclear.refuse_replication(routes.pool)
        await unclear.unclear(routes, topology, KEY, await unclear.highest_floor(routes, KEY))


async def test_the_command_asks_and_then_the_key_takes_writes_again(rig, peers):
    server = await cleared(await rig.serve(farm := [[rig.a1], *peers], cache_bytes=2**20))
    command = ("unclear", KEY.decode(), "--redis", spell(farm))
    await put(server, b"above", score=2 * TOO_HIGH)
    keys = [KEY, *(b"other%d" % n for n in range(5))]
    for _ in range(5):  # so that the cache holds the key
        await server.coordinator.reader.feed(keys, Window(), 0, 10)
    declined = run(*command, stdin=b"n\n", check=False)
    assert (declined.returncode, "has the floor 1000000000000" in declined.stdout) == (1, True)
    assert rig.a1.sets()[KEY + b"-"] == {FLOOR: TOO_HIGH}
    run(*command, "--yes")
    await put(server, b"new")
    await rig.walk(farm)
    events = (await server.coordinator.reader.feed(keys, Window(), 0, 10))[0]
    assert [event.member for event in events] == [b"above", b"new"]
    assert "has no floor" in run(*command).stdout


async def test_it_needs_every_replica_and_erases_on_one_that_missed_the_clear(rig):
    server = await rig.serve(farm := [[rig.a1], *rig.peers(3)])
    await put(server, b"erased")
    await server.survey()
    rig.c1.kill()
    await cleared(server)
    refused = run("unclear", KEY.decode(), "--redis", spell(farm), "--yes", check=False)
    assert (refused.returncode, rig.c1.address in refused.stderr) == (1, True)
    assert rig.a1.sets() == {KEY + b"-": {FLOOR: TOO_HIGH}}
    rig.c1.revive()
    await remove_floor(rig, farm)
    assert [instance.sets() for (instance,) in farm] == [{}] * 3


@pytest.mark.parametrize("floor", [TOO_HIGH, 2 * TOO_HIGH], ids=["a repair", "a higher clear"])
async def test_a_floor_that_arrives_meanwhile_is_seen(rig, floor, monkeypatch):
    await cleared(await rig.serve(farm := [[rig.a1], *rig.peers(2)]))
    run_job = Replicas.run

    async def overtaken(replicas, job):
        monkeypatch.setattr(Replicas, "run", run_job)
        await run_job(replicas, job)
        rig.b1.ask(("ZADD", KEY + b"-", floor, FLOOR))

    monkeypatch.setattr(Replicas, "run", overtaken)
    if floor == TOO_HIGH:
        await remove_floor(rig, farm)
        assert rig.b1.sets() == {}
    else:
        with pytest.raises(BusyError, match="cleared again"):
            await remove_floor(rig, farm)
        assert rig.b1.sets() == {KEY + b"-": {FLOOR: floor}}


async def test_a_watcher_that_has_yet_to_hear_of_the_clear_is_reset(rig, peers):
    server = await rig.serve(farm := [[rig.a1], *peers])
    position = await position_now(server)
    await cleared(server)
    await remove_floor(rig, farm)
    async with Watcher(server, b"", position) as watcher:
        await watcher.until(lambda: "reset" in watcher.signals)


async def test_a_backup_restores_what_was_written_afterwards(backups):  # noqa: F811
    await cleared(backups.server)
    await backups.once()
    await remove_floor(backups.rig, backups.farm)
    await put(backups.server, b"new")
    await backups.once()
    assert await backups.is_current()


async def test_two_regions_need_their_replications_stopped(simple):  # noqa: F811
    await cleared(simple.source)
    async with simple.running() as running, running.destination.lease:
        await running.caught_up()
        await remove_floor(simple.rig, simple.farms[0])
        with pytest.raises(BusyError, match="stop every replication"):
            await remove_floor(simple.rig, simple.farms[1])
    await put(simple.source, b"kept out of the target at first")
    await simple.once()
    await remove_floor(simple.rig, simple.farms[1])
    await simple.once()
    assert await simple.are_equal()
    assert FLOOR not in [row[2] for row in await simple.held(1)]
