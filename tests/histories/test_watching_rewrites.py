"""An event that a limit has removed is written again, perhaps on other replicas. A watcher hears of it."""

from tests.harness.waiting import eventually
from tests.harness.watching import Watcher
from tests.histories.test_erasing import set_policies
from tests.histories.test_watching import KEY, caught_up, missing, put, quick_checks  # noqa: F401
from tests.histories.test_watching_limits import HOUR, agrees


async def until_checked(server):
    """Waits for a check at the farm's epoch. A tail that falls too many epochs behind rightly resets."""
    await server.survey()
    coordinator = server.coordinator
    await eventually(lambda: coordinator.tail._run._journals.epoch == coordinator.pool.topology.epoch)


async def expire_and_lift(rig, farm, server, watcher):
    await until_checked(server)
    await caught_up(server, watcher, b"other")
    await set_policies(rig, farm, HOUR)
    watcher.events.clear()  # a watcher applies the max age itself
    await set_policies(rig, farm)
    await until_checked(server)
    assert (await server.read([KEY])).events == {KEY: {}}


async def put_on_two(rig, server, score):
    await put(server, b"m", score=score)
    await eventually(lambda: rig.c1.ask(("ZREM", KEY + b"+", b"m")))


async def write_move_and_expire(rig, farm, server, watcher):
    moved = [[rig.a2], [rig.a3], [rig.d1]][: len(farm)]
    await put(server, b"m")
    await watcher.until(lambda: watcher.events)
    await rig.reshard(farm, moved)
    await expire_and_lift(rig, moved, server, watcher)


async def test_after_a_reshard(rig, peers):
    server = await rig.serve(farm := [[rig.a1], *peers])
    async with Watcher(server, b"") as watcher:
        await write_move_and_expire(rig, farm, server, watcher)
        await put(server, b"m")
        await agrees(server, watcher)


async def test_after_a_repeated_write_told_it_and_that_replica_is_down(rig):
    server = await rig.serve(farm := [[rig.a1], *rig.peers(3)])
    await put_on_two(rig, server, score=1)
    async with Watcher(server, b"") as watcher:
        await put(server, b"m")  # only the third replica takes it
        await watcher.until(lambda: watcher.events)
        await expire_and_lift(rig, farm, server, watcher)
        await missing(server, rig.c1, put(server, b"m"))
        await agrees(server, watcher)


async def test_after_a_stale_write_told_it(rig):
    server = await rig.serve(farm := [[rig.a1], *rig.peers(3)])
    await put_on_two(rig, server, score=2)
    async with Watcher(server, b"") as watcher:
        await put(server, b"m", score=1)  # only the third replica takes it, and the lookup finds the score 2
        await watcher.until(lambda: watcher.events)
        await expire_and_lift(rig, farm, server, watcher)
        await put(server, b"m", score=2)
        await agrees(server, watcher)


async def test_after_a_reshard_for_a_watcher_that_joins_later(rig, peers):
    server = await rig.serve(farm := [[rig.a1], *peers])
    async with Watcher(server, b"") as early:
        await write_move_and_expire(rig, farm, server, early)
        async with Watcher(server, b"") as late:
            await put(server, b"m")
            await agrees(server, late)
