"""One HTTP/1.1 connection. uvicorn listens, does TLS and shuts down; httptools parses.

It stands in for uvicorn's own protocol, which streams every request through ASGI, writes each
answer in two system calls, and sets a timer each time. An empty handler behind that one served a
third of the requests that it serves behind this kind, which takes requests whole.
"""

import asyncio
from collections import deque
from math import inf
from typing import Any, cast

import httptools
from uvicorn.server import ServerState

from roshi.server.http.messages import Handler, Request, Response
from roshi.server.http.problems import problem

MAX_URL_BYTES = 65_535  # httptools parses no more
MAX_HEAD_BYTES = 128 * 2**10
#: For a request to arrive, for an answer to be taken, and between requests. It is longer than load
#: balancers keep an idle connection, so that they are the ones to close it.
IDLE_TIMEOUT_S = 120.0
_CHECKS_PER_TIMEOUT = 4
#: A larger body is not copied just to join it to its head.
_MAX_JOINED_BYTES = 2**16


class Connection(asyncio.Protocol):
    """Requests are answered in order, by one task that lasts as long as the connection."""

    def __init__(self, handler: Handler, server_state: ServerState, **_: Any) -> None:
        self._handler, self._server = handler, server_state
        self._loop = asyncio.get_running_loop()
        self._parser = httptools.HttpRequestParser(self)
        self._url = b""
        self._headers: dict[bytes, bytes] = {}
        self._head_bytes = 0
        self._arriving: Request | None = None
        self._queue: deque[Request] = deque()
        self._wake = self._loop.create_future()
        self._blocked = self._closing = self._lost = False
        self._deadline = self._loop.time() + IDLE_TIMEOUT_S

    # Called by the transport, and by uvicorn.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._server.connections.add(cast(Any, self))
        task = self._loop.create_task(self._serve())
        self._server.tasks.add(task)
        task.add_done_callback(self._server.tasks.discard)
        self._watch()

    def data_received(self, data: bytes) -> None:
        if (arriving := self._arriving) is None and self._closing:
            return
        self._head_bytes += len(data)  # until the parser has found the head's end, or a piece of body
        while data:
            try:
                self._parser.feed_data(data)
                break
            except httptools.HttpParserUpgrade as upgrade:
                data = self._without_upgrade(data[upgrade.args[0] :])
            except httptools.HttpParserError:
                self._reject()
                break
        if self._head_bytes > MAX_HEAD_BYTES:
            self._reject()
        if self._arriving not in (None, arriving) and not self._queue:
            self._deadline = self._loop.time() + IDLE_TIMEOUT_S

    def eof_received(self) -> bool:
        """A client that has only finished sending still gets its answers."""
        self._abandon()
        self.shutdown()
        return self._transport.get_extra_info("sslcontext") is None

    def connection_lost(self, exc: Exception | None) -> None:
        self._server.connections.discard(cast(Any, self))
        self._timer.cancel()
        self._lost, self._blocked = True, False
        self._abandon()
        self.shutdown()
        del self._parser  # it refers back to us

    def pause_writing(self) -> None:
        self._blocked = True

    def resume_writing(self) -> None:
        self._blocked = False
        self._wake_up()

    def shutdown(self) -> None:
        """Answer the requests that have begun, and then close."""
        self._closing = True
        self._wake_up()

    # Called by the parser.

    def on_url(self, url: bytes) -> None:
        self._url += url
        if len(self._url) > MAX_URL_BYTES:
            raise OverflowError  # which stops the parser

    def on_header(self, name: bytes, value: bytes) -> None:
        if self._arriving is None:  # and so not a trailer
            self._headers[name.lower()] = value

    def on_headers_complete(self) -> None:
        parser, headers = self._parser, self._headers
        if b"upgrade" in headers and parser.should_upgrade():
            return
        if self._head_bytes > MAX_HEAD_BYTES < sum(map(len, [*headers, *headers.values()])):
            raise OverflowError
        url = httptools.parse_url(self._url)
        method, keep_alive = parser.get_method(), parser.should_keep_alive()
        self._arriving = request = Request(method, url.path or b"/", url.query or b"", headers, keep_alive)
        self._url, self._headers, self._head_bytes = b"", {}, 0
        self._handler.admit(request)
        if b"expect" in headers and not request.refusal and not self._queue:
            self._transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        if request.refusal:
            request.keep_alive &= b"expect" not in headers  # then its body may come or not
            self._enqueue(request)

    def on_body(self, chunk: bytes) -> None:
        self._head_bytes = 0
        if (request := self._arriving) and not request.refusal:
            self._handler.take(request, chunk)
            if request.refusal:
                self._enqueue(request)

    def on_message_complete(self) -> None:
        request, self._arriving = self._arriving, None
        if request and not request.refusal:
            self._enqueue(request)
        elif self._closing:
            self._wake_up()

    # Ours.

    def _enqueue(self, request: Request) -> None:
        self._queue.append(request)
        if len(self._queue) == 2:  # the client does not wait for answers, so it must wait for us
            self._transport.pause_reading()
        self._wake_up()

    def _wake_up(self) -> None:
        if not self._wake.done():
            self._wake.set_result(None)

    def _abandon(self) -> None:
        """The rest of the request that is arriving will not come."""
        request, self._arriving = self._arriving, None
        if request and not request.refusal:
            self._handler.release(request)

    def _reject(self) -> None:
        cause = "the request is not valid HTTP"
        if len(self._url) > MAX_URL_BYTES:
            cause = f"the URL is longer than the limit of {MAX_URL_BYTES} bytes: use POST"
        elif self._head_bytes > MAX_HEAD_BYTES:
            cause = f"the headers are longer than the limit of {MAX_HEAD_BYTES} bytes"
        self._abandon()
        self._head_bytes = 0
        if not self._closing:
            request = Request(b"", b"", b"", {}, keep_alive=False)
            request.refusal = problem(400, cause)
            self._enqueue(request)
        self.shutdown()

    def _without_upgrade(self, rest: bytes) -> bytes:
        """Some clients offer HTTP/2 with a request. The parser then skips its body, so we start over."""
        if self._headers.pop(b"upgrade", None) is None:  # CONNECT, which has been answered as not found
            self.shutdown()
            return b""
        first = b"%b %b HTTP/1.1" % (self._parser.get_method(), self._url)
        again = b"\r\n".join([first, *map(b": ".join, self._headers.items()), b"", rest])
        self._parser, self._url, self._headers = httptools.HttpRequestParser(self), b"", {}
        return again

    async def _serve(self) -> None:
        queue, handler = self._queue, self._handler
        try:
            while not self._lost and (queue or self._arriving or not self._closing):
                if not queue:
                    self._wake = self._loop.create_future()
                    await self._wake
                    continue
                self._deadline = inf
                last = self._send(queue[0], queue[0].refusal or await handler.answer(queue[0]))
                self._deadline = self._loop.time() + IDLE_TIMEOUT_S
                while self._blocked:  # an answer that is not taken keeps its request's place
                    self._wake = self._loop.create_future()
                    await self._wake
                request = queue.popleft()
                handler.release(request)
                if len(queue) == 1 and not self._transport.is_closing():
                    self._transport.resume_reading()
                if last:
                    self._closing = True
                    # Closing on a body that is still coming could reset the answer away.
                    if request is not self._arriving or b"expect" in request.headers:
                        break
        finally:
            while queue:
                handler.release(queue.popleft())
            self._transport.close()

    def _send(self, request: Request, response: Response) -> bool:
        """Returns whether this was the connection's last answer."""
        if last := not request.keep_alive or (self._closing and len(self._queue) == 1 and not self._arriving):
            head = response.head(b"connection: close\r\n")
        else:  # a client that asked to keep the connection may be of HTTP/1.0, and must be told
            head = response.head(b"connection: keep-alive\r\n" if b"connection" in request.headers else b"")
        body = b"" if request.method == b"HEAD" else response.body
        if self._transport.is_closing():
            return True
        if len(body) <= _MAX_JOINED_BYTES:
            self._transport.write(head + body)
        else:
            self._transport.writelines((head, body))
        return last

    def _watch(self) -> None:
        self._timer = self._loop.call_later(IDLE_TIMEOUT_S / _CHECKS_PER_TIMEOUT, self._watch)
        if self._loop.time() > self._deadline:
            self._transport.abort()
