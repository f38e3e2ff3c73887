"""The options of the commands that ask servers."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from roshi.cli.groups import Group

if TYPE_CHECKING:
    from roshi.client import Client

DEFAULT_URL = "http://127.0.0.1:6302"
MAX_WAIT_S = 3_600


@dataclass(frozen=True, repr=False)
class ServerOptions:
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

    def client(self, url: str | None = None) -> "Client[bytes]":
        """For one of the servers, or else for whichever answers."""
        from roshi.client import Client

        return Client(
            url or self.urls,
            token=self.token,
            ca_file=self.ca_file,
            timeout_s=self.timeout,
            retries=self.retries,
        )


Servers = Annotated[ServerOptions, Group(ServerOptions)]
