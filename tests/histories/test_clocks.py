"""A clock that steps, in a process or in an instance, costs no event and brings back none."""

import time

import pytest

from roshi import InputError
from roshi.pool import clock, lease
from roshi.pool.fence.script import LEASE_KEYS
from roshi.pool.topology import probes
from roshi.pool.topology.policies import Policies, Policy
from roshi.reshard import amend
from tests.harness.faults import readonly

DAY_S = 86_400
true_time = time.time
steps = pytest.mark.parametrize("step_s", [2 * DAY_S, -2 * DAY_S], ids=["ahead", "back"])


@pytest.fixture
def errors_s(monkeypatch):
    """How wrong each clock is: "ours", and each instance's by its address."""
    errors, clock_s = {}, probes.clock_s

    async def wrong_clock_s(link):
        return await clock_s(link) + errors.get(link.address, 0)

    monkeypatch.setattr(probes, "clock_s", wrong_clock_s)
    monkeypatch.setattr(time, "time", lambda: true_time() + errors.get("ours", 0))
    monkeypatch.setattr(clock, "READ_INTERVAL_S", 0)
    return errors


async def farm_that_keeps_a_day(rig, farm):
    """Returns its server, which holds a fresh event and one that has expired."""
    server, now = await rig.serve(farm), true_time()
    await server.write([(b"k", now - 60, b"fresh"), (b"k", now - 1.5 * DAY_S, b"expired")])
    await server.survey()
    pool = server.coordinator.pool
    await amend.set_policies(pool, pool.topology, Policies([Policy(max_age_s=DAY_S, max_ahead_s=3_600)]))
    return server


async def members(server):
    return set((await server.read([b"k"])).events[b"k"])


@steps
@pytest.mark.parametrize("whose", ["ours", "one instance", "all instances"])
async def test_a_running_process_ignores_a_step(rig, peers, errors_s, whose, step_s):
    server = await farm_that_keeps_a_day(rig, farm := [[rig.a1], *peers])
    addresses = [cluster[0].address for cluster in farm]
    stepped = {"ours": ["ours"], "one instance": addresses[:1], "all instances": addresses}[whose]
    errors_s.update(dict.fromkeys(stepped, step_s))
    for member in (b"before a survey", b"after one"):
        await server.write([(b"k", true_time(), member)])
        assert {b"fresh", member, b"expired"} - await members(server) == {b"expired"}
        with pytest.raises(InputError, match="--max-ahead"):
            await server.write([(b"k", true_time() + DAY_S, b"early")])
        await server.survey()
    assert (await rig.walk_in(server)).removed == len(farm)
    assert set(rig.a1.sets()[b"k+"]) == {b"fresh", b"before a survey", b"after one"}
    assert server.coordinator.pool.walked_at == pytest.approx(true_time(), abs=600)


@steps
@pytest.mark.parametrize("whose", ["ours", "an instance"])
async def test_a_process_that_starts_among_wrong_clocks_has_the_right_time(
    rig, peers, errors_s, whose, step_s
):
    await farm_that_keeps_a_day(rig, farm := [[rig.a1], *peers])
    errors_s["ours" if whose == "ours" else rig.a1.address] = step_s
    server = await rig.serve(farm)
    await server.write([(b"k", true_time(), b"new")])
    assert await members(server) == {b"fresh", b"new"}
    await rig.walk(farm)
    await rig.reshard(farm, [[rig.a2], *peers])
    assert set(rig.a2.sets()[b"k+"]) == {b"fresh", b"new"}


async def test_a_process_follows_a_correction_that_both_witnesses_show(rig, errors_s, caplog):
    await farm_that_keeps_a_day(rig, [[rig.a1]])
    rig.a1.ask(("HDEL", "roshi:topology", "time"))
    errors_s["ours"] = -365 * DAY_S
    server = await rig.serve([[rig.a1]])
    assert await members(server) == {b"fresh", b"expired"}
    assert "clock is 31536000 s from the instances'" in caplog.text
    errors_s.clear()
    await server.survey()
    assert await members(server) == {b"fresh"}


async def test_a_crashed_holders_lease_ends_although_the_instance_stepped_back(rig, monkeypatch):
    server = await rig.serve([[rig.a1]])
    monkeypatch.setattr(lease, "TTL_S", 0.2)
    rig.a1.ask(("SET", LEASE_KEYS["walk"], "process 1 on gone|0|", "EX", 2 * DAY_S))
    async with lease.Lease(server.coordinator.pool, "walk", [rig.a1.address]):
        pass
    assert not rig.a1.ask(("EXISTS", LEASE_KEYS["walk"]))


@pytest.mark.parametrize("clusters", [2, 3])
@pytest.mark.parametrize("process", ["starts", "runs"])
async def test_one_machines_wrong_clock_costs_nothing_while_the_others_are_down(
    rig, errors_s, clusters, process, monkeypatch
):
    """The machine has a server and one instance."""
    others = rig.peers(clusters)
    server = await farm_that_keeps_a_day(rig, farm := [[rig.a1], *others])
    monkeypatch.setattr(clock, "MAX_READING_AGE_S", 0)
    for (instance,) in others:
        instance.kill()
    errors_s.update({"ours": 2 * DAY_S, rig.a1.address: 2 * DAY_S})
    if process == "starts":
        server = await rig.serve(farm)
    await server.survey()

    monkeypatch.setattr(clock, "MAX_READING_AGE_S", 30)
    for (instance,) in others:
        instance.revive()
    await server.reconnect()
    await server.write([(b"k", true_time(), b"new")])
    await rig.walk_in(server)
    assert set(rig.a1.sets().get(b"k+", ())) == {b"fresh", b"new"}


async def test_a_process_that_can_read_no_clock_at_its_start_goes_by_the_count_of_others(rig, errors_s):
    await farm_that_keeps_a_day(rig, farm := [[rig.a1]])
    errors_s["ours"] = 2 * DAY_S
    with readonly(rig.a1.instance, None):
        server = await rig.serve(farm)
        assert await members(server) == {b"fresh"}
