"""A copy is deleted only when the data, compared just before, shows that the key's owners hold all of it."""

import contextlib

import pytest

from roshi.errors import ConfigError, RoshiError


@pytest.mark.parametrize("once", [True, False], ids=["walk --once", "the daemon"])
async def test_the_new_owner_restarts_empty_at_finish_and_a_walk_comes_first(rig, peers, posts, once):
    old, new = rig.a1, rig.a2
    before, after = [[old], *peers], [[new], *peers]
    server = await rig.serve(before)
    await posts.add(server, 1)
    await rig.reshard_until("delete", before, after)
    await server.survey()

    new.wipe()
    await server.survey()
    await rig.walk(before, once=once)
    await posts.flagged(server)
    await rig.reshard(before, after)

    posts.assert_stored(after)
    assert old.sets() == {}
    await rig.walk(after)
    await posts.assert_all_read(server)


@pytest.mark.parametrize("mover", ["goes on", "is run again"])
async def test_the_new_owner_restarts_at_finish_from_a_snapshot_taken_at_copy(rig, peers, posts, mover):
    old, new = rig.a1, rig.a2
    before, after = [[old], *peers], [[new], *peers]
    server = await rig.serve(before)
    await posts.add(server, 1)
    await posts.add(server, 2)
    await posts.delete(server, 1)
    snapshots = []

    async def roll_back(step):
        if step == "copy" and not snapshots:
            snapshots.append(new.snapshot())
        elif step == "delete" and snapshots:
            new.restart_from(snapshots.pop())
            if mover == "is run again":
                raise RoshiError("the mover dies too")

    with contextlib.suppress(RoshiError):
        await rig.reshard(before, after, at=roll_back)
    await rig.reshard(before, after)

    posts.assert_stored(after)
    assert old.sets() == {}


async def test_a_new_owner_that_silently_lacks_keys_gets_them_before_the_old_copies_go(rig, peers, posts):
    """As after an eviction: no counter falls and no mark is set, so only the data can tell."""
    before, after = [[rig.a1], *peers], [[rig.a2], *peers]
    server = await rig.serve(before)
    await posts.add(server, 1)
    await posts.add(server, 2)
    await posts.delete(server, 1)
    await rig.reshard_until("delete", before, after)

    rig.a2.ask(("DEL", *sorted(rig.a2.sets())[::3]))
    await rig.reshard(before, after)

    posts.assert_stored(after)


async def test_an_old_copy_does_not_revive_what_was_deleted_after_it_stopped_taking_writes(rig, peers, posts):
    before, after = [[rig.a1], *peers], [[rig.a2], *peers]
    server = await rig.serve(before)
    await posts.add(server, 1)
    await rig.reshard_until("delete", before, after)

    await posts.delete(server, 1)
    assert all(name.endswith(b"+") for name in rig.a1.sets())
    await rig.reshard(before, after)

    posts.assert_stored(after)


@pytest.mark.parametrize("room", ["is made first", "is made only after a refusal"])
async def test_three_clusters_are_resharded_down_to_the_one_that_was_full(rig, posts, room):
    before, full = [[rig.a1], [rig.b1], [rig.c1]], rig.a1
    server = await rig.serve(before)
    await posts.add(server, 1)
    full.fill()
    await posts.add(server, 2)
    await posts.delete(server, 1)

    if room != "is made first":
        with pytest.raises(RoshiError, match="OOM"):
            await rig.reshard(before, [[full]])
        assert await posts.flagged(server) == 0
        posts.assert_stored(before[1:])
    full.make_room()
    await rig.reshard(before, [[full]])

    posts.assert_stored([[full]])
    assert rig.b1.sets() == rig.c1.sets() == {}
    await posts.assert_all_read(server)


async def test_dropping_a_cluster_keeps_the_writes_that_only_it_and_one_other_had(rig, posts):
    """With 2 clusters a read trusts either, so each must first get what it missed."""
    before = [[rig.a1], [rig.b1], [rig.c1]]
    server = await rig.serve(before)
    for score, absent in enumerate((rig.a1, rig.b1)):
        absent.fill()
        await posts.add(server, score)
        absent.make_room()

    await rig.reshard(before, before[:2])

    posts.assert_stored(before[:2])


async def test_abort_with_dead_is_refused_while_the_instance_answers(rig, peers, posts):
    before, after = [[rig.a1], *peers], [[rig.a2], *peers]
    server = await rig.serve(before)
    await posts.add(server, 1)
    await rig.reshard_until("delete", before, after)
    await posts.add(server, 2)

    with pytest.raises(ConfigError, match=r"answers|--accept-loss"):
        await rig.reshard(before, abort=True, dead=("a2",))
    with pytest.raises(ConfigError, match="answers"):
        await rig.reshard(before, abort=True, dead=("a2",), accept_loss=True)
    with pytest.raises(ConfigError, match="answers"):
        await rig.reshard(before, after, dead=("a1",), accept_loss=True)
    await rig.reshard(before, abort=True)

    posts.assert_stored(before)


async def test_abort_with_dead_is_refused_when_the_dead_instance_has_the_only_copy(rig, posts):
    before, after = [[rig.a1]], [[rig.a2]]
    server = await rig.serve(before)
    await posts.add(server, 1)
    await rig.reshard_until("delete", before, after)
    await posts.add(server, 2)

    rig.a2.kill()
    with pytest.raises(ConfigError, match="--accept-loss"):
        await rig.reshard(before, abort=True, dead=("a2",), force=True)
    rig.a2.revive()
    await rig.reshard(before, after)

    posts.assert_stored(after)


@pytest.mark.parametrize("step", ["switch", "finish", "delete"])
async def test_the_old_owner_is_wiped_and_the_reshard_is_aborted(rig, peers, posts, step):
    before, after = [[rig.a1], *peers], [[rig.a2], *peers]
    server = await rig.serve(before)
    await posts.add(server, 1)
    await rig.reshard_until(step, before, after)
    await server.survey()

    rig.a1.wipe()
    await server.survey()
    await rig.walk(after)
    await rig.reshard(after, abort=True)

    posts.assert_stored(before)
    assert rig.a2.sets() == {}
