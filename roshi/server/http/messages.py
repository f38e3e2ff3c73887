"""Requests, which are held whole, and responses, which are held whole or streamed."""

from collections.abc import AsyncGenerator, Callable, Mapping
from email.utils import formatdate
from functools import lru_cache
from http import HTTPStatus
from random import getrandbits
from time import perf_counter, time
from typing import NamedTuple, Protocol

from roshi.server.access.grants import Grant
from roshi.support.traces import REQUEST_ID

JSON = b"content-type: application/json\r\n"
_STATUS_LINES = {
    status.value: b"HTTP/1.1 %d %b\r\n" % (status, status.phrase.encode()) for status in HTTPStatus
}


#: An answer's bytes, in pieces, so that a large one is never copied whole.
Body = list[bytes]


class Stream(NamedTuple):
    """A body that is sent as it comes, at the client's pace. Its connection ends with it.

    When the client leaves or the server stops, the generator is cancelled, and `farewell` is sent last.
    """

    pieces: AsyncGenerator[bytes, None]
    farewell: bytes = b""


class Response:
    """An answer. `headers` holds whole lines, to which `start` adds the usual ones."""

    __slots__ = ("body", "headers", "status")

    def __init__(self, status: int, headers: bytes, body: Body | Stream) -> None:
        self.status = status
        self.headers = headers
        self.body = body

    @property
    def length(self) -> int:
        return sum(map(len, self.body)) if type(self.body) is list else 0

    def with_headers(self, more: bytes) -> "Response":
        return Response(self.status, self.headers + more, self.body)

    def start(self, request_id: bytes, more_headers: bytes) -> bytes:
        """Write the status line and all the headers."""
        length = b""
        if type(body := self.body) is list:
            length = b"content-length: %d\r\n" % (len(body[0]) if len(body) == 1 else self.length)
        lines = _STATUS_LINES[self.status], self.headers, more_headers, b"x-request-id: ", request_id
        return b"".join((*lines, _date_line(int(time())), length, b"\r\n"))


@lru_cache(1)
def _date_line(second: int) -> bytes:
    """Return the header `Date`, after the end of the line before it."""
    return b"\r\ndate: %b\r\n" % formatdate(second, usegmt=True).encode()


class Request:
    """A request, whose headers' names are in lower case. One with a `refusal` keeps no more of its body.

    Requests with the same `headers` may share them, so they must not be changed.
    `awaits_continue` says that the client holds its body back until it is sent a 100. `grant` is what
    its token opens, on a server that has tokens. While its answer is streamed, `hang_up` ends that cleanly.
    `id` is its `X-Request-Id` if that has the right form, and otherwise a new one.
    """

    __slots__ = (
        "arrived_s", "awaits_continue", "begun", "body", "client", "grant", "hang_up", "headers", "id",
        "keep_alive", "method", "path", "query", "refusal", "version",
    )  # fmt: skip

    hang_up: Callable[[], None]

    def __init__(
        self,
        client: str,
        method: bytes,
        path: bytes,
        query: bytes,
        headers: Mapping[bytes, bytes],
        keep_alive: bool,
        version: str = "1.1",
    ) -> None:
        self.client = client
        self.method = method
        self.path = path
        self.query = query
        self.headers = headers
        self.keep_alive = keep_alive
        self.version = version
        self.arrived_s = perf_counter()
        self.body = bytearray()
        self.awaits_continue = self.begun = False
        self.refusal: Response | None = None
        self.grant: Grant | None = None
        given = headers.get(b"x-request-id")
        self.id = given if given and REQUEST_ID.fullmatch(given) else b"%016x" % getrandbits(64)


class Handler(Protocol):
    """What a connection gives its requests to. It releases each one that it admits, refused or not."""

    def admit(self, request: Request) -> None:
        """The headers have arrived. This and `take` may set the request's `refusal`."""

    def take(self, request: Request, chunk: bytes) -> None:
        """A piece of the body has arrived."""

    async def answer(self, request: Request) -> Response:
        """The request is whole, and was not refused."""

    def finish(self, request: Request, response: Response) -> Response:
        """The answer as it is to be sent. It may be to bytes that were no request, and so not admitted."""

    def release(self, request: Request) -> None:
        """The request has been answered or abandoned."""
