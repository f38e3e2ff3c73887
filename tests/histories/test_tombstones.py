"""A tombstone outlives every copy that it beats, even in a key that has `max_size` newer ones."""

import pytest

from roshi import metrics
from roshi.cluster import keyspace

MAX_SIZE = 5
NEWER = range(100, 100 + MAX_SIZE)


async def serve_with_full_tombstone_sets(rig, farm, posts, **settings):
    server = await rig.serve(farm, max_size=MAX_SIZE, **settings)
    for score in NEWER:
        await posts.delete(server, score)
    return server


def tombstone_counts(*instances):
    return {len(rows) for i in instances for name, rows in i.sets().items() if name.endswith(b"-")}


@pytest.mark.parametrize("healer", ["reads and hints", "a walk"])
@pytest.mark.parametrize(("clusters", "quorum"), [(2, "1"), (3, "2")])
async def test_an_old_post_is_deleted_while_a_replica_restarts(rig, posts, clusters, quorum, healer):
    farm = [[rig.a1], *rig.peers(clusters)]
    server = await serve_with_full_tombstone_sets(rig, farm, posts, quorum=quorum, repairs=healer != "a walk")
    await posts.add(server, 1)

    rig.a1.kill()
    await posts.delete(server, 1)
    await rig.walk(farm)
    rig.a1.revive()
    await server.reconnect()
    await posts.assert_all_read(server)
    await (rig.walk(farm) if healer == "a walk" else server.coordinator.drain())

    live = [name for (instance,) in farm for name in instance.sets() if name.endswith(b"+")]
    assert not live, "a deleted post is stored as live"
    await posts.assert_all_read(server)


@pytest.mark.parametrize("walker", [False, True], ids=["alone", "beside a walker"])
@pytest.mark.parametrize("step", ["prepare", "copy", "switch", "finish", "delete"])
async def test_an_old_post_is_deleted_during_a_healthy_reshard(rig, peers, posts, step, walker):
    before, after = [[rig.a1], *peers], [[rig.a1, rig.a2], *peers]
    server = await serve_with_full_tombstone_sets(rig, before, posts)
    await posts.add(server, 1)
    await rig.reshard_until(step, before, after)

    await posts.delete(server, 1)
    if walker:
        await rig.walk(before)
    await rig.reshard(before, after)

    await posts.assert_all_read(server)
    await rig.walk(after)
    await posts.assert_all_read(server)


async def test_an_old_post_is_deleted_at_finish_and_the_reshard_is_aborted(rig, peers, posts):
    before, after = [[rig.a1], *peers], [[rig.a2], *peers]
    server = await serve_with_full_tombstone_sets(rig, before, posts)
    await posts.add(server, 1)
    await rig.reshard_until("delete", before, after)

    await posts.delete(server, 1)
    await rig.walk(before)
    await rig.reshard(before, abort=True)

    await posts.assert_all_read(server)


async def test_a_walk_trims_the_tombstones_that_every_replica_holds(rig, peers, posts):
    farm = [[rig.a1], *peers]
    server = await serve_with_full_tombstone_sets(rig, farm, posts)
    await posts.add(server, 1)
    await posts.delete(server, 1)
    instances = [instance for (instance,) in farm]
    assert tombstone_counts(*instances) == {MAX_SIZE + 1}

    await rig.walk(farm)

    assert tombstone_counts(*instances) == {MAX_SIZE}
    assert set(rig.a1.sets()[posts.keys[0] + b"-"].values()) == set(NEWER)
    await posts.assert_all_read(server)


async def test_an_older_delete_that_arrives_during_a_trim_costs_no_newer_tombstone(rig, monkeypatch):
    server = await rig.serve([[rig.a1]], max_size=MAX_SIZE)
    await server.write([(b"key", n, b"%d" % n) for n in (2, *NEWER)], deleted=True)
    pieces = keyspace.pieces

    async def followed_by_a_delete(*arguments, **options):
        monkeypatch.setattr(keyspace, "pieces", pieces)
        found = await pieces(*arguments, **options)
        await server.write([(b"key", 1, b"late")], deleted=True)
        return found

    monkeypatch.setattr(keyspace, "pieces", followed_by_a_delete)
    await rig.walk([[rig.a1]])

    assert keyspace.pieces is pieces
    assert set(rig.a1.sets()[b"key-"].values()) >= set(NEWER)


async def test_the_tombstones_of_a_key_have_a_hard_bound_and_what_it_drops_is_counted(rig):
    server = await rig.serve([[rig.a1]], max_size=MAX_SIZE)

    await server.write([(b"key", n, b"%d" % n) for n in range(MAX_SIZE + 1_007)], deleted=True)

    assert tombstone_counts(rig.a1) == {MAX_SIZE + 1_000}
    assert server.coordinator.metrics.cells[metrics.TOMBSTONES_DROPPED] == 7
