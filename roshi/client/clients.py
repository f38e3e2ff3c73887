"""These are the two clients. Each takes its methods from `Calls`, and they differ only in how they wait."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from importlib.util import find_spec
from os import PathLike
from ssl import SSLContext
from typing import (
    TYPE_CHECKING,
    Any,
    Generic,
    Literal,
    Self,
    TypedDict,
    Unpack,
    overload,
)

from roshi.arguments import Unit, check_unit
from roshi.client.batches import BatchLimits
from roshi.client.calls import Calls
from roshi.client.driving import awaited, awaited_series, blocking, blocking_series
from roshi.client.servers import Servers
from roshi.client.sync_transport import SyncTransport
from roshi.client.urls import parse_urls, tls_context
from roshi.errors import ConfigError
from roshi.events import S

#: A longer timeout is cut to this, about 24 days, which every platform's sockets and locks can take.
MAX_TIMEOUT_S = 2_000_000

Urls = str | Iterable[str]


class _Options(TypedDict, total=False):
    """The options other than `text`, for the overloads that tell type checkers what `text` does."""

    token: str | None
    timeout_s: float
    retries: int
    ca_file: str | PathLike[str] | None
    ssl_context: SSLContext | None
    max_events: int
    max_keys: int
    max_body_bytes: int
    unit: Unit


class _Base(ABC, Generic[S]):
    def __init__(
        self,
        url: Urls,
        *,
        token: str | None = None,
        timeout_s: float = 10.0,
        retries: int = 2,
        ca_file: str | PathLike[str] | None = None,
        ssl_context: SSLContext | None = None,
        max_events: int = 5_000,
        max_keys: int = 10_000,
        max_body_bytes: int = 2**20,
        text: bool = False,
        unit: Unit = "s",
    ) -> None:
        """Make a client. `url` is one server, or several that serve the same farm.

        A request that fails tries each of them, and goes round again up to `retries` times. An attempt
        ends after `timeout_s` of silence. All but a feed is sent in batches that fit the `max_` options.
        With `text`, keys and members come back as str. A datetime becomes a score in `unit`.
        """
        if not (isinstance(timeout_s, int | float) and 0 < timeout_s < float("inf")):
            raise ConfigError("the timeout must be a number of seconds above 0")
        limits = BatchLimits(
            _at_least(1, max_events, "max_events"),
            _at_least(1, max_body_bytes, "max_body_bytes"),
            _at_least(1, max_keys, "max_keys"),
        )
        servers = parse_urls(url, token)
        retries = _at_least(0, retries, "retries")
        self._calls: Calls[S] = Calls(Servers(servers, retries), limits, check_unit(unit), text)
        self._make_transport(min(timeout_s, MAX_TIMEOUT_S), tls_context(servers, ca_file, ssl_context))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({[server.url for server in self._calls.servers.all]})"

    @abstractmethod
    def _make_transport(self, timeout_s: float, tls: SSLContext | None) -> None: ...


def _at_least(least: int, value: int, name: str) -> int:
    if not isinstance(value, int) or value < least:
        raise ConfigError(f"{name} must be an integer, {least} or more")
    return value


class Client(_Base[S]):
    """A client of roshi servers. Threads may share one, and so may forked processes."""

    if TYPE_CHECKING:

        @overload
        def __init__(
            self: "Client[bytes]", url: Urls, *, text: Literal[False] = False, **options: Unpack[_Options]
        ) -> None: ...
        @overload
        def __init__(
            self: "Client[str]", url: Urls, *, text: Literal[True], **options: Unpack[_Options]
        ) -> None: ...
        @overload
        def __init__(self: "Client[Any]", url: Urls, *, text: bool, **options: Unpack[_Options]) -> None: ...
        def __init__(self, url: Urls, **options: Any) -> None: ...

    def _make_transport(self, timeout_s: float, tls: SSLContext | None) -> None:
        self._transport = SyncTransport(timeout_s, tls)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close its connections. A later call opens new ones."""
        self._transport.close()

    insert = blocking(Calls[S].insert)
    delete = blocking(Calls[S].delete)
    remove = blocking(Calls[S].remove)
    clear = blocking(Calls[S].clear)
    select = blocking(Calls[S].select)
    feed = blocking(Calls[S].feed)
    groups = blocking(Calls[S].groups)
    count = blocking(Calls[S].count)
    lookup = blocking(Calls[S].lookup)
    report = blocking(Calls[S].report)
    iter_feed = blocking_series(Calls[S].iter_feed)
    watch = blocking_series(Calls[S].watch)


class AsyncClient(_Base[S]):
    """`Client` for asyncio. Tasks may share one, and so may event loops."""

    if TYPE_CHECKING:

        @overload
        def __init__(
            self: "AsyncClient[bytes]",
            url: Urls,
            *,
            text: Literal[False] = False,
            **options: Unpack[_Options],
        ) -> None: ...
        @overload
        def __init__(
            self: "AsyncClient[str]", url: Urls, *, text: Literal[True], **options: Unpack[_Options]
        ) -> None: ...
        @overload
        def __init__(
            self: "AsyncClient[Any]", url: Urls, *, text: bool, **options: Unpack[_Options]
        ) -> None: ...
        def __init__(self, url: Urls, **options: Any) -> None: ...

    def _make_transport(self, timeout_s: float, tls: SSLContext | None) -> None:
        if find_spec("aiohttp") is None:
            raise ImportError("AsyncClient needs aiohttp: install roshi-index-client[async]")
        from roshi.client.async_transport import AsyncTransport  # aiohttp is slow to import

        self._transport = AsyncTransport(timeout_s, tls)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def aclose(self) -> None:
        """Close this event loop's connections. A later call opens new ones."""
        await self._transport.close()

    insert = awaited(Calls[S].insert)
    delete = awaited(Calls[S].delete)
    remove = awaited(Calls[S].remove)
    clear = awaited(Calls[S].clear)
    select = awaited(Calls[S].select)
    feed = awaited(Calls[S].feed)
    groups = awaited(Calls[S].groups)
    count = awaited(Calls[S].count)
    lookup = awaited(Calls[S].lookup)
    report = awaited(Calls[S].report)
    iter_feed = awaited_series(Calls[S].iter_feed)
    watch = awaited_series(Calls[S].watch)
