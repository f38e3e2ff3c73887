"""Connections that are replaced with no outage: after a failover, and after Redis's `timeout`."""

import asyncio
import time

import pytest

from roshi import Farm, UnavailableError
from roshi.errors import InstanceError
from roshi.pool.connections import wire
from roshi.pool.connections.address import parse_farm
from roshi.pool.connections.dial import Dialer
from roshi.pool.connections.link import MAX_REPEATS
from roshi.pool.connections.node import Node
from roshi.pool.connections.settings import ConnectionSettings
from roshi.pool.fence.script import WRITES, Script
from tests.harness.ports import free_port
from tests.harness.waiting import eventually

WRITE = Script(WRITES, "return 1")


@pytest.fixture
def any_age(monkeypatch):
    monkeypatch.setattr(wire, "MIN_AGE_TO_REPLACE_S", 0)


@pytest.fixture
def instance(lab):
    return lab.instance("--repl-diskless-sync-delay", "0")


@pytest.fixture
def proxy(lab, instance):
    return lab.proxy(instance)


@pytest.fixture
async def node(proxy):
    node = Node(proxy.address, Dialer(parse_farm(proxy.address), ConnectionSettings(timeout_s=10)))
    await asyncio.gather(node.requests.command("PING"), node.bulk.command("PING"))
    yield node
    await node.close()


async def test_no_write_fails_when_a_failover_moves_the_address(lab, instance, proxy, any_age):
    promoted = lab.instance("--replicaof", "127.0.0.1", str(instance.port))
    async with Farm.connect(proxy.address, init=True) as farm:
        await farm.insert([("k", 1, "before")])
        bulk = farm._coordinator.pool.node(proxy.address).bulk
        assert await bulk.command("ZCARD", "k+") == 1
        await eventually(lambda: promoted.client.exists("k+"))
        promoted.client.replicaof("NO", "ONE")
        instance.client.replicaof("127.0.0.1", free_port())
        proxy._target = ("127.0.0.1", promoted.port)
        await farm.insert([("k", 2, "after")])
        assert await bulk.command("ZCARD", "k+") == 2
    assert promoted.sets() == {b"k+": {b"before": 1, b"after": 2}}


async def test_an_address_that_stays_read_only_is_dialled_at_a_limited_rate(instance, node, monkeypatch):
    monkeypatch.setattr(wire, "MIN_AGE_TO_REPLACE_S", 0.1)
    instance.client.replicaof("127.0.0.1", free_port())
    started = time.monotonic()
    while node.writes.connections < 4:
        with pytest.raises(InstanceError, match="READONLY"):
            await node.requests.evaluate(WRITE, [])
    assert time.monotonic() - started >= 0.2
    assert await node.bulk.command("PING") == b"PONG"
    assert (node.requests.fault, node.bulk.connections) == (None, 1)


async def test_calls_that_meet_a_closed_connection_are_repeated(instance, node, any_age, caplog):
    instance.client.client_kill_filter(_type="normal", skipme=True)
    assert await asyncio.gather(*(node.requests.command("ECHO", n) for n in "ab")) == [b"a", b"b"]
    assert (node.requests.connections, node.requests.errors, node.queued) == (2, 0, 0)
    assert "is down" not in caplog.text


async def test_repeats_have_a_limit(instance, node, any_age):
    instance.client.config_set("client-query-buffer-limit", "1mb")
    with pytest.raises(InstanceError, match="connection lost"):
        await node.requests.command("ECHO", b"x" * 2**21)
    assert node.requests.connections == 1 + MAX_REPEATS


async def test_a_repeat_to_a_dead_instance_fails_at_once(lab, any_age):
    instance = lab.instance()
    async with Farm.connect(instance.address, init=True) as farm:
        instance.kill()
        with pytest.raises(UnavailableError, match="connection refused"):
            await farm.insert([("k", 1, "m")])
