"""An instance that lost state counts toward no read quorum, from the first call that reaches it."""

import pytest

from roshi.errors import ConfigError
from roshi.pool.fence.script import TOPOLOGY_KEY
from roshi.pool.topology.record import FORMAT
from tests.harness.faults import snapshot
from tests.harness.programs import run
from tests.harness.rig import spell
from tests.harness.traffic import fetch, send
from tests.harness.waiting import until

STRATEGIES = ["SendAllReadQuorum", "SendAllReadAll"]


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("reader", ["the running server", "a new process"])
@pytest.mark.parametrize("loss", ["wipe", "rollback"])
async def test_an_instance_loses_posts_and_deletes(rig, peers, posts, loss, reader, strategy):
    farm = [[rig.a1, rig.a2], *peers]
    server = await rig.serve(farm, strategy=strategy)
    await posts.add(server, 1)
    old = rig.a1.snapshot()
    await posts.delete(server, 1)
    await posts.add(server, 2)
    its_keys = len(rig.a1.sets()) // 2

    rig.a1.restart_from(old if loss == "rollback" else [])
    if reader == "a new process":
        server = await rig.serve(farm, strategy=strategy)

    assert await posts.flagged(server) == (0 if peers else its_keys)
    assert await server.lost() == {"a1"}
    await posts.add(server, 3)
    assert all(b"post3" in members for name, members in rig.a1.sets().items() if name.endswith(b"+"))
    if peers:
        await rig.walk(farm)
        posts.assert_stored(farm)
        assert await server.lost() == set()


@pytest.mark.parametrize("loss", ["wipe", "rollback"])
async def test_a_write_is_left_on_one_of_three_replicas_and_that_one_is_down(rig, posts, loss):
    forgets, has_it, missed_it = rig.a1, rig.b1, rig.c1
    server = await rig.serve([[forgets], [has_it], [missed_it]])
    await posts.add(server, 1)
    old = forgets.snapshot()
    missed_it.fill()
    await posts.delete(server, 1)
    missed_it.make_room()

    forgets.restart_from(old if loss == "rollback" else [])
    assert await posts.flagged(server) == 0
    has_it.kill()
    assert await posts.flagged(server) == len(posts.keys)
    await rig.walk([[forgets], [missed_it]])
    assert await posts.flagged(server) == len(posts.keys)

    has_it.revive()
    await server.reconnect()
    await posts.assert_all_read(server)


@pytest.mark.parametrize("loss", ["wipe", "rollback"])
async def test_the_only_instance_of_a_farm_loses_state_under_a_running_server(rig, posts, loss):
    server = await rig.serve([[rig.a1]])
    await posts.add(server, 1)
    old = rig.a1.snapshot()
    await posts.delete(server, 1)
    await posts.add(server, 2)

    rig.a1.restart_from(old if loss == "rollback" else [])

    assert await posts.flagged(server) == len(posts.keys)
    await server.survey()
    await rig.walk([[rig.a1]], once=False)
    async with rig.process([[rig.a1]]) as newcomer:
        assert await posts.flagged(newcomer) == len(posts.keys)


async def test_a_snapshot_that_holds_no_mark_does_not_end_the_loss(rig, peers, posts):
    farm = [[rig.a1, rig.a2], *peers]
    server = await rig.serve(farm)
    await posts.add(server, 1)
    old = rig.a1.snapshot()
    await posts.delete(server, 1)

    for _ in range(2):
        rig.a1.restart_from(old)
        async with rig.process(farm) as newcomer:
            await posts.flagged(newcomer)
            assert await newcomer.lost() == {"a1"}
        await server.survey()


@pytest.mark.parametrize("clusters", [2, 3])
async def test_a_snapshot_from_before_a_refill_is_a_loss_again(rig, posts, clusters):
    farm = [[rig.a1], *rig.peers(clusters)]
    server = await rig.serve(farm)
    for score in range(5):
        await posts.add(server, score)
    old = rig.a1.snapshot()
    rig.a1.wipe()
    await rig.walk(farm)
    await posts.delete(server, 1)

    rig.a1.restart_from(old)

    assert await posts.flagged(server) == 0
    assert await server.lost() == {"a1"}


