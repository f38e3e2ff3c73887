"""A call reaches the instance that it means, or fails. One Redis never counts twice."""

import pytest

from roshi.errors import ConfigError, RoshiError, UnavailableError
from tests.harness.programs import run
from tests.harness.rig import Crash, Objection, spell


@pytest.mark.parametrize("cure", ["swap back", "readdress"])
async def test_two_instances_restart_with_their_data_at_each_others_address(rig, peers, posts, cure):
    farm = [[rig.a1, rig.a2], *peers]
    server = await rig.serve(farm)
    await posts.add(server, 1)

    rig.a1.swap_with(rig.a2)
    held = rig.a1.sets(), rig.a2.sets()
    assert await posts.flagged(server) == (0 if peers else len(posts.keys))
    async with rig.process(farm) as newcomer:
        assert await posts.flagged(newcomer) == (0 if peers else len(posts.keys))
        assert (await rig.walk_in(newcomer)).unreachable.keys() == {rig.a1.address, rig.a2.address}
    with pytest.raises(RoshiError):
        await rig.reshard(farm, [[rig.a1, rig.a2, rig.a3], *peers], force=True)
    assert (rig.a1.sets(), rig.a2.sets()) == held

    if cure == "swap back":
        rig.a1.swap_with(rig.a2)
    else:
        await rig.reshard(farm, [[f"{rig.a2.address}?name=a1", f"{rig.a1.address}?name=a2"], *peers])
    await server.survey()
    await posts.add(server, 2)
    await posts.assert_all_read(server)
    posts.assert_stored(farm)


async def test_swapped_instances_fail_an_export_and_show_in_status(rig, posts):
    farm = [[rig.a1, rig.a2]]
    await posts.add(await rig.serve(farm), 1)

    rig.a1.swap_with(rig.a2)

    export, status = (run(command, "--redis", spell(farm), check=False) for command in ("export", "status"))
    assert export.returncode != 0
    assert "a1" in export.stderr or "a2" in export.stderr
    assert status.returncode != 0


async def test_instances_of_two_clusters_swap_and_acknowledge_no_write(rig, posts):
    farm = [[rig.a1], [rig.b1], [rig.c1]]
    server = await rig.serve(farm)
    await posts.add(server, 1)

    rig.a1.swap_with(rig.b1)

    assert await posts.flagged(server) == len(posts.keys)
    with pytest.raises(UnavailableError):
        await posts.add(server, 2)
    posts.assert_stored(farm[:2])


async def test_an_address_comes_back_with_the_data_of_another_farm(rig, peers, posts):
    """Both farms were founded on the same addresses, under the same names."""
    farm = [[rig.a1], *peers]
    async with rig.process(farm, init=True) as earlier:
        await earlier.write([(key, 9, b"another farm's") for key in posts.keys])
        await earlier.survey()
    other_farms = rig.a1.snapshot()
    for (instance,) in farm:
        instance.wipe()
    server = await rig.serve(farm)
    await posts.add(server, 1)

    rig.a1.restart_from(other_farms)

    assert await posts.flagged(server) == (0 if peers else len(posts.keys))


@pytest.mark.parametrize("sharding", ["slicing", "modulo"])
@pytest.mark.parametrize("alias", ["localhost", "a tunnel"])
@pytest.mark.parametrize("shape", ["{one};{same};{other}", "{one};{same}", "{one},{same}"])
async def test_one_redis_is_listed_under_two_addresses(rig, lab, shape, alias, sharding):
    one = rig.a1.instance
    same = f"localhost:{one.port}" if alias == "localhost" else lab.proxy(one).address

    with pytest.raises(ConfigError, match="same Redis"):
        await rig.serve(shape.format(one=one.address, same=same, other=rig.b1.address), sharding=sharding)

    assert rig.a1.record() is rig.b1.record() is None


async def test_a_reshard_adds_a_member_again_under_another_address(rig, peers, posts):
    farm = [[rig.a1], *peers]
    server = await rig.serve(farm)
    await posts.add(server, 1)
    alias = f"localhost:{rig.a1.instance.port}?name=again"

    for target in ([*farm, [alias]], [[rig.a1, alias], *peers], [[alias], *peers]):
        with pytest.raises(RoshiError):
            await rig.reshard(farm, target, force=True)

    posts.assert_stored(farm)
    assert (await server.status()).reshard is None
    await posts.assert_all_read(server)


