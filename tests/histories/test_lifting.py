"""What has expired or was deleted stays gone when a limit is lifted, and old events can be written anew."""

import json
import time

import pytest

from roshi.errors import ConfigError, UnavailableError
from roshi.pool.topology import codec
from roshi.pool.topology.policies import Policies, Policy
from roshi.reshard import amend
from tests.harness.programs import BIN, run
from tests.harness.rig import Crash, spell
from tests.histories.test_clocks import errors_s  # noqa: F401
from tests.histories.test_erasing import set_policies

DAY_S = 86_400
KEYS = [b"in:vip:%d" % n for n in range(8)]
MONTH = Policy(b"in:", max_age_s=30 * DAY_S)
LIFTS = {
    "lengthened": [Policy(b"in:", max_age_s=90 * DAY_S)],
    "lifted": [Policy(b"in:", max_size=99)],
    "removed": [],
    "an exception": [MONTH, Policy(b"in:vip:")],
}


def days_ago(days):
    return int(time.time()) - days * DAY_S


async def with_expired_events(rig, farm):
    server, old = await rig.serve(farm), days_ago(40)
    events = [(old, b"expired"), (old, b"deleted"), (days_ago(29), b"young")]
    await server.write([(key, *event) for key in [*KEYS, b"other"] for event in events])
    await server.survey()
    await set_policies(rig, farm, MONTH)
    await server.write([(key, old, b"deleted") for key in KEYS], deleted=True)
    await server.survey()
    return server


async def members(server, keys=KEYS):
    return [set(events) for events in (await server.read(keys)).events.values()]


async def assert_lifted(rig, farm, server):
    await rig.walk(farm)
    assert await members(server) == [{b"young"}] * len(KEYS)
    await server.write([(key, days_ago(41), b"expired") for key in KEYS])
    assert await members(server) == [{b"young", b"expired"}] * len(KEYS)
    assert await members(server, [b"other"]) == [{b"young", b"expired", b"deleted"}]


@pytest.mark.parametrize("lift", LIFTS)
async def test_expired_events_stay_gone_and_can_be_written_anew(rig, peers, lift):
    server = await with_expired_events(rig, farm := [[rig.a1, rig.a2], *peers])
    await set_policies(rig, farm, *LIFTS[lift])
    await assert_lifted(rig, farm, server)
    assert server.coordinator.pool.topology.policies == Policies(LIFTS[lift])


async def test_an_interrupted_lift_shows_nothing_and_status_says_how_to_end_it(rig, peers, monkeypatch):
    async def crash(*_):
        raise Crash

    server = await with_expired_events(rig, farm := [[rig.a1, rig.a2], *peers])
    with monkeypatch.context() as patch, pytest.raises(Crash):
        patch.setattr(amend, "_purge", crash)
        await set_policies(rig, farm, *LIFTS["lengthened"])
    assert await members(server) == [{b"young"}] * len(KEYS)
    await rig.reshard(farm, farm := [[rig.a3], *peers])
    await server.survey()
    (command,) = [advice.command for advice in (await server.status()).advice if "lifted" in advice.message]
    run("-c", command.replace("roshi", str(BIN / "roshi"), 1), program="/bin/sh")
    await assert_lifted(rig, farm, server)


@pytest.mark.parametrize("fault", ["dies", "goes back"])
async def test_a_lift_does_not_end_without_every_replica(rig, fault, monkeypatch):
    server = await with_expired_events(rig, farm := [[rig.a1], *rig.peers(3)])
    snapshot, purge = rig.c1.snapshot(), amend._purge

    async def failing(node, fence, purges):
        if node.address == rig.c1.address and fault == "dies":
            rig.c1.kill()
        await purge(node, fence, purges)
        if node.address == rig.c1.address:
            rig.c1.load(snapshot)

    with monkeypatch.context() as patch, pytest.raises(UnavailableError, match="run the command again"):
        patch.setattr(amend, "_purge", failing)
        patch.setattr(amend, "RETRY_S", 0)
        await set_policies(rig, farm)
    rig.c1.revive()
    await server.reconnect()
    assert await members(server) == [{b"young"}] * len(KEYS)
    run("policy", "remove", "in:", "--redis", spell(farm))
    await assert_lifted(rig, farm, server)


async def test_a_lift_sees_a_slow_replica_go_back(rig, lab, monkeypatch):
    far_away = lab.proxy(rig.b1.instance)
    await with_expired_events(rig, farm := [[rig.a1], [far_away.address]])
    purge = amend._purge

    async def undone(node, fence, purges):
        before = rig.b1.snapshot()
        await purge(node, fence, purges)
        if node.address == far_away.address:
            rig.b1.load(before)
            monkeypatch.setattr("roshi.pool.topology.survey.WAIT_S", 0.01)
            far_away.delay_s = 0.1

    monkeypatch.setattr(amend, "_purge", undone)
    with pytest.raises(UnavailableError, match="went back to an older state"):
        await set_policies(rig, farm)


async def test_another_type_under_one_name_spares_no_large_key(rig):
    server = await with_expired_events(rig, farm := [[rig.a1]])
    rig.a1.ask(
        ("SET", "in:odd+", "text"),
        ("ZADD", "in:odd-", 1, "m"),
        ("ZADD", KEYS[0] + b"+", *(part for n in range(12_000) for part in (n, n))),
    )
    await set_policies(rig, farm)
    assert await members(server) == [{b"young"}] * len(KEYS)


@pytest.mark.parametrize("error_s", [-20 * DAY_S, 20 * DAY_S])
async def test_an_operator_with_a_wrong_clock_lifts_nothing(rig, errors_s, error_s):  # noqa: F811
    await with_expired_events(rig, farm := [[rig.a1]])
    before = rig.a1.sets(), rig.a1.record()
    errors_s["ours"] = error_s
    with pytest.raises(ConfigError, match="no telling which events have expired"):
        await set_policies(rig, farm)
    assert (rig.a1.sets(), rig.a1.record()) == before


async def test_a_raised_max_size_brings_back_no_event_that_was_deleted(rig):
    server = await rig.serve(farm := [[rig.a1], *rig.peers(3)], max_size=2)
    await server.write([(b"k", 1, b"deleted")])
    await server.survey()
    rig.c1.kill()
    await server.write(
        [(b"k", 1, b"deleted"), *((b"k", n, b"gone%d" % n) for n in range(2, 9))], deleted=True
    )
    await server.write([(b"k", n, b"%d" % n) for n in (10, 11, 12)])
    await rig.walk(farm)
    rig.c1.revive()
    await set_policies(rig, farm, Policy(b"k", max_size=100))
    await rig.walk(farm)
    assert await members(server, [b"k"]) == [{b"11", b"12"}]


async def test_a_record_that_notes_its_last_lift_opens(rig):
    server = await rig.serve([[rig.a1]])
    record = json.loads(rig.a1.record()) | {"lift_epoch": 1}
    assert codec.decode(json.dumps(record).encode()) == server.coordinator.pool.topology
