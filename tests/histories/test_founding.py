"""A farm is founded only on instances that all answer and are empty, or by an operator's command."""

import asyncio
import json
import signal

import pytest

from roshi.errors import UnavailableError
from tests.harness.programs import run
from tests.harness.rig import spell
from tests.harness.traffic import fetch, send
from tests.harness.waiting import until

EVENT = (b"key", 1, b"member")


def farm_id(instance):
    return json.loads(instance.record())["farm"]


@pytest.mark.parametrize("shape", ["a1;b1;c1", "a1;c1", "a1,b1,c1", "a1,b1;c1"])
async def test_after_an_outage_a_server_starts_before_the_only_instance_that_kept_its_data(rig, posts, shape):
    farm = [[getattr(rig, name) for name in cluster.split(",")] for cluster in shape.split(";")]
    *emptied, good = (instance for cluster in farm for instance in cluster)
    async with rig.process(farm, init=True) as earlier:
        await posts.add(earlier, 1)
    for instance in emptied:
        instance.wipe()
    good.kill()

    server = await rig.serve(farm)
    await server.survey()
    with pytest.raises(UnavailableError, match=good.address):
        await server.write([EVENT])
    assert await posts.flagged(server) == len(posts.keys)
    assert [instance.record() for instance in emptied] == [None] * len(emptied)

    good.revive()
    await server.reconnect()
    assert {farm_id(instance) for instance in emptied} == {farm_id(good)}
    assert await server.lost() == {instance.name for instance in emptied}
    await posts.flagged(server)
    assert (await server.read(posts.keys)).events.items() >= {
        name[:-1]: members for name, members in good.sets().items()
    }.items()
    if len(farm) > 1:
        await rig.walk(farm)
        posts.assert_stored(farm)
        await posts.assert_all_read(server)


async def test_a_new_farm_waits_for_its_last_instance(rig, peers, posts):
    farm = [[rig.a1, rig.a2], *peers]
    rig.a2.kill()
    server = await rig.serve(farm)
    await server.survey()
    assert rig.a1.record() is None

    rig.a2.revive()
    await server.reconnect()

    await posts.add(server, 1)
    await posts.assert_all_read(server)
    assert await server.lost() == set()


async def test_servers_that_start_together_found_one_farm(rig, peers, posts):
    farm = [[rig.a1, rig.a2], *peers]
    servers = await asyncio.gather(*(rig.serve(farm) for _ in range(4)))

    for score, server in enumerate(servers):
        await server.survey()
        await posts.add(server, score)

    assert len({farm_id(instance) for cluster in farm for instance in cluster}) == 1
    for server in servers:
        await posts.assert_all_read(server)


async def test_a_server_that_watched_all_its_instances_restart_empty_recovers_by_itself(rig, peers, posts):
    farm = [[rig.a1], *peers]
    server = await rig.serve(farm)
    await server.write([EVENT])
    await server.survey()
    founded = farm_id(rig.a1)

    for (instance,) in farm:
        instance.wipe()
    await server.survey()

    await posts.add(server, 1)
    assert farm_id(rig.a1) == founded
    assert (await server.read([EVENT[0]])).degraded
    await rig.walk(farm)
    await posts.assert_all_read(server)


@pytest.mark.parametrize("clusters", [1, 3])
def test_a_server_sleeps_through_a_move_and_wakes_to_flushed_instances(lab, clusters):
    old, new = (lab.clusters(*[1] * clusters) for _ in range(2))
    server = lab.server(old)
    send(server.http, [EVENT])

    server.signal_all(signal.SIGSTOP)
    run("reshard", "--redis", old, "--to", new, "--yes")
    for instance in old.instances:
        instance.client.flushall()
    with server.pausing_until_sent():
        first = server.http.post("/v1/insert", json=[{"key": "late", "score": 2, "member": "m"}])

    until(lambda: server.http.get("/readyz").status_code == 503)
    assert first.status_code == 503
    assert server.http.post("/v1/feed", json={"keys": ["key"]}).json().keys() & {"degraded", "error"}
    assert [instance.client.exists("roshi:topology") for instance in old.instances] == [0] * clusters
    assert new.contents() == [{b"key+": {b"member": 1}}] * clusters


async def test_a_server_falls_asleep_while_an_instance_joins_and_wakes_after_both_have_left(rig, monkeypatch):
    server = await rig.serve([[rig.a1]])
    await rig.reshard_until("copy", [[rig.a1]], [[rig.a2]])
    await server.survey()
    await rig.reshard([[rig.a1]], abort=True)
    await rig.reshard([[rig.a1]], [[rig.a3]])
    rig.a1.wipe()
    rig.a2.wipe()

    with monkeypatch.context() as long_after:
        long_after.setattr("roshi.pool.topology.trust.MAX_BLIND_S", 0)
        await server.survey()

    assert rig.a1.record() is rig.a2.record() is None


def test_a_server_with_no_init_waits_until_an_operator_founds_the_farm(lab):
    farm = lab.clusters(1, 1)
    server = lab.server(farm, "--no-init")

    waiting = server.http.get("/readyz")
    assert waiting.status_code == 503
    assert "roshi init" in waiting.text
    assert [instance.client.dbsize() for instance in farm.instances] == [0, 0]

    run("init", "--redis", farm)
    server.wait_until_serving("/readyz")
    send(server.http, [EVENT])
    assert fetch(server.http, [b"key"]) == [EVENT]


async def test_init_leaves_a_farm_as_it_is(rig, posts):
    farm = [[rig.a1], [rig.b1]]
    server = await rig.serve(farm)
    await posts.add(server, 1)
    record = rig.a1.record()

    rig.b1.wipe()
    run("init", "--redis", spell(farm), "--force", check=False)

    assert rig.a1.record() == record
    assert rig.b1.record() in (None, record)
    await posts.assert_all_read(server)


async def test_init_needs_force_while_an_instance_is_down(rig, posts):
    farm = [[rig.a1], [rig.b1], [rig.c1]]
    rig.c1.kill()

    refused = run("init", "--redis", spell(farm), check=False)
    assert refused.returncode != 0
    assert rig.c1.address in refused.stderr
    assert "--force" in refused.stderr
    assert rig.a1.record() is None

    run("init", "--redis", spell(farm), "--force")
    server = await rig.serve(farm, init=False)
    await posts.add(server, 1)
    await posts.assert_all_read(server)
    rig.c1.revive()
    await server.reconnect()
    assert await server.lost() == {"c1"}
    await rig.walk(farm)
    posts.assert_stored(farm)
