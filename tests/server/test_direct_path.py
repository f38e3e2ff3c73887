"""What a healthy small request costs, counted and not timed, so that no change can slow it unseen.

If a count here must rise, run the benchmark first, and see whether the work can move off this path.
"""

import asyncio
import contextlib
import itertools
import sys
from collections import Counter
from functools import partial
from pathlib import Path

import pytest
from fastapi import FastAPI

import roshi
from roshi.events import Event, Window
from roshi.farm.coordinator import Coordinator
from roshi.farm.settings import SERVER_CACHE_BYTES, FarmSettings
from roshi.pool.connections.address import parse_farm
from roshi.pool.settings import PoolSettings
from roshi.server.api.router import Router
from roshi.server.http.connection import Connection
from roshi.server.http.embedded import serving
from roshi.server.http.sockets import listen
from roshi.server.settings import ServerSettings

SOURCE = str(Path(roshi.__file__).parent)
ROUNDS = 20
READ = {"zrevrange": 1, "hmget": 1}
WRITE = {"evalsha": 1, "hmget": 1, "hincrby": 1, "exists": 1, "zadd": 1, "xadd": 1, "hset": 1}
#: Each request, the usual calls of our own functions, and the commands that each replica runs.
REQUESTS = {
    "select": (b"POST /v1/select", b'{"keys":["k"],"limit":10}', 136, READ),
    "feed": (b"POST /v1/feed", b'{"keys":["k"],"limit":10}', 153, READ),
    "insert": (b"POST /v1/insert", b'[{"key":"k","score":SCORE,"member":"m"}]', 122, WRITE),
    "the original's select": (b"GET /", b'["aw=="]', 134, READ),
    "the original's insert": (b"POST /", b'[{"key":"aw==","score":SCORE,"member":"bQ=="}]', 119, WRITE),
}


@pytest.fixture
async def served(lab, monkeypatch):
    """The instances of three clusters, their farm, and a function that sends it a request."""
    monkeypatch.setattr("roshi.pool.pool.POLL_INTERVAL_S", 3600)
    clusters, settings, (listener,) = lab.clusters(1, 1, 1), ServerSettings(), listen("127.0.0.1", 0)
    farm = Coordinator(PoolSettings(parse_farm(str(clusters))), FarmSettings(cache_bytes=SERVER_CACHE_BYTES))
    async with farm:
        app = FastAPI()
        connection = partial(Connection, Router(farm, settings, app), settings, asyncio.Event())
        async with serving(app, listener, settings, connection, graceful=False):
            reader, writer = await asyncio.open_connection(*listener.getsockname())

            scores = itertools.count(1)

            async def send(line, body):
                body = body.replace(b"SCORE", b"%d" % next(scores))
                headers = b"Host: localhost\r\nContent-Length: %d\r\n\r\n" % len(body)
                writer.write(line + b" HTTP/1.1\r\n" + headers + body)
                assert (await reader.readuntil(b"}\n")).startswith(b"HTTP/1.1 200")

            await send(b"POST /v1/insert", b'[{"key":"k","score":0,"member":"old"}]')
            await farm.drain()
            yield clusters.instances, farm, send
            writer.close()


def commands_run(instance):
    counts = instance.client.info("commandstats")
    return Counter({name.removeprefix("cmdstat_"): found["calls"] for name, found in counts.items()})


@contextlib.contextmanager
def counting(calls):
    """Add to `calls` how many of our own functions are called meanwhile."""

    def count(frame, event, _):
        code = frame.f_code  # from Python 3.12 on, a comprehension is no call
        if event == "call" and code.co_filename.startswith(SOURCE) and not code.co_name.startswith("<"):
            calls[-1] += 1

    calls.append(0)
    sys.setprofile(count)
    try:
        yield
    finally:
        sys.setprofile(None)


@pytest.mark.parametrize("name", REQUESTS)
async def test_the_calls_and_commands_of_a_healthy_request(served, name):
    (instances, farm, send), (line, body, usual_calls, commands) = served, REQUESTS[name]
    nodes, calls = farm.pool.nodes.values(), []

    await send(line, body)
    await farm.drain()
    before = list(map(commands_run, instances))
    for _ in range(ROUNDS):
        with counting(calls):
            await send(line, body)
            while any(link.jobs for node in nodes for link in (node.requests, node.writes)):
                await asyncio.sleep(0.001)
    assert abs(min(calls) - usual_calls) <= 6  # timers and the order of replies make it vary by a few
    for instance, earlier in zip(instances, before, strict=True):
        assert commands_run(instance) - earlier == {"info": 1} | {c: n * ROUNDS for c, n in commands.items()}


@pytest.mark.parametrize(("name", "most_calls"), [("select", 18), ("insert", 15)])
async def test_requests_that_come_together_share_one_job(served, name, most_calls):
    (instances, farm, _), keys, calls = served, [b"k%d" % n for n in range(50)], []
    before = list(map(commands_run, instances))
    if name == "select":
        requests = [farm.reader.select_pages([key], Window(), 0, 10) for key in keys]
    else:
        requests = [farm.writer.write([Event(key, 1.0, b"m")], False) for key in keys]
    with counting(calls):
        await asyncio.gather(*requests)
        await farm.drain()
    assert most_calls - 4 < calls[0] / len(keys) <= most_calls
    shared, each = (READ, "zrevrange") if name == "select" else (WRITE, "zadd")
    for instance, earlier in zip(instances, before, strict=True):
        assert commands_run(instance) - earlier == {"info": 1} | shared | {each: len(keys)}


async def test_with_a_replica_down_a_request_is_still_sent_once(served):
    (dead, *others), _, send = served
    dead.kill()
    before = list(map(commands_run, others))
    for _ in range(ROUNDS):
        for line, body, *_ in (REQUESTS["select"], REQUESTS["insert"]):
            await send(line, body)
    for instance, earlier in zip(others, before, strict=True):
        run = commands_run(instance) - earlier
        assert (run["zrevrange"], run["zadd"]) == (ROUNDS, ROUNDS)
