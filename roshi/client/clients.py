"""The two clients. They differ only in how they wait."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable, Iterator
from math import inf
from os import PathLike
from typing import Generic, Self, TypeVar, cast

import httpx

from roshi.client import calls
from roshi.client.batches import BatchLimits, Events
from roshi.client.calls import Pager, Place
from roshi.client.endpoints import parse_endpoints, tls_context
from roshi.client.servers import Attempt, Call, Outcome, Servers, T
from roshi.errors import ConfigError
from roshi.events import DEFAULT_LIMIT, Event, Keys
from roshi.results import Page, Selection

MAX_CONNECTIONS = 100
DEFAULT_PAGE_SIZE = 500

Http = TypeVar("Http", httpx.Client, httpx.AsyncClient)


class _Base(Generic[Http]):
    _http_class: type[Http]

    def __init__(
        self,
        url: str | Iterable[str],
        *,
        token: str | None = None,
        timeout_s: float = 10.0,
        retries: int = 2,
        ca_file: str | PathLike[str] | None = None,
        max_events: int = 5_000,
        max_body_bytes: int = 2**20,
    ) -> None:
        """`url` is one server, or several that serve the same farm.

        A request that fails tries each of them, and goes round again up to `retries` times. An attempt
        ends after `timeout_s` of silence. Writes are split to fit `max_events` and `max_body_bytes`.
        """
        if not (isinstance(timeout_s, int | float) and 0 < timeout_s < inf):
            raise ConfigError("the timeout must be a number of seconds above 0")
        self._limits = BatchLimits(
            _at_least(1, max_events, "max_events"), _at_least(1, max_body_bytes, "max_body_bytes")
        )
        endpoints = parse_endpoints(url, token)
        self._servers = Servers(endpoints, _at_least(0, retries, "retries"))
        self._http: Http = self._http_class(
            timeout=timeout_s,
            verify=tls_context(endpoints, ca_file),
            limits=httpx.Limits(max_connections=MAX_CONNECTIONS),
            trust_env=False,  # a proxy meant for the internet should see neither the events nor the token
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({[endpoint.url for endpoint in self._servers.endpoints]})"

    def _request(self, attempt: Attempt) -> httpx.Request:
        headers = attempt.endpoint.headers
        return self._http.build_request("POST", attempt.url, content=attempt.body, headers=headers)


def _at_least(least: int, value: int, name: str) -> int:
    if not isinstance(value, int) or value < least:
        raise ConfigError(f"{name} must be an integer, {least} or more")
    return value


class Client(_Base[httpx.Client]):
    """Talks to roshi servers. Threads may share one. Use it as `with Client(url) as client`."""

    _http_class = httpx.Client

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def insert(self, events: Events) -> int:
        """Write (key, score, member)s, and return how many were given. A write that loses succeeds too."""
        return self._run(calls.write(self._servers, self._limits, events, deleted=False))

    def delete(self, events: Events) -> int:
        """As `insert`. A delete beats any insert of the member with the same or a lower score."""
        return self._run(calls.write(self._servers, self._limits, events, deleted=True))

    def select(self, keys: Keys, *, offset: int = 0, limit: int = DEFAULT_LIMIT) -> Selection:
        """Each key's newest events."""
        return self._run(calls.select(self._servers, keys, offset, limit))

    def feed(
        self, keys: Keys, *, limit: int = DEFAULT_LIMIT, before: Place = None, after: Place = None
    ) -> Page:
        """A page of the keys' one timeline: the newest, or the one next to an earlier page's cursor."""
        return self._run(calls.feed(self._servers, keys, limit, before, after))

    def iter_feed(
        self,
        keys: Keys,
        *,
        page_size: int = DEFAULT_PAGE_SIZE,
        before: Place = None,
        after: Place = None,
        allow_degraded: bool = True,
    ) -> Iterator[Event]:
        """The whole timeline, newest first; with `after`, what is newer than that, oldest first.

        Raises UnavailableError rather than leave a key out.
        """
        pager = Pager(keys, page_size, before, after, allow_degraded)
        while not pager.done:
            yield from self._run(pager.turn(self._servers))

    def _run(self, call: Call[T]) -> T:
        try:
            attempt = next(call)
            while True:
                attempt = call.send(self._make(attempt))
        except StopIteration as end:
            return cast(T, end.value)

    def _make(self, attempt: Attempt) -> Outcome:
        if attempt.pause_s:
            time.sleep(attempt.pause_s)
        try:
            return self._http.send(self._request(attempt))
        except httpx.RequestError as error:
            return error


class AsyncClient(_Base[httpx.AsyncClient]):
    """`Client` for asyncio. Use it as `async with AsyncClient(url) as client`."""

    _http_class = httpx.AsyncClient

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def aclose(self) -> None:
        await self._http.aclose()

    async def insert(self, events: Events) -> int:
        """As `Client.insert`."""
        return await self._run(calls.write(self._servers, self._limits, events, deleted=False))

    async def delete(self, events: Events) -> int:
        """As `Client.delete`."""
        return await self._run(calls.write(self._servers, self._limits, events, deleted=True))

    async def select(self, keys: Keys, *, offset: int = 0, limit: int = DEFAULT_LIMIT) -> Selection:
        """As `Client.select`."""
        return await self._run(calls.select(self._servers, keys, offset, limit))

    async def feed(
        self, keys: Keys, *, limit: int = DEFAULT_LIMIT, before: Place = None, after: Place = None
    ) -> Page:
        """As `Client.feed`."""
        return await self._run(calls.feed(self._servers, keys, limit, before, after))

    async def iter_feed(
        self,
        keys: Keys,
        *,
        page_size: int = DEFAULT_PAGE_SIZE,
        before: Place = None,
        after: Place = None,
        allow_degraded: bool = True,
    ) -> AsyncIterator[Event]:
        """As `Client.iter_feed`, for `async for`."""
        pager = Pager(keys, page_size, before, after, allow_degraded)
        while not pager.done:
            for event in await self._run(pager.turn(self._servers)):
                yield event

    async def _run(self, call: Call[T]) -> T:
        try:
            attempt = next(call)
            while True:
                attempt = call.send(await self._make(attempt))
        except StopIteration as end:
            return cast(T, end.value)

    async def _make(self, attempt: Attempt) -> Outcome:
        if attempt.pause_s:
            await asyncio.sleep(attempt.pause_s)
        try:
            return await self._http.send(self._request(attempt))
        except httpx.RequestError as error:
            return error
