"""One blocking HTTP/1.1 connection: a socket, and httptools, which also parses for our server.

A select's exchange alone took 920 µs of CPU on httpx, 580 on urllib3 and 255 on `http.client`, which
parses headers as email. The socket takes 40.
"""

import socket
from contextlib import suppress
from http import HTTPStatus
from typing import TYPE_CHECKING

import httptools

from roshi.client.endpoints import Endpoint
from roshi.client.messages import PIECE_BYTES, Attempt, Response, pieces

if TYPE_CHECKING:
    from ssl import SSLContext

MAX_HEAD_BYTES = 2**17


class NotHttpError(Exception):
    """The other side speaks something else."""


class Connection:
    """`reusable` says that the last answer was read to its end, and that nothing came after it."""

    def __init__(self, endpoint: Endpoint, timeout_s: float, tls: "SSLContext | None") -> None:
        self.reusable = False
        self._socket = socket.create_connection((endpoint.host, endpoint.port), timeout_s)
        try:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if endpoint.tls:
                assert tls
                self._socket = tls.wrap_socket(self._socket, server_hostname=endpoint.host)
        except BaseException:
            self._socket.close()
            raise
        self._prefix = endpoint.prefix
        # Every part of the head is printable ASCII: `endpoints` has seen to that.
        headers = {"host": endpoint.authority, **endpoint.headers}
        self._headers = "".join(f"{name}: {value}\r\n" for name, value in headers.items())

    def close(self) -> None:
        """Sends nothing, so a child may close its copy of its parent's socket."""
        self._socket.close()

    def exchange(self, attempt: Attempt) -> Response:
        self.reusable, body = False, attempt.body or b""
        head = (
            f"{attempt.method} {self._prefix}{attempt.target} HTTP/1.1\r\n"
            f"{self._headers}content-length: {len(body)}\r\n\r\n"
        )
        if len(request := head.encode() + body) <= PIECE_BYTES:
            self._socket.sendall(request)
        else:
            with suppress(ConnectionError):  # a proxy may answer and hang up before it has the whole body
                for piece in pieces(request):
                    self._socket.sendall(piece)
        answer = _Answer()
        try:
            while not answer.complete:
                answer.take(self._socket.recv(PIECE_BYTES))
        finally:
            del answer.parser  # it refers back to the answer
        self.reusable = answer.keep_alive
        return Response(answer.status, answer.headers, b"".join(answer.parts))


class _Answer:
    """Gathers what the parser finds."""

    def __init__(self) -> None:
        self.parser = httptools.HttpResponseParser(self)
        self.status = self._head_bytes = 0
        self.headers: dict[str, str] = {}
        self.parts: list[bytes] = []
        self.complete = self.keep_alive = False

    def take(self, data: bytes) -> None:
        if not data:
            if not self.status or self.headers.keys() & {"content-length", "transfer-encoding"}:
                raise ConnectionResetError
            self.complete, self.keep_alive = True, False  # a body without a length ends with the connection
            return
        try:
            self.parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            in_callback = isinstance(error, httptools.HttpParserCallbackError) and error.__context__
            if in_callback and not isinstance(in_callback, NotHttpError):
                raise in_callback from None  # a signal handler's, such as KeyboardInterrupt
            if not self.complete:
                raise NotHttpError from None
            self.keep_alive = False
        if not self.status:
            self._head_bytes += len(data)
            if self._head_bytes > MAX_HEAD_BYTES:
                raise NotHttpError

    def on_message_begin(self) -> None:
        if self.complete:
            raise NotHttpError  # which stops the parser before an answer that nobody asked for
        self.headers = {}

    def on_header(self, name: bytes, value: bytes) -> None:
        if not self.status:  # and so not a trailer
            self.headers[name.decode("latin-1").lower()] = value.decode("latin-1")

    def on_headers_complete(self) -> None:
        if (status := self.parser.get_status_code()) >= HTTPStatus.OK:  # the others only precede the answer
            self.status, self.keep_alive = status, self.parser.should_keep_alive()

    def on_body(self, part: bytes) -> None:
        self.parts.append(part)

    def on_message_complete(self) -> None:
        self.complete = self.status > 0
