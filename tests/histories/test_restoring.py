"""Whole sets go from instance to instance by DUMP and RESTORE, and things happen between the two."""

import pytest

from roshi.cluster import keyspace


@pytest.fixture
def before_first(monkeypatch):
    """Gives a function that has a coroutine function awaited before the first "dump" or "restore"."""
    due = []

    def arrange(name, event):
        call = getattr(keyspace, name)

        async def hooked(*arguments, **options):
            if due:
                await due.pop()()
            return await call(*arguments, **options)

        due.append(event)
        monkeypatch.setattr(keyspace, name, hooked)

    yield arrange
    assert not due, "no set was copied whole"


@pytest.mark.parametrize("call", ["dump", "restore"])
@pytest.mark.parametrize("write", ["add", "delete"])
async def test_a_key_is_written_while_it_is_copied_whole(rig, peers, posts, before_first, call, write):
    before, after = [[rig.a1], *peers], [[rig.a2], *peers]
    server = await rig.serve(before)
    await posts.add(server, 1)
    await posts.add(server, 2)
    before_first(call, lambda: posts.add(server, 3) if write == "add" else posts.delete(server, 1))

    async def read_from_the_copy(step):
        if step == "finish":
            await posts.assert_all_read(server)

    await rig.reshard(before, after, at=read_from_the_copy)

    posts.assert_stored(after)


@pytest.mark.parametrize("call", ["dump", "restore"])
@pytest.mark.parametrize("victim", ["a1", "b1"])
async def test_an_instance_goes_back_while_a_walk_copies_whole_keys(rig, posts, before_first, call, victim):
    farm, victim = [[rig.a1], [rig.b1], [rig.c1]], getattr(rig, victim)
    server = await rig.serve(farm)
    old = victim.snapshot()
    await posts.add(server, 1)
    rig.a1.wipe()

    async def go_back():
        victim.load(old)

    before_first(call, go_back)
    interrupted = await rig.walk(farm)

    assert victim.address in interrupted.unreachable
    await server.survey()
    assert await server.lost() == {"a1", victim.name}
    await rig.walk(farm)
    posts.assert_stored(farm)
