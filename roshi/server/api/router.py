"""What every request passes: routing, access, and the limits on what a worker holds.

The data endpoints are served here, in front of FastAPI, whose per-request machinery costs more than
all the rest of a small request. The other endpoints are passed on to it.
"""

import asyncio
import logging
from time import perf_counter

from fastapi import FastAPI
from fastapi.routing import APIRoute

from roshi.errors import AnswerTooLargeError, OverloadedError, RoshiError, UnavailableError
from roshi.farm.coordinator import Coordinator
from roshi.metrics import REQUESTS_SHED
from roshi.server.access.grants import Right
from roshi.server.access.origins import OriginCheck
from roshi.server.api import scope
from roshi.server.api.app import OPEN_PATHS
from roshi.server.api.endpoints import Endpoint
from roshi.server.api.gate import Gate
from roshi.server.api.original import Original
from roshi.server.api.reading import ReadLimiter
from roshi.server.api.slow_log import SlowLog
from roshi.server.api.v1 import V1
from roshi.server.api.watches import EVENT_STREAM, Watches
from roshi.server.http import access_log
from roshi.server.http.asgi import pass_on
from roshi.server.http.cors import Cors
from roshi.server.http.messages import JSON, Request, Response
from roshi.server.http.problems import answer_to, problem
from roshi.server.settings import Limits, ServerSettings
from roshi.support.compression import gunzip
from roshi.support.tasks import Deadlines
from roshi.support.text import quoted

log = logging.getLogger("roshi")

#: One worker holds the bodies of at most this many requests of the largest size.
MAX_FULL_BODIES = 4
#: The values of Content-Encoding that we take, and whether each means gzip.
IS_GZIP = {b"": False, b"identity": False, b"gzip": True, b"x-gzip": True}
#: A feed token can come in the URL, where nothing else tells a cache that the answer is one user's.
_PRIVATE = b"cache-control: private, no-store\r\n"


