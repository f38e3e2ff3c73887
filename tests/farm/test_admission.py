"""A policy that arrives during a write refuses it only if nothing of it was stored."""

import asyncio
import time

import pytest

from roshi import InputError, OverloadedError, QuorumError
from roshi.events import Event
from roshi.farm.coordinator import Coordinator
from roshi.farm.settings import FarmSettings
from roshi.pool.connections.address import parse_farm
from roshi.pool.connections.settings import ConnectionSettings
from roshi.pool.settings import PoolSettings
from roshi.pool.topology.policies import Policies, Policy
from roshi.reshard import amend
from tests.harness.waiting import eventually

AHEAD = Event(b"ahead", time.time() + 10**6, b"m")
FINE = [Event(b"k", float(n), b"m%d" % n) for n in range(1_000)]


@pytest.fixture(autouse=True)
def no_polling(monkeypatch):
    monkeypatch.setattr("roshi.pool.pool.POLL_INTERVAL_S", 3600)


def process(farm, timeout_s=10):
    settings = PoolSettings(parse_farm(str(farm)), connection=ConnectionSettings(timeout_s))
    return Coordinator(settings, FarmSettings(repair_strategy="NoRepairs"))


class HeldBack:
    """A tally whose decision reaches its writer through a coroutine of the test's."""

    def __init__(self, tally, decided):
        self._tally, self.decided = tally, decided

    def __getattr__(self, name):
        return getattr(self._tally, name)


async def limit_scores(farm):
    async with process(farm) as operator:
        await amend.set_policies(operator.pool, operator.pool.topology, Policies([Policy(max_ahead_s=60)]))


@pytest.mark.parametrize("size", [1, 2, 3])
async def test_a_write_that_has_begun_is_finished(lab, size, monkeypatch):
    clusters = lab.clusters(*[1] * size)
    async with process(clusters) as server:
        send, stored = server.writer._send, []

        async def with_a_policy_once_stored(done):
            await done
            stored.append(True)
            await limit_scores(clusters)

        def first_call(*arguments):
            call = send(*arguments)
            return call if stored else HeldBack(call, lambda: with_a_policy_once_stored(call.decided()))

        monkeypatch.setattr(server.writer, "_send", first_call)
        await server.writer.write([*FINE, AHEAD], False)
        assert server.pool.topology.policies
    assert [sorted(map(len, sets.values())) for sets in clusters.contents()] == [[1, 1_000]] * size


@pytest.mark.parametrize("dead", [False, True])
async def test_one_that_the_fence_stopped_is_refused_whole(lab, dead):
    clusters = lab.clusters(1, 1, 1)
    async with process(clusters) as server:
        await limit_scores(clusters)
        if dead:
            clusters[2][0].kill()
            link = server.pool.node(clusters[2][0].address).writes
            await asyncio.gather(link.command("PING"), return_exceptions=True)
            await eventually(lambda: link.fault)
        with pytest.raises(InputError, match=r"^event 1000: .*--max-ahead"):
            await server.writer.write([*FINE, AHEAD], False)
    assert [instance.sets() for instance in clusters.instances[:2]] == [{}, {}]


async def test_one_that_a_replica_may_have_stored_is_no_bad_input(lab):
    clusters = lab.clusters(1, 1, 1)
    async with process(clusters, timeout_s=1) as server:
        await limit_scores(clusters)
        clusters[2][0].freeze()
        with pytest.raises(QuorumError, match=r"may still land: event 0: .*--max-ahead"):
            await server.writer.write([AHEAD], False)
        clusters[2][0].thaw()


@pytest.mark.parametrize("size", [1, 2, 3])
async def test_a_full_queue_stops_no_retry_of_another_route(lab, size, monkeypatch):
    clusters = lab.clusters(*[2] * size)
    async with process(clusters) as server:
        keys = [b"k%d" % n for n in range(40)]
        (full, _), (free, fine) = server.routes.current().split(keys).items()
        for instance in clusters.instances:
            if instance.address in [node.address for node in free.nodes]:
                instance.client.flushall()  # its fence fails until a survey
        for node in full.nodes:
            monkeypatch.setattr(node.writes, "_queued_bytes", 2**40)
        with pytest.raises(OverloadedError):
            await server.writer.write([Event(key, 1.0, b"m") for key in keys], False)
    assert len(clusters.contents()[0]) == len(fine)


@pytest.mark.parametrize("count", [1, 4, 5])
async def test_inserts_that_all_lose_do_not_mind_a_foreign_value_in_place_of_the_live_set(lab, count):
    clusters = lab.clusters(1)
    async with process(clusters) as server:
        await server.writer.clear([(b"k", 100.0)])
        clusters[0][0].client.set(b"k+", "another type")
        await server.writer.write([Event(b"k", 1.0, b"m%d" % n) for n in range(count)], False)
        with pytest.raises(QuorumError, match="WRONGTYPE"):
            await server.writer.write([Event(b"k", 101.0, b"m%d" % n) for n in range(count)], False)
