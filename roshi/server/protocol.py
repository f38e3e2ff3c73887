"""uvicorn's HTTP protocol, with the two limits that it lacks on requests that never finish arriving."""

import asyncio
from typing import Any

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from roshi.server.problems import problem

MAX_URL_BYTES = 65_535  # httptools parses no more
MAX_HEAD_BYTES = 128 * 2**10
ARRIVAL_TIMEOUT_S = 60.0
_REFUSAL = (
    b"HTTP/1.1 400 Bad Request\r\ncontent-type: application/json\r\nconnection: close\r\n"
    b"content-length: %d\r\n\r\n%b"
)


class Protocol(HttpToolsProtocol):
    """A request that arrives in one piece, as nearly all do, costs no timer."""

    _head_bytes = 0
    _deadline: asyncio.TimerHandle | None = None

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._await_rest()

    def connection_lost(self, exc: Exception | None) -> None:
        self._arrived()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        if self.scope is None or "path" not in self.scope:
            self._head_bytes += len(data)
            if self._head_bytes > MAX_HEAD_BYTES and not self.transport.is_closing():
                self.send_400_response("")
            self._await_rest()
        elif self.cycle is not None and self.cycle.more_body and not self.cycle.response_complete:
            self._await_rest()
        elif self._deadline:
            self._arrived()

    def send_400_response(self, msg: str) -> None:
        """What the HTTP parser refuses gets an error of our shape too."""
        cause = "the request is not valid HTTP"
        if len(getattr(self, "url", b"")) > MAX_URL_BYTES:
            cause = f"the URL is longer than the limit of {MAX_URL_BYTES} bytes: use POST"
        elif self._head_bytes > MAX_HEAD_BYTES:
            cause = f"the headers are longer than the limit of {MAX_HEAD_BYTES} bytes"
        self.transport.write(_REFUSAL % (len(body := problem(400, cause)), body))
        self.transport.close()

    def _await_rest(self) -> None:
        self._deadline = self._deadline or self.loop.call_later(ARRIVAL_TIMEOUT_S, self.transport.abort)

    def _arrived(self) -> None:
        if self._deadline:
            self._deadline.cancel()
        self._deadline, self._head_bytes = None, 0
