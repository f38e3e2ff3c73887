"""An abort is stored before it acts, and stays an abort whoever resumes it."""

import json

import pytest

from roshi.errors import BusyError, ConfigError
from roshi.pool.fence.script import TOPOLOGY_KEY
from tests.harness.programs import run
from tests.harness.rig import Crash, spell


async def interrupted_abort(rig, posts, peers, reshard_stops, abort_stops):
    """a1 was being replaced by a2. Returns a running server, and the farm before and after."""
    before, after = [[rig.a1], *peers], [[rig.a2], *peers]
    server = await rig.serve(before)
    await posts.add(server, 1)
    await rig.reshard_until(reshard_stops, before, after)
    await posts.add(server, 2)
    await rig.reshard_until(abort_stops, before, abort=True)
    return server, before, after


@pytest.mark.parametrize(
    ("reshard_stops", "abort_stops"),
    [("copy", "end"), ("finish", "copy"), ("end", "switch"), ("end", "prepare"), ("end", "delete")],
)
async def test_an_interrupted_abort_is_resumed_as_an_abort(rig, peers, posts, reshard_stops, abort_stops):
    server, before, after = await interrupted_abort(rig, posts, peers, reshard_stops, abort_stops)

    status = await server.status()
    assert (status.reshard_state, status.aborting) == ("stopped", True)
    assert {i.name: i.target_share for i in status.clusters[0].instances} == {"a1": 1, "a2": 0}
    (advice,) = (advice for advice in status.advice if not advice.instances)
    assert "abort" in advice.message and advice.command.endswith("--abort")
    with pytest.raises(BusyError, match="being aborted"):
        await rig.reshard(before, after)
    assert (await rig.reshard(before)).aborting

    posts.assert_stored(before)
    assert rig.a2.sets() == {}
    await posts.assert_all_read(server)
    assert not (await server.status()).aborting


@pytest.mark.parametrize("field", ["aborting", "past_losses"])
async def test_a_record_that_an_earlier_release_passed_on_is_no_rivals(rig, posts, field):
    server, before, _ = await interrupted_abort(rig, posts, [], "finish", "copy")
    record = json.loads(rig.a1.ask(("HGET", TOPOLOGY_KEY, "record")))
    record["past_losses"] = [["gone 1"]]
    rig.a1.ask(("HSET", TOPOLOGY_KEY, "record", json.dumps(record)))
    del (record["change"] if field == "aborting" else record)[field]
    rig.a2.ask(("HSET", TOPOLOGY_KEY, "record", json.dumps(record)))

    await rig.reshard(before, abort=True)
    posts.assert_stored(before)
    await posts.assert_all_read(server)


async def test_an_abort_that_only_one_instance_has_stored_is_an_abort(rig, posts):
    before, after = [[rig.a1]], [[rig.a1, rig.a2]]
    await posts.add(await rig.serve(before), 1)
    await rig.reshard_until("finish", before, after)

    async def die_after_the_first_instance(_):
        if rig.a1.record() != rig.a2.record():
            raise Crash

    with pytest.raises(Crash):
        await rig.reshard(before, abort=True, at=die_after_the_first_instance)

    assert "an abort has stopped" in run("status", "--redis", spell(before), check=False).stdout
    assert "aborted: " in run("reshard", "--redis", spell(before), "--yes").stdout
    posts.assert_stored(before)


async def test_an_abort_whose_old_owner_dies_goes_forward_only_when_told_the_target(rig, posts):
    server, _, after = await interrupted_abort(rig, posts, [], "end", "switch")
    rig.a1.kill()

    with pytest.raises(ConfigError, match="resume instead"):
        await rig.reshard(after, dead=("a1",))
    await rig.reshard(after, after, dead=("a1",))

    posts.assert_stored(after)
    await posts.assert_all_read(server)


async def test_the_advice_for_an_instance_that_dies_in_an_abort_finishes_the_abort(rig, posts):
    server, before, _ = await interrupted_abort(rig, posts, [], "switch", "delete")
    rig.a2.kill()

    (advice,) = (advice for advice in (await server.status()).advice if advice.severity == "fault")
    assert advice.command.endswith("--abort --dead a2")
    await rig.reshard(before, abort=True, dead=("a2",))

    await posts.assert_all_read(server)


@pytest.mark.parametrize("moved", ["a1", "a2"])
async def test_an_instance_gets_a_new_address_in_an_abort(rig, peers, posts, moved):
    server, before, after = await interrupted_abort(rig, posts, peers, "end", "switch")
    await server.survey()
    rig.spare.restart_from(getattr(rig, moved).snapshot())
    getattr(rig, moved).kill()
    readdressed = [[f"{rig.spare.address}?name={moved}"], *peers]

    assert (await rig.reshard(after if moved == "a1" else before, readdressed)).aborting

    posts.assert_stored([[rig.spare if moved == "a1" else rig.a1], *peers])
    await posts.assert_all_read(server)
