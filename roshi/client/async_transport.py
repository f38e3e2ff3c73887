"""HTTP for `AsyncClient`, on aiohttp. Sockets belong to an event loop, so each loop gets a session."""

import asyncio
import os
import ssl
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator
from contextlib import contextmanager, suppress

import aiohttp

from roshi.client import failures
from roshi.client.messages import (
    MAX_CONNECTIONS,
    MAX_HEADER_BYTES,
    MAX_IDLE_S,
    PIECE_BYTES,
    Attempt,
    Outcome,
    Response,
    pieces,
)
from roshi.client.tracing import trace_headers
from roshi.errors import ConfigError, RoshiError, UnavailableError

#: Past this many, loops that are not running lose their connections. Some programs never close a loop.
MAX_LOOPS = 64


class _Connections:
    """One event loop's connections."""

    def __init__(self, tls: ssl.SSLContext | None) -> None:
        self.pid = os.getpid()
        #: aiohttp's own limit could not tell a wait for a turn from a server that is silent.
        self.places = asyncio.Semaphore(MAX_CONNECTIONS)
        self.session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=MAX_IDLE_S, ssl=tls or True),
            timeout=aiohttp.ClientTimeout(),  # none: see `_exchange`
            max_line_size=MAX_HEADER_BYTES,
            max_field_size=MAX_HEADER_BYTES,
            cookie_jar=aiohttp.DummyCookieJar(),
            trust_env=False,  # a proxy meant for the internet should see neither the events nor the token
        )
        self.life = _closing(self.session)


async def _closing(session: aiohttp.ClientSession) -> AsyncGenerator[None, None]:
    """Once started, it closes the session when `asyncio.run` ends, or when the client is dropped."""
    try:
        yield
    finally:
        await session.close()


class AsyncTransport:
    def __init__(self, timeout_s: float, tls: ssl.SSLContext | None) -> None:
        self._timeout_s, self._tls = timeout_s, tls
        #: A child keeps its parent's here, untouched: closing them would reach into the parent's loop.
        self._pools: dict[asyncio.AbstractEventLoop, _Connections] = {}

    async def close(self) -> None:
        """The connections of other loops end with those loops."""
        loop = asyncio.get_running_loop()
        if (pool := self._pools.get(loop)) and pool.pid == os.getpid():
            await self._pools.pop(loop).life.aclose()
        await self._forget_closed_loops()

    async def make(self, attempt: Attempt) -> Outcome:
        if attempt.pause_s:
            await asyncio.sleep(attempt.pause_s)
        pool = self._pools.get(asyncio.get_running_loop()) or await self._open()
        if pool.pid != os.getpid():
            raise ConfigError(
                "this event loop was in use before the fork, and the parent process shares it: "
                "start a new one, as asyncio.run does"
            )
        try:
            async with asyncio.timeout(self._timeout_s):
                await pool.places.acquire()
        except TimeoutError:
            return failures.no_connection(attempt.endpoint.url)
        try:
            with _our_errors(attempt.endpoint.url):
                return await self._send(pool.session, attempt)
        except RoshiError as error:
            if pool.session.closed:
                raise UnavailableError(
                    f"{attempt.endpoint.url}: the client was closed during the call"
                ) from None
            return error
        finally:
            pool.places.release()

    async def _send(self, session: aiohttp.ClientSession, attempt: Attempt) -> Response:
        try:
            return await self._exchange(session, attempt)
        except (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError) as error:
            if isinstance(error, aiohttp.ClientConnectorError):
                raise
        # The server may have closed the connection while it was idle, which is no fault.
        return await self._exchange(session, attempt)

    async def _open(self) -> _Connections:
        pool = self._pools[asyncio.get_running_loop()] = _Connections(self._tls)
        await anext(pool.life)
        await self._forget_closed_loops()
        self._forget_oldest_loops()
        return pool

    def _forget_oldest_loops(self) -> None:
        """A session that is dropped closes when its loop next runs, or else is collected with that loop."""
        own = [loop for loop, pool in self._pools.copy().items() if pool.pid == os.getpid()]
        for loop in own[:-MAX_LOOPS]:
            if not loop.is_running():
                self._pools.pop(loop, None)

    async def _forget_closed_loops(self) -> None:
        for loop in list(self._pools):
            if loop.is_closed() and (pool := self._pools.pop(loop, None)):
                await pool.life.aclose()

    async def _exchange(self, session: aiohttp.ClientSession, attempt: Attempt) -> Response:
        """aiohttp closes the connection of a call that is cancelled, so its answer reaches no other.

        Its own timeouts do not cover a server that stops taking the body.
        """
        if session.closed:
            raise ConnectionAbortedError
        now, body = asyncio.get_running_loop().time, attempt.body or b""
        async with asyncio.timeout(self._timeout_s) as silence:

            def progress() -> None:
                with suppress(RuntimeError):  # the time has just run out
                    silence.reschedule(now() + self._timeout_s)

            answer = await session.request(
                attempt.method,
                attempt.endpoint.url + attempt.target,
                data=_upload(body, progress) if len(body) > PIECE_BYTES else attempt.body,
                headers={**attempt.endpoint.headers, **trace_headers(), "content-length": str(len(body))},
                allow_redirects=False,
            )
        if attempt.streams(answer.status, answer.headers):
            stream = _body(answer, attempt.endpoint.url, self._timeout_s + (attempt.quiet_s or 0))
            return Response(answer.status, answer.headers, b"", stream)
        parts = [piece async for piece in _body(answer, attempt.endpoint.url, self._timeout_s)]
        return Response(answer.status, answer.headers, b"".join(parts))


async def _body(answer: aiohttp.ClientResponse, url: str, silence_s: float) -> AsyncGenerator[bytes, None]:
    with _our_errors(url):
        async with answer:
            while not answer.content.at_eof():
                async with asyncio.timeout(None if answer.content.is_eof() else silence_s):
                    piece = await answer.content.readany()
                yield piece


@contextmanager
def _our_errors(url: str) -> Iterator[None]:
    try:
        yield
    except (aiohttp.ClientResponseError, aiohttp.http.HttpProcessingError):
        raise failures.not_http(url) from None
    except (OSError, aiohttp.ClientError) as error:
        raise failures.of_transport(url, error) from None


async def _upload(body: bytes, progress: Callable[[], None]) -> AsyncIterator[bytes]:
    for piece in pieces(body):
        yield piece
        progress()
