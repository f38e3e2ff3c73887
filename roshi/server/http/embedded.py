"""uvicorn inside an event loop that is ours, with signals that are ours."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any

import uvicorn
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from roshi.server.http.problems import problem
from roshi.server.http.sockets import BACKLOG, listen, url_of
from roshi.server.settings import ServerSettings
from roshi.support.tasks import cancel
from roshi.telemetry.prometheus import CONTENT_TYPE


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield


@contextlib.asynccontextmanager
async def serving(
    app: ASGIApp,
    listener: socket.socket,
    settings: ServerSettings,
    protocol: Any = "httptools",
    *,
    graceful: bool = True,
) -> AsyncIterator[None]:
    """Serve until the block is left. `graceful` then finishes the requests in flight, which takes 0.2 s."""
    config = uvicorn.Config(
        app,
        interface="asgi3",
        http=protocol,
        ws="none",
        lifespan="off",
        log_config=None,
        log_level="error",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        backlog=BACKLOG,
        timeout_graceful_shutdown=settings.shutdown_s,
    )
    config.load()
    config.ssl = settings.tls
    server = _Server(config)
    task = asyncio.create_task(server.serve([listener]))
    owner = asyncio.current_task()

    def end_the_block(_: object) -> None:
        if owner and not server.should_exit:
            owner.cancel()

    task.add_done_callback(end_the_block)
    try:
        yield
    finally:
        server.should_exit = True
        if graceful or not server.started:
            await task
        else:
            await cancel([task])
            for accepting in server.servers:
                accepting.close()


@contextlib.asynccontextmanager
async def serving_metrics(render: Callable[[], bytes], host: str, port: int) -> AsyncIterator[None]:
    """Serve `/metrics` alone, as a walker, a replication or a backup does."""

    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["path"] == "/metrics":
            response = Response(render(), media_type=CONTENT_TYPE)
        else:
            response = Response(
                problem(404, "this process serves only /metrics").body[0], 404, media_type="application/json"
            )
        await response(scope, receive, send)

    (listener,) = listen(host, port)
    async with serving(app, listener, ServerSettings(), graceful=False):
        logging.getLogger("roshi").info("serving %s/metrics", url_of(listener))
        yield