async def test_an_instance_restarts_from_a_snapshot_taken_before_a_reshard(rig, peers, posts):
    before, after = [[rig.a1, rig.a2], *peers], [[rig.a1], *peers]
    server = await rig.serve(before)
    await posts.add(server, 1)
    old = rig.a1.snapshot()
    await rig.reshard(before, after)
    await server.survey()

    rig.a1.restart_from(old)

    assert await posts.flagged(server) == (0 if peers else len(posts.keys))
    async with rig.process(after) as newcomer:
        await posts.flagged(newcomer)


async def stop_after_deletes(rig, farm, posts):
    """No process is left. Returns a snapshot of a1 from before the deletes."""
    async with rig.process(farm, init=True) as earlier:
        await posts.add(earlier, 1)
        old = rig.a1.snapshot()
        await posts.delete(earlier, 1)
    return old


@pytest.mark.parametrize("shape", ["a1,b1", "a1;b1", "a1;b1;c1"])
@pytest.mark.parametrize("loss", ["rollback", "none"])
async def test_after_an_outage_servers_use_an_instance_long_before_its_peers_are_back(
    rig, posts, shape, loss
):
    farm = [[getattr(rig, name) for name in cluster.split(",")] for cluster in shape.split(";")]
    _, *others = (instance for cluster in farm for instance in cluster)
    old = await stop_after_deletes(rig, farm, posts)
    for instance in others:
        instance.kill()
    rig.a1.restart_from(old if loss == "rollback" else rig.a1.snapshot())

    servers = [await rig.serve(farm) for _ in range(2)]
    for server in servers * 8:  # more calls than were lost
        await server.survey()
    for instance in others:
        instance.revive()
    await servers[0].reconnect()

    assert await servers[0].lost() == ({"a1"} if loss == "rollback" else set())
    await posts.flagged(servers[0])
    assert not rig.a1.ask(("HEXISTS", "roshi:topology", "unconfirmed"))


@pytest.mark.parametrize("first_call", ["read", "survey"])
async def test_a_newcomer_that_reaches_no_peer_hides_no_loss_from_a_running_server(rig, posts, first_call):
    farm = [[rig.a1], [rig.b1]]
    server = await rig.serve(farm)
    await posts.add(server, 1)
    old = rig.a1.snapshot()
    await posts.delete(server, 1)
    rig.b1.kill()
    rig.a1.restart_from(old)

    await rig.serve(farm)
    if first_call == "survey":
        await server.survey()

    assert await posts.flagged(server) == len(posts.keys)


@pytest.mark.parametrize("loss", ["rollback", "none"])
async def test_workers_that_did_not_see_the_lost_writes_reach_the_instance_first(rig, peers, posts, loss):
    farm = [[rig.a1], *peers]
    knows, *others = [await rig.serve(farm) for _ in range(7)]
    await posts.add(knows, 1)
    old = rig.a1.snapshot()
    await knows.write([(b"key", 1, b"lost")])
    await knows.coordinator.drain()

    rig.a1.restart_from(old if loss == "rollback" else rig.a1.snapshot())
    for other in others:
        await other.write([(b"key", 2, b"later")])
        await other.coordinator.drain()
    await knows.survey()

    assert await knows.lost() == ({"a1"} if loss == "rollback" else set())


@pytest.mark.parametrize("proof", ["a peer", "a running server"])
async def test_a_command_that_saw_too_little_passes_its_counter_on_to_the_peers(rig, posts, proof):
    farm = [[rig.a1], [rig.b1]]
    server = await rig.serve(farm)
    async with rig.process(farm) as command:
        old = rig.a1.snapshot()
        await server.write([(b"key", 1, b"lost")])
        if proof == "a peer":
            await server.survey()
        rig.a1.restart_from(old)
        await command.write([(b"key", 2, b"later")])

    if proof == "a peer":
        server = await rig.serve(farm)
    await server.survey()
    assert await server.lost() == {"a1"}


async def test_the_peers_keep_the_counters_all_through_a_reshard(rig, posts):
    farm = [[rig.a1], [rig.b1]]
    await stop_after_deletes(rig, farm, posts)

    async def look(_):
        assert rig.b1.ask(("HEXISTS", "roshi:topology", "peers"))

    await rig.reshard(farm, [[rig.a1, rig.a2], [rig.b1]], at=look)


