"""The options of the commands that ask servers."""

import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, TypeVar
from urllib.parse import urlsplit

from typer import Option

from roshi.cli.common.groups import Group
from roshi.errors import ConfigError, UnavailableError

if TYPE_CHECKING:
    from roshi.client import Client

T = TypeVar("T")

DEFAULT_URL = "http://127.0.0.1:6302"
MAX_WAIT_S = 3_600
_PING_TIMEOUT_S = 1
#: Redis hangs up on an HTTP request, mostly without a word.
_HUNG_UP = re.compile("was lost|reset|Broken pipe|not HTTP")
_NOT_REDIS = "--url takes a roshi server, as `roshi serve` or `roshi dev` starts one"


@dataclass(frozen=True, repr=False)
class ServerOptions:
    """The servers to ask, and how to reach them."""

    url: Annotated[
        list[str] | None, Option(help=f"A server; repeat it for several. [default: {DEFAULT_URL}]")
    ] = None
    token: Annotated[str | None, Option(help="A bearer token. ROSHI_TOKEN keeps it out of `ps`.")] = None
    ca_file: Annotated[Path | None, Option(help="CA certificates for https:// servers.")] = None
    timeout: Annotated[float, Option(max=MAX_WAIT_S, help="Seconds that a server may stay silent.")] = 10
    retries: Annotated[int, Option(help="How often to go round the servers again.")] = 1

    @property
    def urls(self) -> list[str]:
        return list(dict.fromkeys(url.rstrip("/") for url in self.url or [DEFAULT_URL]))

    @property
    def may_be_feed_token(self) -> bool:
        """Say whether the token has the three parts of a JWT. Only the server can tell for sure."""
        return (self.token or "").count(".") == 2

    @contextmanager
    def client(self, url: str | None = None) -> Iterator["Client[bytes]"]:
        """Open a client for one of the servers, or else for whichever answers."""
        from roshi.client import Client

        urls = [url] if url else self.urls
        if any(each.startswith(("redis://", "rediss://")) for each in urls):
            raise ConfigError(f"that is the URL of a Redis: {_NOT_REDIS}")
        try:
            with Client(
                urls, token=self.token, ca_file=self.ca_file, timeout_s=self.timeout, retries=self.retries
            ) as client:
                yield client
        except UnavailableError as error:
            if _HUNG_UP.search(str(error)) and (redis := next(filter(_is_redis, urls), None)):
                address = urlsplit(redis).netloc.rpartition("@")[2]
                raise UnavailableError(f"{address} is a Redis: {_NOT_REDIS}") from None
            raise

    def report(self, name: Literal["status", "load"], shape: type[T], url: str | None = None) -> T:
        """Fetch a server's report, as the dataclass that it was made from."""
        from pydantic import TypeAdapter, ValidationError

        with self.client(url) as client:
            body = client.report(name)
        try:
            return TypeAdapter(shape).validate_python(body)
        except ValidationError as error:
            field = ".".join(map(str, error.errors()[0]["loc"]))
            raise ConfigError(
                f"the server's /v1/{name} has an unknown shape at `{field}`: use the same version as it"
            ) from None


def _is_redis(url: str) -> bool:
    """Say whether what listens at the URL answers a PING as Redis does."""
    parts = urlsplit(url)
    if parts.port:
        with (
            suppress(OSError),
            socket.create_connection((parts.hostname, parts.port), _PING_TIMEOUT_S) as peer,
        ):
            peer.sendall(b"PING\r\n")
            return peer.recv(16).startswith((b"+PONG", b"-NOAUTH", b"-DENIED", b"-LOADING"))
    return False


Servers = Annotated[ServerOptions, Group(ServerOptions)]
