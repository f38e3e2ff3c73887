"""From every state, a documented command leads back to health. Where data must go, it says so first."""

import re

import pytest

from roshi.errors import ConfigError, UnavailableError
from tests.harness.programs import run
from tests.harness.rig import Objection, spell


def shares(text):
    return [float(number) for number in re.findall(r"([\d.]+)%", text)]


async def test_a_farm_of_one_cluster_loses_an_instance_for_good(rig, posts):
    before, after = [[rig.a1, f"{rig.a2}&weight=3"]], [[rig.a3, f"{rig.a2}&weight=3"]]
    server = await rig.serve(before)
    await posts.add(server, 1)
    kept = rig.a2.sets()
    rig.a1.kill()
    command = ("reshard", "--redis", spell(before), "--to", spell(after), "--dead", "a1", "--yes")

    refused = run(*command, "--force", check=False)
    assert refused.returncode != 0
    assert "--accept-loss" in refused.stderr
    assert 25 in shares(refused.stderr)
    accepted = run(*command, "--accept-loss")

    assert 25 in shares(accepted.stderr)
    assert rig.a2.sets() == kept
    posts.forget_all_but(kept)
    await posts.add(server, 2)
    await posts.assert_all_read(server)


async def test_a_farm_of_one_cluster_is_flagged_until_an_operator_accepts_a_wipe(rig, posts):
    farm = [[rig.a1, f"{rig.a2}&weight=3"]]
    server = await rig.serve(farm)
    await posts.add(server, 1)
    its_keys = len(rig.a1.sets())
    rig.a1.wipe()

    await rig.walk(farm, once=False)
    assert await posts.flagged(server) == its_keys
    walked = run("walk", "--accept-loss", "--redis", spell(farm))

    assert 25 in shares(walked.stdout + walked.stderr)
    posts.forget_all_but(rig.a2.sets())
    await posts.assert_all_read(server)


async def test_a_reshard_does_not_launder_a_wipe_that_nothing_can_refill(rig, posts):
    """The keys that the wiped instance should have had must not read as empty on their new owner."""
    before, after = [[rig.a1, rig.a2]], [[rig.a2, rig.a3]]
    server = await rig.serve(before)
    await posts.add(server, 1)
    its_keys = len(rig.a1.sets())
    rig.a1.wipe()
    await server.survey()

    try:
        await rig.reshard(before, after)
    except ConfigError as refusal:
        assert "--accept-loss" in str(refusal)
    assert await posts.flagged(server) >= its_keys

    await rig.reshard(before, after, accept_loss=True)
    await rig.walk(after)
    assert (await server.read(posts.keys)).degraded is False


@pytest.mark.parametrize("step", ["switch", "finish", "delete"])
async def test_the_old_owner_dies_once_the_target_is_complete(rig, peers, posts, step):
    before, after = [[rig.a1], *peers], [[rig.a2], *peers]
    server = await rig.serve(before)
    await posts.add(server, 1)
    await rig.reshard_until(step, before, after)
    await server.survey()

    rig.a1.kill()
    # Until the step `switch` is written, nothing records that the new owner has been filled.
    await rig.reshard(after, dead=("a1",), accept_loss=step == "switch" and not peers)

    posts.assert_stored(after)
    await posts.add(server, 2)
    await posts.assert_all_read(server)


@pytest.mark.parametrize("step", ["copy", "switch", "finish"])
@pytest.mark.parametrize("second", ["a2", "b1"])
async def test_a_second_instance_dies_while_the_first_is_being_replaced(rig, posts, second, step):
    before, after = [[rig.a1], [rig.b1], [rig.c1]], [[rig.a2], [rig.b1], [rig.c1]]
    server = await rig.serve(before)
    await posts.add(server, 1)
    rig.a1.kill()
    await rig.reshard_until(step, before, after, dead=("a1",))

    (dead := getattr(rig, second)).kill()
    replanned = spell(after).replace(dead.address, rig.spare.address)
    await rig.reshard(after, replanned, dead=("a1", second))

    posts.assert_stored([[rig.spare if instance is dead else instance] for (instance,) in after])
    await posts.add(server, 2)
    await posts.assert_all_read(server)


