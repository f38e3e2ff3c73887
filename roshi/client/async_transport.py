"""HTTP for `AsyncClient`, on aiohttp. Sockets belong to an event loop, so each loop gets a session."""

import asyncio
import os
import ssl
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import suppress

import aiohttp

from roshi.client import failures
from roshi.client.messages import MAX_CONNECTIONS, MAX_IDLE_S, PIECE_BYTES, Attempt, Outcome, Response, pieces
from roshi.errors import ConfigError, UnavailableError


class _Pool:
    """One event loop's connections.

    The queue for them is ours: aiohttp's cannot tell a wait for a turn from a server that is silent.
    """

    def __init__(self, tls: ssl.SSLContext | None) -> None:
        self.pid = os.getpid()
        self.places = asyncio.Semaphore(MAX_CONNECTIONS)
        self.session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=MAX_IDLE_S, ssl=tls or True),
            timeout=aiohttp.ClientTimeout(),  # none: see `_exchange`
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
        self._pools: dict[asyncio.AbstractEventLoop, _Pool] = {}

    async def close(self) -> None:
        """The connections of other loops end with those loops."""
        loop = asyncio.get_running_loop()
        if (pool := self._pools.get(loop)) and pool.pid == os.getpid():
            await self._pools.pop(loop).life.aclose()
        await self._forget_closed_loops()

    async def make(self, attempt: Attempt) -> Outcome:
        if attempt.pause_s:
            await asyncio.sleep(attempt.pause_s)
        pool, url = self._pools.get(asyncio.get_running_loop()) or await self._open(), attempt.endpoint.url
        if pool.pid != os.getpid():
            raise ConfigError(
                "this event loop was in use before the fork, and the parent process shares it: "
                "start a new one, as asyncio.run does"
            )
        try:
            async with asyncio.timeout(self._timeout_s if pool.places.locked() else None):
                await pool.places.acquire()
        except TimeoutError:
            return failures.no_connection(url)
        try:
            try:
                return await self._exchange(pool.session, attempt)
            except (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError) as error:
                if isinstance(error, aiohttp.ClientConnectorError):
                    raise
            # The server may have closed the connection while it was idle, which is no fault.
            return await self._exchange(pool.session, attempt)
        except (aiohttp.ClientResponseError, aiohttp.http.HttpProcessingError):
            return failures.not_http(url)
        except (OSError, aiohttp.ClientError) as error:
            return failures.of_transport(url, error)
        finally:
            pool.places.release()

    async def _open(self) -> _Pool:
        pool = self._pools[asyncio.get_running_loop()] = _Pool(self._tls)
        await anext(pool.life)
        await self._forget_closed_loops()
        return pool

    async def _forget_closed_loops(self) -> None:
        for loop in list(self._pools):
            if loop.is_closed() and (pool := self._pools.pop(loop, None)):
                await pool.life.aclose()

    async def _exchange(self, session: aiohttp.ClientSession, attempt: Attempt) -> Response:
        """aiohttp closes the connection of a call that is cancelled, so its answer reaches no other.

        Its own timeouts do not cover a server that stops taking the body.
        """
        if session.closed:
            raise UnavailableError(f"{attempt.endpoint.url}: the client was closed during the call")
        now, body = asyncio.get_running_loop().time, attempt.body
        async with asyncio.timeout(self._timeout_s) as silence:

            def progress() -> None:
                with suppress(RuntimeError):  # the time has just run out
                    silence.reschedule(now() + self._timeout_s)

            async with session.request(
                attempt.method,
                attempt.endpoint.url + attempt.target,
                data=_upload(body, progress) if body and len(body) > PIECE_BYTES else body,
                headers=attempt.headers,
                allow_redirects=False,
            ) as answer:
                parts = []
                while not answer.content.at_eof():
                    if not answer.content.is_eof():
                        progress()
                    parts.append(await answer.content.readany())
                return Response(answer.status, answer.headers, b"".join(parts))


async def _upload(body: bytes, progress: Callable[[], None]) -> AsyncIterator[bytes]:
    for piece in pieces(body):
        yield piece
        progress()