@pytest.mark.parametrize("original", ["is up", "is down"])
async def test_a_process_is_pointed_at_a_snapshot_on_a_scratch_redis(rig, peers, posts, original):
    farm, scratch = [[rig.a1, rig.a2], *peers], rig.spare
    await posts.add(await rig.serve(farm), 1)
    scratch.restart_from(rig.a1.snapshot())
    if original == "is down":
        rig.a1.kill()

    with pytest.raises(RoshiError):
        server = await rig.serve(scratch.address)
        await server.write([(key, 2, b"an experiment") for key in posts.keys])
    with pytest.raises(RoshiError):
        await rig.reshard(scratch.address, max_size=1)

    posts.assert_stored(farm)
    assert b'"change":null' in rig.a2.record()


async def test_a_member_is_reached_through_a_tunnel(rig, lab, peers, posts):
    farm = [[rig.a1, rig.a2], *peers]
    await posts.add(await rig.serve(farm), 1)

    server = await rig.serve(lab.proxy(rig.a1.instance).address)
    await posts.add(server, 2)

    await posts.assert_all_read(server)
    posts.assert_stored(farm)


async def test_a_hung_sole_instance_is_replaced_by_its_promoted_replica(rig, posts):
    hung, promoted = rig.a1, rig.a2
    readdressed = f"{promoted.address}?name=a1"
    server = await rig.serve([[hung]])
    await posts.add(server, 1)
    promoted.restart_from(hung.snapshot())

    with hung.frozen(), pytest.raises(Objection):
        await rig.reshard(readdressed, readdressed, timeout_s=1)

    assert promoted.record() == hung.record()
    await posts.add(server, 2)
    posts.assert_stored([[hung]])


async def test_the_objection_to_an_unfenced_address_can_be_overruled(rig, posts):
    gone, readdressed = rig.a1, f"{rig.a2.address}?name=a1"
    await posts.add(await rig.serve([[gone]]), 1)
    rig.a2.restart_from(gone.snapshot())
    gone.kill()

    await rig.reshard(readdressed, readdressed, force=True)

    await posts.assert_all_read(await rig.serve(readdressed))


@pytest.mark.parametrize("clusters", [2, 3])
async def test_a_replaced_instance_wakes_and_the_others_lead_the_server_away_from_it(rig, posts, clusters):
    hung, promoted, peers = rig.a1, rig.a2, rig.peers(clusters)
    server = await rig.serve([[hung], *peers])
    await posts.add(server, 1)
    promoted.restart_from(hung.snapshot())

    hung.kill()
    await rig.reshard([[hung], *peers], [[f"{promoted.address}?name=a1"], *peers])
    hung.revive()
    await posts.add(server, 2)

    await rig.walk(peers)
    posts.assert_stored([[promoted], *peers])
    await posts.assert_all_read(server)


async def test_the_mover_dies_before_it_has_fenced_the_old_address(rig, posts):
    old, promoted, readdressed = rig.a1, rig.a2, f"{rig.a2.address}?name=a1"
    server = await rig.serve([[old]])
    await posts.add(server, 1)
    promoted.restart_from(old.snapshot())

    async def die_once_the_new_address_has_the_change(_):
        if promoted.record() != old.record():
            raise Crash

    with pytest.raises(Crash):
        await rig.reshard([[old]], readdressed, at=die_once_the_new_address_has_the_change)
    await posts.add(server, 2)
    await rig.reshard(readdressed)

    await posts.add(server, 3)
    posts.assert_stored([[promoted]])
    await rig.walk(readdressed)
    await posts.assert_all_read(server)


async def test_a_promoted_replica_loses_later_writes_before_the_mover_resumes(rig, posts):
    before, after = [[rig.a1]], [[f"{rig.a2.address}?name=a1"]]
    server = await rig.serve(before)
    await posts.add(server, 1)
    rig.a2.restart_from(rig.a1.snapshot())
    await rig.reshard_until("delete", before, after)
    await posts.add(server, 2)

    rig.a2.wipe()
    await server.survey()
    await rig.reshard(after)

    assert await posts.flagged(server) == len(posts.keys)


@pytest.mark.parametrize("step", ["switch", "finish", "delete"])
async def test_a_replica_that_lacks_the_last_writes_is_promoted_during_a_reshard(rig, posts, step):
    before, after, promoted = [[rig.a1]], [[rig.a1, rig.a2]], rig.spare
    server = await rig.serve(before)
    await posts.add(server, 1)
    await rig.reshard_until(step, before, after)
    promoted.restart_from(rig.a1.snapshot())
    await posts.add(server, 2)

    operation = await rig.reshard(after, [[f"{promoted.address}?name=a1", rig.a2]])

    assert operation.warnings == []
    posts.assert_stored([[promoted, rig.a2]])
    await posts.assert_all_read(server)
