"""The ASGI entry: access, limits and the data routes.

The data routes are served here, in front of FastAPI, whose per-request machinery costs more than
all the rest of a small request. Everything else is passed on to it.
"""

import logging
from collections.abc import Awaitable, Callable
from functools import partial
from typing import NamedTuple

from starlette.types import ASGIApp, Receive, Scope, Send

from roshi.errors import OverloadedError, RoshiError
from roshi.farm import Farm
from roshi.metrics import REQUESTS_SHED
from roshi.server.access import Right
from roshi.server.original import Original
from roshi.server.problems import Headers, HttpError, answer_to, problem
from roshi.server.rendering import Turnstile
from roshi.server.settings import Limits, ServerSettings
from roshi.server.v1 import V1

log = logging.getLogger("roshi")

#: One worker holds the bodies of at most this many requests of the largest size.
MAX_FULL_BODIES = 4
#: What needs no token: probes, and the description of the API.
OPEN_PATHS = frozenset({"/healthz", "/readyz", "/docs", "/openapi.json"})
_JSON = (b"content-type", b"application/json")


class _Route(NamedTuple):
    handle: Callable[[bytes, bytes], Awaitable[bytes]]
    right: Right
    unavailable: int


class Front:
    def __init__(self, farm: Farm, settings: ServerSettings, rest: ASGIApp) -> None:
        self._limits, self._tokens, self._rest = settings.limits, settings.tokens, rest
        self._cells = farm.metrics.cells
        self._requests = self._body_bytes = 0
        self._max_body_bytes_held = MAX_FULL_BODIES * max(self._limits.max_body_bytes, Limits.max_body_bytes)
        turnstile = Turnstile()
        original, v1 = Original(farm, self._limits, turnstile), V1(farm, self._limits, turnstile)
        self.routes = {
            "/": {
                "GET": _Route(original.select, Right.READ, 500),
                "POST": _Route(partial(original.write, False), Right.WRITE, 500),
                "DELETE": _Route(partial(original.write, True), Right.WRITE, 500),
            },
            "/v1/insert": {"POST": _Route(partial(v1.write, False), Right.WRITE, 503)},
            "/v1/delete": {"POST": _Route(partial(v1.write, True), Right.WRITE, 503)},
            "/v1/select": {"POST": _Route(v1.select, Right.READ, 503)},
            "/v1/feed": {
                "GET": _Route(v1.feed_by_query, Right.READ, 503),
                "POST": _Route(v1.feed, Right.READ, 503),
            },
        }

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if (methods := self.routes.get(scope["path"])) is None:
            return await self._pass_on(scope, receive, send)
        route, held = methods.get(scope["method"]), 0
        self._requests += 1
        try:
            if route is None:
                allowed = ", ".join(methods)
                raise HttpError(405, f"this path takes {allowed}", [(b"allow", allowed.encode())])
            if self._tokens.digests:
                self._authorise(scope, route.right)
            if self._requests > self._limits.max_requests:
                raise OverloadedError(
                    f"more requests are in flight than {self._limits.describe('max_requests')}"
                )
            body = await self._read_body(scope, receive)
            held = len(body)
            status, headers, answer = 200, [_JSON], await route.handle(body, scope["query_string"])
        except RoshiError as error:
            self._cells[REQUESTS_SHED] += isinstance(error, OverloadedError)
            status, answer, headers = answer_to(error, route.unavailable if route else 500)
            headers = [_JSON, *headers]
        except Exception:
            log.exception("a request failed")
            status, headers, answer = 500, [_JSON], problem(500, "internal error: see the server's log")
        finally:
            self._requests -= 1
            self._body_bytes -= held
        return await _respond(send, status, headers, answer)

    async def _pass_on(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            if scope["path"] not in OPEN_PATHS:
                self._authorise(scope, Right.READ)
        except HttpError as error:
            status, answer, headers = answer_to(error, 500)
            return await _respond(send, status, [_JSON, *headers], answer)
        return await self._rest(scope, receive, send)

    def _authorise(self, scope: Scope, needed: Right) -> None:
        right = self._tokens.right(scope["headers"])
        if right is Right.NONE:
            message = "this server needs a valid token: send `Authorization: Bearer TOKEN`"
            raise HttpError(401, message, [(b"www-authenticate", b"Bearer")])
        if right < needed:
            raise HttpError(403, "this token may only read")

    async def _read_body(self, scope: Scope, receive: Receive) -> bytes:
        """The body's size stays counted in `_body_bytes`, for the caller to give back."""
        for name, value in scope["headers"]:
            if name == b"content-length" and int(value) > self._limits.max_body_bytes:
                raise self._too_large()
        chunks: list[bytes] = []
        size = 0
        try:
            more = True
            while more:
                message = await receive()
                if message["type"] != "http.request":
                    raise HttpError(400, "the client hung up")
                chunks.append(chunk := message["body"])
                size += len(chunk)
                self._body_bytes += len(chunk)
                more = message["more_body"]
                if size > self._limits.max_body_bytes:
                    raise self._too_large()
                if self._body_bytes > self._max_body_bytes_held:
                    raise OverloadedError("the bodies of the requests in flight fill this worker's share")
        except BaseException:
            self._body_bytes -= size
            raise
        return b"".join(chunks)

    def _too_large(self) -> HttpError:
        return HttpError(413, f"the body is longer than {self._limits.describe('max_body_bytes')}")


async def _respond(send: Send, status: int, headers: Headers, body: bytes) -> None:
    headers.append((b"content-length", b"%d" % len(body)))
    await send({"type": "http.response.start", "status": status, "headers": headers})
    await send({"type": "http.response.body", "body": body})
