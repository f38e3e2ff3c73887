"""`watch`, in both clients and in `Farm`."""

import asyncio
import contextlib
import json

import pytest

from roshi import AsyncClient, Client, Farm, InputError, UnavailableError
from roshi.client import watching
from roshi.client.messages import Response
from roshi.client.servers import Servers
from roshi.client.urls import parse_urls
from tests.harness.ports import free_port
from tests.harness.waiting import eventually


class Threaded:
    """`Client`, as if it were asynchronous."""

    def __init__(self, client):
        self._client = client

    async def watch(self, *arguments, **options):
        with contextlib.closing(self._client.watch(*arguments, **options)) as changes:
            while True:
                yield await asyncio.to_thread(next, changes)


@pytest.fixture(scope="module")
def clusters(module_lab):
    return module_lab.clusters(1, 1, 1)


@pytest.fixture(scope="module")
def writer(module_lab, clusters):
    with Client((server := module_lab.server(clusters)).url) as client:
        client.url = server.url
        yield client


@contextlib.asynccontextmanager
async def opened(kind, urls, clusters=None, **options):
    if kind == "Client":
        with Client(urls, **options) as client:
            yield Threaded(client)
    else:
        async with (
            AsyncClient(urls, **options)
            if kind == "AsyncClient"
            else Farm.connect(str(clusters), init=True) as it
        ):
            yield it


@pytest.fixture(params=["Client", "AsyncClient", "Farm"])
async def watcher(request, clusters, writer):
    async with opened(request.param, writer.url, clusters) as it:
        yield it


@pytest.fixture
def key(request):
    return request.node.name.encode() + b"\xff"


async def take(changes):
    return await asyncio.wait_for(anext(changes), 20)


@pytest.mark.parametrize("by", ["key", "repeated keys", "prefix", "list"])
async def test_it_yields_every_kind_of_change(watcher, writer, key, by):
    writer.insert([(b"list:" + key, 1, key[1:])])
    chosen = {
        "key": {"keys": key},
        "repeated keys": {"keys": [key, key]},
        "prefix": {"prefix": key[:-1]},
        "list": {"keys_from": b"list:" + key, "key_prefix": key[:1]},
    }[by]
    async with contextlib.aclosing(watcher.watch(**chosen)) as changes:
        assert (await take(changes)).op == "ready"
        for op, event in (
            ("insert", (key, 1.5, b"\xfe")),
            ("delete", (key, 2, b"")),
            ("clear", (key, 3, None)),
        ):
            getattr(writer, op)([event[: 2 if op == "clear" else 3]])
            change = await take(changes)
            assert (change.op, change.key, change.score, change.member) == (op, *event)


async def test_the_position_of_any_change_misses_none_of_those_after_it(watcher, writer, key):
    async with contextlib.aclosing(watcher.watch(key)) as changes:
        await take(changes)
        writer.insert((key, 1, member) for member in "abc")
        first = await take(changes)
    async with contextlib.aclosing(watcher.watch(key, position=first.position)) as changes:
        members = {first.member}
        while (change := await take(changes)).op != "ready":
            members.add(change.member)
    assert members == {b"a", b"b", b"c"}


@pytest.mark.parametrize(
    "options",
    [{}, {"keys": "k", "prefix": "k"}, {"keys": "k", "position": "x"}, {"keys": "k", "position": 5}],
)
async def test_bad_arguments_raise(watcher, options):
    with pytest.raises(InputError):
        await take(watcher.watch(**options))


async def test_closing_a_farm_ends_its_watches(clusters, writer):
    async with Farm.connect(str(clusters), init=True) as farm:
        await take(changes := farm.watch("k"))
    with pytest.raises(UnavailableError, match="closed"):
        await take(changes)


@pytest.mark.parametrize("kind", ["Client", "AsyncClient"])
async def test_a_client_outlasts_its_servers_and_gives_text(lab, clusters, writer, kind):
    first, port = lab.server(clusters), free_port()
    async with (
        opened(kind, [first.url, f"http://127.0.0.1:{port}"], text=True, retries=0) as client,
        contextlib.aclosing(client.watch(kind)) as changes,
    ):
        assert (await take(changes)).op == "ready"
        first.kill()
        assert (await take(changes)).op == "degraded"
        writer.insert([(kind, 1, "missed")])
        second = lab.http_program(
            "serve", "--init", "--redis", clusters, "--port", port, "--workers", 1, port=port
        )
        assert [(await take(changes))[:4] for _ in range(2)] == [
            ("insert", kind, 1, "missed"),
            ("ready", None, None, None),
        ]
        await changes.aclose()
        await eventually(lambda: second.metrics()["roshiserver_watch_open"] == 0)


@pytest.mark.parametrize("kind", ["Client", "AsyncClient"])
async def test_a_wrong_url_fails_at_once(kind):
    async with opened(kind, f"http://127.0.0.1:{free_port()}", retries=0) as client:
        with pytest.raises(UnavailableError):
            await take(client.watch("k"))


def test_a_heartbeat_is_not_yielded_and_moves_the_position_from_which_a_watch_resumes():
    servers = Servers(parse_urls("http://127.0.0.1:1", None), retries=0)
    steps = watching.watch(servers, {"keys": []}, None, str)
    next(steps)
    steps.send(Response(200, {}, b"", stream="the stream"))
    heartbeat = b"id: moved\nevent: heartbeat\ndata: {}\n\n"
    for piece in (heartbeat[:-1], heartbeat[-1:] + b"id: unfinished\n"):
        assert steps.send(piece) == []
        next(steps)
    assert json.loads(steps.send(None).body)["position"] == "moved"
