"""Streamed answers and idle connections, on a server in this process whose routes are the test's own."""

import asyncio
from functools import partial
from types import SimpleNamespace

import pytest
from fastapi import FastAPI, Request
from fastapi.responses import StreamingResponse

from roshi.metrics import Metrics
from roshi.server.api.router import Router
from roshi.server.http.connection import Connection
from roshi.server.http.embedded import serving
from roshi.server.http.sockets import listen
from roshi.server.settings import ServerSettings
from tests.harness.waiting import eventually


@pytest.fixture
async def served():
    """`/stream` sends what is put in `pieces`, up to None. `ended` counts the streams that were closed."""
    app, settings, (listener,) = FastAPI(), ServerSettings(), listen("127.0.0.1", 0)
    state = SimpleNamespace(pieces=asyncio.Queue(), ended=0, connections=[])

    async def pieces():
        try:
            while piece := await state.pieces.get():
                if isinstance(piece, Exception):
                    raise piece
                yield piece
        finally:
            state.ended += 1

    @app.get("/stream")
    async def stream():
        return StreamingResponse(pieces())

    @app.post("/echo")
    async def echo(request: Request):
        return [request.method, (await request.body()).decode()]

    def connection(**options):
        state.connections.append(Connection(router, settings, asyncio.Event(), **options))
        return state.connections[-1]

    async def send(request, version=b"1.1", rest=b"\r\n"):
        reader, state.writer = await asyncio.open_connection(*listener.getsockname())
        state.writer.write(b"%b HTTP/%b\r\nHost: localhost\r\n%b" % (request, version, rest))
        assert (await reader.readuntil(b"\r\n\r\n")).startswith(b"HTTP/1.1 200")
        return reader

    router, state.send = Router(SimpleNamespace(metrics=Metrics()), settings, app), send
    async with serving(app, listener, settings, partial(connection), graceful=False):
        yield state
        state.writer.close()


@pytest.mark.parametrize(
    ("version", "first", "rest"),
    [(b"1.1", b"3\r\none\r\n", b"3\r\ntwo\r\n0\r\n\r\n"), (b"1.0", b"one", b"two")],
)
async def test_pieces_are_sent_as_they_come(served, version, first, rest):
    reader = await served.send(b"GET /stream", version)
    served.pieces.put_nowait(b"one")
    assert await reader.readexactly(len(first)) == first
    for piece in (b"two", None):
        served.pieces.put_nowait(piece)
    assert await reader.read() == rest


async def test_a_route_gets_its_method_and_body_while_another_streams(served):
    await served.send(b"GET /stream")
    streaming = served.writer
    reader = await served.send(b"POST /echo", rest=b"Content-Length: 2\r\nConnection: close\r\n\r\nhi")
    assert await reader.read() == b'["POST","hi"]'
    streaming.close()
    await eventually(lambda: served.ended == 1)


async def test_a_stop_ends_a_stream_cleanly(served):
    reader = await served.send(b"GET /stream")
    served.connections[0].shutdown()
    assert (await reader.read(), served.ended) == (b"0\r\n\r\n", 1)


async def test_a_stream_that_fails_does_not_look_whole(served):
    reader = await served.send(b"GET /stream")
    served.pieces.put_nowait(RuntimeError("broken"))
    assert await reader.read() == b""


async def test_a_stream_waits_for_a_client_that_does_not_read(served):
    await served.send(b"GET /stream")
    for _ in range(200):
        served.pieces.put_nowait(bytes(2**20))
    await eventually(lambda: served.connections[0]._blocked)
    assert served.pieces.qsize() > 150


async def test_by_default_an_idle_connection_outlasts_a_load_balancers(served, monkeypatch):
    reader = await served.send(b"POST /echo", rest=b"Content-Length: 0\r\n\r\n")
    (connection,), now = served.connections, asyncio.get_running_loop().time()
    for idle_s, closed in ((600, False), (700, True)):
        with monkeypatch.context() as patch:
            patch.setattr(connection._loop, "time", lambda at=now + idle_s: at)
            connection._check_deadline()
        assert connection._transport.is_closing() == closed
    assert await reader.read() == b'["POST",""]'


async def test_only_a_stream_that_is_not_taken_has_a_timer_and_that_ends_it(served):
    await served.send(b"GET /stream")
    (connection,) = served.connections
    assert connection._timer is None
    connection._transfer_timeout_s = 0.1
    for _ in range(200):
        served.pieces.put_nowait(bytes(2**20))
    await eventually(connection._task.done)


async def test_what_follows_a_streams_request_is_ignored(served):
    reader = await served.send(b"GET /stream", rest=b"\r\nPOST /echo HTTP/1.1\r\nHost: a\r\nContent-Le")
    served.writer.write(b"ngth: 0\r\n\r\nnot HTTP\r\n\r\n")
    served.pieces.put_nowait(b"one")
    assert await reader.readexactly(8) == b"3\r\none\r\n"
    served.writer.write_eof()
    assert await reader.read() == b"0\r\n\r\n"
