"""A name leads to the wrong Redis for a while, as after pods swap addresses, and then to the right one."""

import pytest

from roshi import Farm
from roshi.farm.reports import status
from roshi.pool.connections import names, wire
from tests.harness.names import Names
from tests.harness.ports import free_port
from tests.harness.proxy import Proxy
from tests.harness.waiting import eventually

RIGHT, WRONG = ["127.0.0.1"], ["127.0.0.2"]


@pytest.fixture
def dns(monkeypatch):
    monkeypatch.setattr(wire, "MIN_AGE_TO_REPLACE_S", 0)
    monkeypatch.setattr(names, "ANSWER_KEPT_S", 0)
    monkeypatch.setattr("roshi.pool.pool.POLL_INTERVAL_S", 0.05)
    return Names(monkeypatch, pod=RIGHT).known


def pod(lab, right, wrong):
    """An address whose name can lead to either instance."""
    port = free_port()
    for instance, (host,) in ((right, RIGHT), (wrong, WRONG)):
        lab.callback(Proxy(port, instance.port, host).stop)
    return f"pod:{port}"


@pytest.mark.parametrize("stranger", ["another member", "another farm", "an unknown format", "empty"])
@pytest.mark.parametrize("astray", [["requests"], ["requests", "writes"]], ids=" and ".join)
async def test_the_connection_for_requests_finds_back(lab, dns, stranger, astray):
    right, peer, spare = lab.clusters(3).instances
    if stranger == "another farm":
        async with Farm.connect(spare.address, init=True):
            pass
    elif stranger == "an unknown format":
        spare.client.hset("roshi:topology", mapping={"fence": "other:1", "record": '{"format": 99}'})
    address = pod(lab, right, peer if stranger == "another member" else spare)
    async with Farm.connect(f"{address};{peer.address}", init=True) as farm:
        node = farm._coordinator.pool.node(address)
        dns["pod"] = WRONG
        for name in astray:
            getattr(node, name).reconnect()
        await farm._coordinator.pool.refresh()
        await eventually(lambda: node._requests_wire.peer[0] in WRONG)

        dns["pod"] = RIGHT

        await eventually(lambda: node._requests_wire.peer[0] in RIGHT and not node.problem)
        await farm.insert([("k", 1, "m")])
        assert right.sets() == {b"k+": {b"m": 1}}
        report = await status.report(farm._coordinator.routes)
        assert not any("--dead" in (advice.command or "") for advice in report.advice)


@pytest.mark.parametrize("side", ["writes", "bulk", "blocking"])
async def test_a_side_connection_that_alone_went_astray_finds_back(lab, dns, side):
    right, peer = lab.clusters(2).instances
    address = pod(lab, right, peer)
    async with Farm.connect(f"{address}?name=right;{peer.address}", init=True) as farm:
        link = getattr(farm._coordinator.pool.node(address), side)
        dns["pod"] = WRONG
        link.reconnect()
        assert await link.command("HGET", "roshi:topology", "name") != b"right"

        dns["pod"] = RIGHT

        for _ in range(200):
            await farm._coordinator.pool.refresh()
            if (name := await link.command("HGET", "roshi:topology", "name")) == b"right":
                break
        assert name == b"right"