class Router:
    """Takes each request of a worker to its endpoint. It is the `Handler` of all its connections."""

    def __init__(self, farm: Coordinator, settings: ServerSettings, app: FastAPI) -> None:
        self._limits, self._closed, self._app = settings.limits, settings.tokens.closed, app
        self._gate, self._by_token = Gate(settings.tokens, settings.limits), farm.metrics.by_token
        self._cells, self._answers = farm.metrics.cells, farm.metrics.answers
        self._logs_access = settings.access_log
        self._origin_check = OriginCheck(settings.cors_origins, settings.host_names)
        self._cors = Cors(settings.cors_origins) if settings.cors_origins else None
        self._latencies, self._slow_s = farm.metrics.latencies, settings.slow_request_s
        self._slow_log = SlowLog(farm)
        self._requests, self._loop = 0, asyncio.get_running_loop()
        self._timeout_s, self._deadlines = settings.request_timeout_s, Deadlines(settings.request_timeout_s)
        self._free_body_bytes = MAX_FULL_BODIES * max(self._limits.max_body_bytes, Limits.max_body_bytes)
        limiter = ReadLimiter(self._limits)
        self.watches = Watches(self._limits, farm.metrics, settings.tokens)
        self._endpoints = (
            Original(farm, self._limits, limiter).endpoints()
            | V1(farm, self._limits, limiter, self.watches).endpoints()
        )
        self._endpoints |= {path.encode(): {b"GET": Endpoint(Right.NONE)} for path in OPEN_PATHS}
        for endpoint in app.routes:
            if isinstance(endpoint, APIRoute) and endpoint.path not in OPEN_PATHS:
                methods = self._endpoints.setdefault(endpoint.path.encode(), {})
                methods |= {method.encode(): Endpoint(Right.OPERATE) for method in endpoint.methods or ()}
        for methods in self._endpoints.values():
            methods |= {method: self._gate.guarded(endpoint) for method, endpoint in methods.items()}
            if b"GET" in methods:
                methods[b"HEAD"] = methods[b"GET"]
        self._names = {path: path.decode() for path in self._endpoints}

    def admit(self, request: Request) -> None:
        """Judge a request by its headers, before any of its body is kept."""
        if cause := self._origin_check.refusal(request.headers):
            request.refusal = problem(403, cause)
        elif self._cors and (preflight := self._cors.preflight(request)):
            request.refusal = preflight
        elif (methods := self._endpoints.get(request.path)) is None:
            request.refusal = problem(404, "no such path: see /docs")
        elif (endpoint := methods.get(request.method)) is None:
            allowed = b", ".join(methods)
            request.refusal = problem(405, f"this path takes {allowed.decode()}", b"allow: %b\r\n" % allowed)
        elif request.path == b"/" and _is_a_visit(request):
            request.refusal = Response(307, b"location: ui\r\n", [b""])
        elif self._closed and (refusal := self._gate.refusal(request, endpoint.right)):
            request.refusal = refusal
        elif b"content-encoding" in request.headers and _coding(request) not in IS_GZIP:
            message = f"Content-Encoding {quoted(_coding(request))} is not supported: send gzip, or none"
            request.refusal = problem(415, message, b"accept-encoding: gzip\r\n")
        elif int(request.headers.get(b"content-length", 0)) > self._limits.max_body_bytes:
            request.refusal = self._too_large()

    def take(self, request: Request, chunk: bytes) -> None:
        request.body += chunk
        self._free_body_bytes -= len(chunk)
        if len(request.body) > self._limits.max_body_bytes:
            request.refusal = self._too_large()
        elif (
            request.grant and request.grant.feed and len(request.body) > (most := self._limits.max_url_bytes)
        ):
            request.refusal = problem(413, f"the body is longer than a feed token's limit of {most} bytes")
        elif self._free_body_bytes < 0:
            request.refusal = self._failure(
                OverloadedError("the bodies of the requests in flight fill this worker's share")
            )

    def finish(self, request: Request, response: Response) -> Response:
        endpoint, now_s = self._names.get(request.path, "other"), perf_counter()
        self._answers[endpoint, response.status] += 1
        self._latencies[endpoint].observe(request.arrived_s, now_s)
        if now_s - request.arrived_s > self._slow_s:
            self._slow_log.write(request, response)
        if request.grant:
            self._by_token[request.grant.label, response.status] += 1
            if request.grant.feed and type(response.body) is list:  # a stream says so already
                response = response.with_headers(_PRIVATE)
        if self._logs_access:
            access_log.write(request, response)
        return self._cors.with_headers(request, response) if self._cors else response

    def release(self, request: Request) -> None:
        if request.begun:
            self._requests -= 1
            request.begun = False
        self._free_body_bytes += len(request.body)
        request.body.clear()

    async def answer(self, request: Request) -> Response:
        """Answer a whole request. It is in flight from here on, so a client that pipelines has only one."""
        _, handle, unavailable = self._endpoints[request.path][request.method]
        task = asyncio.current_task(self._loop)  # to find the loop would take a system call
        assert task
        self._deadlines.start(cancel := task.cancel)
        try:
            if handle is None:  # probes and metrics pass however full the worker is
                return await pass_on(self._app, request)
            if self._requests >= self._limits.max_requests:
                raise OverloadedError(
                    f"as many requests are in flight as {self._limits.describe('max_requests')}"
                )
            self._requests += 1
            request.begun = True
            if b"content-encoding" in request.headers and (refusal := await self._unpack(request)):
                return refusal
            if type(body := await handle(request)) is list:
                return Response(200, JSON, body)
            self.release(request)  # streams have limits of their own
            return Response(200, EVENT_STREAM, body)
        except asyncio.CancelledError:
            if self._deadlines.stop(cancel) or task.uncancel():
                raise
            message = f"no answer within {self._timeout_s:g} s (--request-timeout): a write may still land"
            return self._failure(UnavailableError(message), unavailable)
        except AnswerTooLargeError:
            limit = self._limits.describe("max_answer_bytes")
            return problem(400, f"the answer is larger than {limit} allows: ask for a smaller page")
        except RoshiError as error:
            return self._failure(scope.shown_to(request.grant, error), unavailable)
        except Exception:
            log.exception("a request failed")
            return problem(500, "internal error: see the server's log")
        finally:
            self._deadlines.stop(cancel)

    async def _unpack(self, request: Request) -> Response | None:
        """Replace a gzipped body by its bytes, under the same limits. Returns a refusal, if any."""
        if IS_GZIP[_coding(request)]:
            packed = bytes(request.body)
            self._free_body_bytes += len(packed)
            request.body.clear()
            for chunk in gunzip(packed, "the body"):
                self.take(request, chunk)
                if request.refusal:
                    break
                await asyncio.sleep(0)
        return request.refusal

    def _too_large(self) -> Response:
        return problem(413, f"the body is longer than {self._limits.describe('max_body_bytes')}")

    def _failure(self, error: RoshiError, unavailable: int = 503) -> Response:
        if isinstance(error, OverloadedError):
            self._cells[REQUESTS_SHED] += 1
        return answer_to(error, unavailable)


def _is_a_visit(request: Request) -> bool:
    """Whether a browser asks for a page. Some HTTP libraries accept `text/html` too, so that is no sign."""
    has_body = b"content-length" in request.headers or b"transfer-encoding" in request.headers
    return not has_body and b"application/xhtml+xml" in request.headers.get(b"accept", b"")


def _coding(request: Request) -> bytes:
    return request.headers[b"content-encoding"].strip().lower()