async def test_the_only_peer_that_knows_of_a_loss_is_slower_than_a_survey(rig, lab, posts, monkeypatch):
    far_away = lab.proxy(rig.b1.instance)
    farm = [[rig.a1], [far_away.address]]
    rig.a1.restart_from(await stop_after_deletes(rig, farm, posts))
    monkeypatch.setattr("roshi.pool.topology.survey.WAIT_S", 0)
    far_away.delay_s = 0.1

    async with rig.process(farm) as newcomer:
        answer = await newcomer.read(posts.keys[:1])

    assert answer == ({posts.keys[0]: {}}, False)


async def test_a_modulo_farm_is_upgraded_while_no_server_runs_and_then_wiped_in_part(rig, posts):
    farm = [[rig.a1], [rig.b1]]
    async with rig.process(farm, sharding="modulo") as earlier:
        await posts.add(earlier, 1)
    run("upgrade", "--redis", spell(farm), "--sharding", "modulo", "--max-size", 10_000, "--yes")

    rig.a1.wipe()

    assert await (await rig.serve(farm)).lost() == {"a1"}


@pytest.mark.parametrize("sharding", ["slicing", "modulo"])
async def test_a_snapshot_from_before_the_upgrade_returns_while_its_peer_is_down(rig, posts, sharding):
    farm = [[rig.a1], [rig.b1]]
    async with rig.process(farm, init=True, sharding=sharding) as earlier:
        await posts.add(earlier, 1)
    for (instance,) in farm if sharding == "slicing" else ():  # as the first release left them
        record = instance.record().replace(b'"format":%d' % FORMAT, b'"format":1')
        instance.ask(("HSET", TOPOLOGY_KEY, "record", record), ("HDEL", TOPOLOGY_KEY, "counter", "peers"))
    old = rig.a1.snapshot()
    run("upgrade", "--redis", spell(farm), "--sharding", sharding, "--force", "--yes")
    async with rig.process(farm, sharding=sharding) as command:
        await posts.delete(command, 1)
    rig.b1.kill()
    rig.a1.restart_from(old)

    if sharding == "slicing":  # all that answers has format 1, so no process serves from it
        with pytest.raises(ConfigError, match="roshi upgrade"):
            await rig.serve(farm, init=False)
        rig.b1.revive()
    walker = await rig.serve(farm, init=False, sharding=sharding)
    for _ in range(20):  # more calls than were lost
        await walker.survey()
    rig.b1.revive()
    await walker.reconnect()

    assert await walker.lost() == {"a1"}
    await posts.assert_all_read(walker)


async def test_an_instance_that_leaves_is_flushed_and_joins_again_has_lost_nothing(rig, posts, caplog):
    small, large = [[rig.a1]], [[rig.a1, rig.a2]]
    server = await rig.serve(large)
    await posts.add(server, 1)
    await rig.reshard(large, small)
    await server.survey()
    rig.a2.wipe()

    await rig.reshard(small, large)

    assert "lost state" not in caplog.text


async def test_a_clean_restart_is_no_loss(rig, peers, posts):
    farm = [[rig.a1], *peers]
    server = await rig.serve(farm)
    await posts.add(server, 1)

    for (instance,) in farm:
        instance.restart_from(instance.snapshot())

    await posts.assert_all_read(server)
    assert await server.lost() == set()


def test_a_redis_crashes_back_to_its_snapshot_under_a_server_with_two_clusters(lab):
    farm = lab.clusters(1, 1)
    forgets, remembers = farm.instances
    server = lab.server(farm, "--repair-strategy", "NoRepairs", workers=2)
    events = [(b"user%d" % n, 1, b"post") for n in range(20)]
    send(server.http, events)
    roll_back = snapshot(forgets)
    send(server.http, events, deleted=True)

    roll_back()

    def status():
        return server.http.get("/v1/status").json()["clusters"][0]["instances"][0]

    until(lambda: status()["up"])
    assert [fetch(server.http, [key]) for key, _, _ in events] == [[]] * len(events)
    assert status()["emptied"]
    assert any("appendonly" in warning for warning in status()["warnings"])
    remembers.kill()
    assert server.http.post("/v1/feed", json={"keys": ["user0"]}).json()["degraded"]
