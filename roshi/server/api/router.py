"""What every request passes: routing, access, and the limits on what a worker holds.

The data routes are served here, in front of FastAPI, whose per-request machinery costs more than
all the rest of a small request. The other routes are passed on to it.
"""

import logging
from collections.abc import Awaitable, Callable
from functools import partial
from typing import NamedTuple

from fastapi import FastAPI
from fastapi.routing import APIRoute
from starlette.types import Message

from roshi.errors import OverloadedError, RoshiError
from roshi.farm.coordinator import Coordinator
from roshi.metrics import REQUESTS_SHED
from roshi.server.api.app import OPEN_PATHS
from roshi.server.api.original import Original
from roshi.server.api.rendering import LargeReads
from roshi.server.api.v1 import V1
from roshi.server.http.messages import JSON, Request, Response
from roshi.server.http.problems import answer_to, problem
from roshi.server.settings import Limits, ServerSettings
from roshi.server.tokens import Right

log = logging.getLogger("roshi")

#: One worker holds the bodies of at most this many requests of the largest size.
MAX_FULL_BODIES = 4


class _Route(NamedTuple):
    """`handle` takes the body and the query. Without one, the route is FastAPI's."""

    right: Right
    handle: Callable[[bytes, bytes], Awaitable[bytes]] | None = None
    unavailable: int = 503


class Router:
    """A worker's `Handler`."""

    def __init__(self, farm: Coordinator, settings: ServerSettings, app: FastAPI) -> None:
        self._limits, self._tokens, self._app = settings.limits, settings.tokens, app
        self._cells = farm.metrics.cells
        self._requests = 0
        self._free_body_bytes = MAX_FULL_BODIES * max(self._limits.max_body_bytes, Limits.max_body_bytes)
        large_reads = LargeReads()
        original, v1 = Original(farm, self._limits, large_reads), V1(farm, self._limits, large_reads)
        self._routes = {
            b"/": {
                b"GET": _Route(Right.READ, original.select, 500),
                b"POST": _Route(Right.WRITE, partial(original.write, False), 500),
                b"DELETE": _Route(Right.WRITE, partial(original.write, True), 500),
            },
            b"/v1/insert": {b"POST": _Route(Right.WRITE, partial(v1.write, False))},
            b"/v1/delete": {b"POST": _Route(Right.WRITE, partial(v1.write, True))},
            b"/v1/select": {b"POST": _Route(Right.READ, v1.select)},
            b"/v1/feed": {b"GET": _Route(Right.READ, v1.feed_by_query), b"POST": _Route(Right.READ, v1.feed)},
        }
        for path in OPEN_PATHS | {route.path for route in app.routes if isinstance(route, APIRoute)}:
            route = _Route(Right.NONE if path in OPEN_PATHS else Right.READ)
            self._routes[path.encode()] = {b"GET": route, b"HEAD": route}

    def admit(self, request: Request) -> None:
        """Judge a request by its head, before any of its body is kept."""
        if (methods := self._routes.get(request.path)) is None:
            request.refusal = problem(404, "no such path: see /docs")
        elif (route := methods.get(request.method)) is None:
            allowed = b", ".join(methods)
            request.refusal = problem(405, f"this path takes {allowed.decode()}", b"allow: %b\r\n" % allowed)
        elif self._tokens.digests and (right := self._tokens.right(request.headers)) < route.right:
            if right is Right.NONE:
                message = "this server needs a valid token: send `Authorization: Bearer TOKEN`"
                request.refusal = problem(401, message, b"www-authenticate: Bearer\r\n")
            else:
                request.refusal = problem(403, "this token may only read")
        elif int(request.headers.get(b"content-length", 0)) > self._limits.max_body_bytes:
            request.refusal = self._too_large()

    def take(self, request: Request, chunk: bytes) -> None:
        request.body += chunk
        self._free_body_bytes -= len(chunk)
        if len(request.body) > self._limits.max_body_bytes:
            request.refusal = self._too_large()
        elif self._free_body_bytes < 0:
            request.refusal = self._failure(
                OverloadedError("the bodies of the requests in flight fill this worker's share")
            )

    def release(self, request: Request) -> None:
        self._requests -= request.begun
        self._free_body_bytes += len(request.body)
        request.body.clear()

    async def answer(self, request: Request) -> Response:
        """A request is in flight from here on, so a client that pipelines has only one."""
        _, handle, unavailable = self._routes[request.path][request.method]
        try:
            if handle is None:  # probes and metrics pass however full the worker is
                return await self._pass_on(request)
            if self._requests >= self._limits.max_requests:
                raise OverloadedError(
                    f"as many requests are in flight as {self._limits.describe('max_requests')}"
                )
            self._requests += 1
            request.begun = True
            return Response(200, JSON, await handle(bytes(request.body), request.query))
        except RoshiError as error:
            return self._failure(error, unavailable)
        except Exception:
            log.exception("a request failed")
            return problem(500, "internal error: see the server's log")

    def _too_large(self) -> Response:
        return problem(413, f"the body is longer than {self._limits.describe('max_body_bytes')}")

    def _failure(self, error: RoshiError, unavailable: int = 503) -> Response:
        self._cells[REQUESTS_SHED] += isinstance(error, OverloadedError)
        return answer_to(error, unavailable)

    async def _pass_on(self, request: Request) -> Response:
        sent: list[Message] = []

        async def receive() -> Message:
            return {"type": "http.request"}

        async def send(message: Message) -> None:
            sent.append(message)

        scope = {
            "type": "http",
            "method": "GET",
            "path": request.path.decode(),
            "query_string": request.query,
        }
        await self._app(scope | {"headers": [*request.headers.items()]}, receive, send)
        headers = b"".join(
            b"%b: %b\r\n" % pair for pair in sent[0]["headers"] if pair[0] != b"content-length"
        )
        return Response(sent[0]["status"], headers, b"".join(message["body"] for message in sent[1:]))
