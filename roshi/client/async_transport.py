"""This module sends the requests of `AsyncClient`, through one of aiohttp's sessions for each event loop."""

import asyncio
import os
import ssl
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import suppress

import aiohttp

from roshi.client import failures
from roshi.client.messages import MAX_CONNECTIONS, PIECE_BYTES, Attempt, Outcome, Response, pieces
from roshi.errors import ConfigError, RoshiError, UnavailableError

#: Past this many, loops that are not running lose their connections. Some programs never close a loop.
MAX_LOOPS = 64
#: A proxy's cookies and policies can pass the 8 KiB that aiohttp allows a header by default.
MAX_HEADER_BYTES = 2**16

_FAILURES = (OSError, aiohttp.ClientError, aiohttp.http.HttpProcessingError)


class _Connections:
    """The connections of one event loop."""

    def __init__(self, tls: ssl.SSLContext | None) -> None:
        self.pid = os.getpid()
        #: aiohttp's own limit would count watches, and could not tell a wait for a turn from a silent server.
        self.turns = asyncio.Semaphore(MAX_CONNECTIONS)
        self.session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, ssl=tls or True),
            max_line_size=MAX_HEADER_BYTES,
            max_field_size=MAX_HEADER_BYTES,
            cookie_jar=aiohttp.DummyCookieJar(),
        )
        self.lifetime = _close_at_the_end(self.session)


async def _close_at_the_end(session: aiohttp.ClientSession) -> AsyncGenerator[None, None]:
    """Tie the session to a generator. asyncio closes that when `asyncio.run` ends, or when it is dropped."""
    try:
        yield
    finally:
        await session.close()


class AsyncTransport:
    """The connections of an `AsyncClient`."""

    def __init__(self, timeout_s: float, tls: ssl.SSLContext | None) -> None:
        self._timeout_s = timeout_s
        self._tls = tls
        #: A forked child leaves its parent's connections here, since to close them would disturb the parent.
        self._by_loop: dict[asyncio.AbstractEventLoop, _Connections] = {}

    async def close(self) -> None:
        """Close this loop's connections. Those of other loops end with those loops."""
        loop = asyncio.get_running_loop()
        if loop in self._by_loop and self._by_loop[loop].pid == os.getpid():
            await self._by_loop.pop(loop).lifetime.aclose()
        await self._forget_old_loops()

    async def make(self, attempt: Attempt) -> Outcome:
        if attempt.pause_s:
            await asyncio.sleep(attempt.pause_s)
        url = attempt.server.url
        connections = await self._connections()
        try:
            async with asyncio.timeout(self._timeout_s):
                await connections.turns.acquire()
        except TimeoutError:
            return failures.no_connection(url)
        try:
            return await self._send(connections.session, attempt)
        except _FAILURES as error:
            if connections.session.closed:
                raise UnavailableError(f"{url}: the client was closed during the call") from None
            return _our_error(url, error)
        finally:
            connections.turns.release()

    async def _connections(self) -> _Connections:
        loop = asyncio.get_running_loop()
        connections = self._by_loop.get(loop)
        if connections is None:
            connections = self._by_loop[loop] = _Connections(self._tls)
            await anext(connections.lifetime)
            await self._forget_old_loops()
        if connections.pid != os.getpid():
            raise ConfigError(
                "this event loop was in use before the fork, and the parent process shares it: "
                "start a new one, as asyncio.run does"
            )
        return connections

    async def _forget_old_loops(self) -> None:
        for loop in list(self._by_loop):
            if loop.is_closed() and (connections := self._by_loop.pop(loop, None)):
                await connections.lifetime.aclose()
        own = [loop for loop, connections in self._by_loop.copy().items() if connections.pid == os.getpid()]
        for loop in own[:-MAX_LOOPS]:
            if not loop.is_running():
                # Its session closes when the loop next runs, or else is collected with the loop.
                self._by_loop.pop(loop, None)

    async def _send(self, session: aiohttp.ClientSession, attempt: Attempt) -> Response:
        try:
            answer = await self._request(session, attempt)
        except aiohttp.ClientConnectorError:
            raise
        except (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError):
            # The server may have closed the connection while it was idle, which is no fault.
            answer = await self._request(session, attempt)
        if attempt.streams(answer.status, answer.headers):
            return Response(answer.status, answer.headers, b"", _stream(answer, attempt.server.url))
        return Response(answer.status, answer.headers, await answer.read())

    async def _request(self, session: aiohttp.ClientSession, attempt: Attempt) -> aiohttp.ClientResponse:
        if session.closed:
            raise ConnectionAbortedError
        # aiohttp has no timeout for a server that stops taking the body, so this one runs up to the headers.
        async with asyncio.timeout(self._timeout_s) as silence:
            body = attempt.body
            return await session.request(
                attempt.method,
                attempt.server.url + attempt.target,
                data=self._upload(body, silence) if body and len(body) > PIECE_BYTES else body,
                headers=attempt.headers(),
                allow_redirects=False,
                timeout=aiohttp.ClientTimeout(sock_read=self._timeout_s + (attempt.quiet_s or 0)),
            )

    async def _upload(self, body: bytes, silence: asyncio.Timeout) -> AsyncIterator[bytes]:
        """Yield the body in pieces, and start the timeout again after each."""
        for piece in pieces(body):
            yield piece
            with suppress(RuntimeError):  # the time has just run out, or the answer has come
                silence.reschedule(asyncio.get_running_loop().time() + self._timeout_s)


async def _stream(answer: aiohttp.ClientResponse, url: str) -> AsyncGenerator[bytes, None]:
    async with answer:
        try:
            async for piece in answer.content.iter_any():
                yield piece
        except _FAILURES as error:
            raise _our_error(url, error) from None


def _our_error(url: str, error: Exception) -> RoshiError:
    if isinstance(error, aiohttp.ClientResponseError | aiohttp.http.HttpProcessingError):
        return failures.not_http(url)
    return failures.of_transport(url, error)
