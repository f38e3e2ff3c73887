"""These are the messages between the calls and a transport, and the limits that both transports keep."""

from collections.abc import Iterator
from http import HTTPStatus
from typing import Any, NamedTuple, Protocol

from roshi.client.tracing import trace_headers
from roshi.client.urls import Server
from roshi.errors import RoshiError

#: The most calls in flight: to each server from a process, or in all from an event loop. Others wait.
MAX_CONNECTIONS = 100
#: A larger body is sent in pieces, so that the timeout is one of silence and not of the whole upload.
PIECE_BYTES = 2**16


class Attempt(NamedTuple):
    """One request to one server, to be sent after `pause_s`. It is a POST if it has a body, and else a GET.

    With `quiet_s`, a good answer is streamed, and may be silent for so much longer than the timeout.
    """

    pause_s: float
    server: Server
    target: str
    body: bytes | None
    quiet_s: float | None = None

    @property
    def method(self) -> str:
        return "GET" if self.body is None else "POST"

    def headers(self) -> dict[str, str]:
        return {**self.server.headers, **trace_headers(), "content-length": str(len(self.body or b""))}

    def streams(self, status: int, headers: "Headers") -> bool:
        kind = headers.get("content-type", "")
        return self.quiet_s is not None and status == HTTPStatus.OK and kind.startswith("text/event-stream")


class Headers(Protocol):
    def get(self, name: str, default: str, /) -> str: ...


class Response(NamedTuple):
    """A server's answer.

    A streamed body is in `stream`, a generator of bytes of the transport's kind, which the caller closes.
    It raises UnavailableError if the connection breaks, and does not count against `MAX_CONNECTIONS`.
    """

    status: int
    headers: Headers
    body: bytes
    stream: Any = None


Outcome = Response | RoshiError


class Pull(NamedTuple):
    """A wait for the next piece of a stream. Its outcome is those bytes, None at the end, or an error."""

    stream: Any


def pieces(body: bytes) -> Iterator[bytes]:
    return (body[at : at + PIECE_BYTES] for at in range(0, len(body), PIECE_BYTES))