@pytest.mark.parametrize("step", ["copy", "switch", "finish"])
@pytest.mark.parametrize("way", ["abort", "replan"])
async def test_the_new_owner_dies_while_the_old_one_has_everything(rig, peers, posts, step, way):
    before, after = [[rig.a1], *peers], [[rig.a2], *peers]
    server = await rig.serve(before)
    await posts.add(server, 1)
    await rig.reshard_until(step, before, after)
    await posts.add(server, 2)

    rig.a2.kill()
    if way == "abort":
        await rig.reshard(before, abort=True, dead=("a2",))
    else:
        await rig.reshard(before, [[f"{rig.a3.address}?name=a2"], *peers], dead=("a2",))

    posts.assert_stored(before if way == "abort" else [[rig.a3], *peers])
    await posts.assert_all_read(server)


async def test_a_reshard_resumes_without_its_target_being_said_again(rig, peers, posts):
    before, after = [[rig.a1], *peers], [[rig.a1, rig.a2], *peers]
    await posts.add(await rig.serve(before), 1)
    await rig.reshard_until("switch", before, after)

    await rig.reshard(before)

    posts.assert_stored(after)
    assert rig.a2.sets()


async def test_an_instance_dies_while_a_step_is_published_and_returns_at_another_address(rig, peers, posts):
    before, after = [[rig.a1, rig.a2], *peers], [[rig.a1, rig.a2, rig.a3], *peers]
    first, last = sorted(before[0], key=lambda instance: instance.address)
    server = await rig.serve(before)
    await posts.add(server, 1)

    async def die(step):
        if step == "switch" and last.alive and first.record() != last.record():
            rig.spare.restart_from(last.snapshot())
            last.kill()

    with pytest.raises(UnavailableError):
        await rig.reshard(before, after, at=die)
    await rig.reshard(after, spell(after).replace(last.address, rig.spare.address))

    posts.assert_stored([[first, rig.spare, rig.a3], *peers])
    await posts.assert_all_read(server)


async def test_all_that_is_left_of_an_instance_is_a_snapshot_from_before_a_reshard(rig, posts):
    farm, restored = [[rig.a1, rig.a2]], [[f"{rig.spare.address}?name=a1", rig.a2]]
    server = await rig.serve(farm)
    await posts.add(server, 1)
    rig.spare.restart_from(rig.a1.snapshot())
    await rig.reshard(farm, max_size=50)
    rig.a1.kill()

    with pytest.raises(Objection, match="lost state"):
        await rig.reshard(farm, restored)
    await rig.reshard(farm, restored, force=True)

    assert await posts.flagged(server) == len(rig.spare.sets())
    await rig.walk(restored)
    await posts.assert_all_read(server)


async def test_the_substitute_of_a_dead_instance_holds_the_only_copy_of_its_keys(rig, posts):
    farm = [[rig.a1, rig.a2]]
    server = await rig.serve(farm)
    await posts.add(server, 1)
    rig.spare.restart_from(rig.a1.snapshot())
    rig.a1.kill()

    substituted = spell(farm).replace(rig.a1.address, rig.spare.address)
    await rig.reshard(farm, substituted, dead=("a1",), accept_loss=True, force=True)

    await posts.assert_all_read(server)


async def test_the_address_that_an_instance_has_left_is_reused_before_the_mover_resumes(rig, posts):
    before, promoted = [[rig.a1], [rig.b1]], f"{rig.a2.address}?name=a1"
    server = await rig.serve(before)
    await posts.add(server, 1)
    rig.a2.restart_from(rig.a1.snapshot())
    await rig.reshard_until("delete", before, [[promoted], [rig.b1, rig.c1]])
    rig.a1.wipe()
    rig.c1.kill()

    await rig.reshard(promoted, [[promoted], [rig.b1, f"{rig.a1.address}?name=c1"]], dead=("c1",))

    posts.assert_stored([[rig.a2], [rig.b1, rig.a1]])
