"""One HTTP/1.1 connection. uvicorn listens, does TLS and shuts down; httptools parses.

It stands in for uvicorn's own protocol, which streams every request through ASGI, writes each
answer in two system calls, and sets a timer each time. An empty handler behind that one served a
third of the requests that it serves behind this kind, which takes requests whole.
"""

import asyncio
import logging
from contextlib import suppress
from math import inf
from typing import Any, cast

import httptools
from uvicorn.server import ServerState

from roshi.errors import InputError
from roshi.server.http.messages import Body, Handler, Request, Response, Stream
from roshi.server.http.problems import problem
from roshi.server.settings import ServerSettings

log = logging.getLogger("roshi")

#: For a request's headers, without its URL.
MAX_HEAD_BYTES = 128 * 2**10
#: For a head or a body to arrive and for an answer to be taken, unless the idle timeout is shorter.
TRANSFER_TIMEOUT_S = 120
_CHECKS_PER_TIMEOUT = 4
_CLOSE_TIMEOUT_S = 1
_LINGER_S = 2
#: Other connections have their turn after a read of this size, or the loop would read megabytes in a row.
_BYTES_PER_TURN = 2**16


class Connection(asyncio.Protocol):
    """Requests are answered in order, by one task that lasts as long as the connection.

    Once `stopping` is set, an answer closes its connection. An idle one stays open, since its client may be
    sending just then, and so does a stream, since its client might come straight back to this server.
    """

    def __init__(
        self,
        handler: Handler,
        settings: ServerSettings,
        stopping: asyncio.Event,
        server_state: ServerState,
        **_: Any,
    ) -> None:
        self._handler, self._server, self._stopping = handler, server_state, stopping
        self._max_url_bytes, self._idle_timeout_s = settings.limits.max_url_bytes, settings.idle_timeout_s
        self._transfer_timeout_s = min(TRANSFER_TIMEOUT_S, settings.idle_timeout_s)
        self._loop = asyncio.get_running_loop()
        self._parser = httptools.HttpRequestParser(self)
        self._url = b""
        self._headers: dict[bytes, bytes] = {}
        self._head_bytes = 0
        self._arriving: Request | None = None
        self._queue: list[Request] = []
        self._wake = self._loop.create_future()
        self._timer: asyncio.TimerHandle | None = None
        self._blocked = self._closing = self._peer_done = self._lost = self._streaming = False
        self._deadline = self._loop.time() + self._idle_timeout_s

    # Called by the transport, and by uvicorn.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._client = (transport.get_extra_info("peername") or ["-"])[0]
        self._server.connections.add(cast(Any, self))
        task = self._task = self._loop.create_task(self._serve())
        self._server.tasks.add(task)
        task.add_done_callback(self._server.tasks.discard)
        self._watch()

    def data_received(self, data: bytes) -> None:
        if (arriving := self._arriving) is None and self._closing:
            return
        self._head_bytes += len(data)  # until the parser has found the head's end, or a piece of body
        if len(data) > _BYTES_PER_TURN:
            self._transport.pause_reading()
            self._loop.call_soon(self._resume_reading)
        while data:
            try:
                self._parser.feed_data(data)
                break
            except httptools.HttpParserUpgrade as upgrade:
                data = self._without_upgrade(data[upgrade.args[0] :])
            except httptools.HttpParserError as error:
                self._reject(error.__context__)
                break
        if self._head_bytes and self._head_bytes - len(self._url) > MAX_HEAD_BYTES:
            self._reject()
        if self._arriving not in (None, arriving) and not self._queue:
            self._await_request()
        elif self._url and not self._queue:  # a head has begun, so the connection is not idle
            self._deadline = min(self._deadline, self._loop.time() + self._transfer_timeout_s)

    def eof_received(self) -> bool:
        """A client that has only finished sending still gets its answers."""
        self._peer_done = True
        self._abandon()
        self.shutdown()
        return self._transport.get_extra_info("sslcontext") is None

    def connection_lost(self, exc: Exception | None) -> None:
        self._server.connections.discard(cast(Any, self))
        self._stop_timer()
        self._lost, self._blocked = True, False
        self._abandon()
        self.shutdown()
        self._drop_parser()

    def pause_writing(self) -> None:
        self._blocked = True

    def resume_writing(self) -> None:
        self._blocked = False
        self._wake_up()

    def shutdown(self) -> None:
        """Answer the requests that have begun, and then close. A stream is ended at once."""
        self._closing = True
        if self._streaming:
            self._streaming = False
            self._task.cancel()
        self._wake_up()

    # Called by the parser.

    def on_url(self, url: bytes) -> None:
        self._url += url
        if len(self._url) > self._max_url_bytes:
            raise OverflowError  # which stops the parser

    def on_header(self, name: bytes, value: bytes) -> None:
        if self._arriving is None:  # and so not a trailer
            if (name := name.lower()) in self._headers and name in (b"host", b"transfer-encoding"):
                value = self._headers[name] + b", " + value
            self._headers[name] = value

    def on_headers_complete(self) -> None:
        parser, headers = self._parser, self._headers
        if b"upgrade" in headers and parser.should_upgrade():
            return
        if self._head_bytes > MAX_HEAD_BYTES < sum(map(len, [*headers, *headers.values()])):
            raise OverflowError
        if (version := parser.get_http_version()) == "1.1" and b"host" not in headers:
            raise InputError("the request has no Host header")
        if headers.get(b"host", b"").find(b", ") >= 0:
            raise InputError("the request has more than one Host")
        if b"transfer-encoding" in headers and headers[b"transfer-encoding"].strip().lower() != b"chunked":
            raise InputError("Transfer-Encoding must be chunked: for gzip, send Content-Encoding")
        # httptools' own parser of URLs stops at 65,535 bytes, and the cursor of a long member is longer.
        path, _, query = self._url.partition(b"#")[0].partition(b"?")
        if path[:1] != b"/":
            path = httptools.parse_url(path).path or b"/"
        method, keep_alive = parser.get_method(), parser.should_keep_alive()
        self._arriving = request = Request(self._client, method, path, query, headers, keep_alive, version)
        self._url, self._headers, self._head_bytes = b"", {}, 0
        if b"expect" in headers and version == "1.1":
            request.awaits_continue = headers[b"expect"].strip().lower() == b"100-continue"
        self._handler.admit(request)
        if request.refusal:
            request.keep_alive &= not request.awaits_continue  # then its body may come or not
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

    def _resume_reading(self) -> None:
        if len(self._queue) < 2 and not self._transport.is_closing():
            self._transport.resume_reading()

    def _await_request(self) -> None:
        """No answer is owed, so a 100 cannot land in front of one."""
        request = self._arriving
        self._deadline = self._loop.time() + (self._transfer_timeout_s if request else self._idle_timeout_s)
        if request and request.awaits_continue and not request.refusal and not self._transport.is_closing():
            request.awaits_continue = False
            self._transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")

    def _wake_up(self) -> None:
        if not self._wake.done():
            self._wake.set_result(None)

    def _abandon(self) -> None:
        """The rest of the request that is arriving will not come."""
        request, self._arriving = self._arriving, None
        if request and not request.refusal:
            self._handler.release(request)

    def _drop_parser(self) -> None:
        """It refers back to us, and takes a kilobyte."""
        with suppress(AttributeError):
            del self._parser

    def _reject(self, raised: BaseException | None = None) -> None:
        """`raised` is what one of the parser's callbacks raised."""
        cause = str(raised) if isinstance(raised, InputError) else "the request is not valid HTTP"
        if len(self._url) > self._max_url_bytes:
            cause = f"the URL is longer than the limit of {self._max_url_bytes} bytes: use POST"
        elif self._head_bytes - len(self._url) > MAX_HEAD_BYTES:
            cause = f"the headers are longer than the limit of {MAX_HEAD_BYTES} bytes"
        self._abandon()
        self._head_bytes = 0
        if not self._closing:
            request = Request(self._client, b"", b"", b"", {}, keep_alive=False)
            request.refusal = problem(400, cause)
            self._enqueue(request)
        self.shutdown()

    def _without_upgrade(self, rest: bytes) -> bytes:
        """Some clients offer HTTP/2 with a request. The parser then skips its body, so we start over."""
        if self._headers.pop(b"upgrade", None) is None:  # CONNECT, which has been answered as not found
            self.shutdown()
            return b""
        first = b"%b %b HTTP/%b" % (
            self._parser.get_method(),
            self._url,
            self._parser.get_http_version().encode(),
        )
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
                request, self._deadline = queue[0], inf
                response = handler.finish(request, request.refusal or await handler.answer(request))
                if isinstance(response.body, Stream):
                    await self._stream(request, response, response.body)
                    break
                ending = self._closing or self._stopping.is_set()
                last = not request.keep_alive or (ending and len(queue) == 1 and not self._arriving)
                unsent = self._begin_answer(request, response, response.body, last)
                if unsent or self._blocked:  # an answer that is not taken keeps its request's place
                    await self._finish_answer(unsent)
                handler.release(queue.pop(0))
                if len(queue) == 1:
                    self._resume_reading()
                elif not queue:
                    self._await_request()
                if last or self._transport.is_closing():
                    self._closing = True
                    if request.refusal and not (self._peer_done or self._transport.is_closing()):
                        await self._linger(request)
                    break
            else:
                self._abort_if_left_open()
        finally:
            while queue:
                handler.release(queue.pop(0))
            self._transport.close()

    async def _linger(self, refused: Request) -> None:
        """Drops the rest of a refused request: closing while it still comes could reset the answer away."""
        if self._transport.can_write_eof():
            self._transport.write_eof()
        if not refused.method:  # it was not parsed, so there is no telling where it ends
            self._wake = self._loop.create_future()
            await asyncio.wait([self._wake], timeout=_LINGER_S)
        while refused is self._arriving:
            self._wake = self._loop.create_future()
            await self._wake

    def _abort_if_left_open(self) -> None:
        """Closing TLS waits for the client to agree, and an idle client is not listening."""
        if not (self._lost or self._transport.get_write_buffer_size()):
            self._loop.call_later(_CLOSE_TIMEOUT_S, self._transport.abort)

    def _begin_answer(self, request: Request, response: Response, body: Body, last: bool) -> Body:
        """Writes the head and the first piece, and returns the other pieces."""
        if last:
            fate = b"connection: close\r\n"
        else:  # a client that asked to keep the connection may be of HTTP/1.0, and must be told
            fate = b"connection: keep-alive\r\n" if b"connection" in request.headers else b""
        head = response.head(request.id, fate)
        if request.method == b"HEAD":
            body[:] = [b""]
        self._write(head + body.pop(0))
        return body

    async def _stream(self, request: Request, response: Response, stream: Stream) -> None:
        """In chunks, so that the client can tell an end from a break. HTTP/1.0 has none."""
        chunked, request.hang_up = request.version == "1.1", self.shutdown
        wanted = not self._closing
        self._shed(request)
        self._write(
            response.head(request.id, b"connection: close\r\n" + b"transfer-encoding: chunked\r\n" * chunked)
        )
        if request.method == b"HEAD":
            return
        try:
            self._streaming = wanted
            while self._streaming:
                self._write(_framed(await anext(stream.pieces), chunked))
                if self._blocked:
                    self._watch()
                    await self._finish_answer([])
                    self._deadline = inf
                    self._stop_timer()
        except StopAsyncIteration:
            pass
        except asyncio.CancelledError:
            if self._streaming or self._task.uncancel():
                raise
        except Exception:
            log.exception("a streamed answer failed")
            return
        finally:
            self._streaming = False
            await stream.pieces.aclose()
        self._write(_framed(stream.farewell, chunked) + b"0\r\n\r\n" * chunked)
        self._loop.call_later(_CLOSE_TIMEOUT_S, self._transport.abort)

    def _shed(self, request: Request) -> None:
        """Lets go of what a stream has no use for, since a worker holds thousands. No request follows one."""
        self._closing = True
        self._abandon()
        self._drop_parser()
        self._stop_timer()
        request.headers, request.query = {}, b""

    def _write(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(data)

    async def _finish_answer(self, unsent: Body) -> None:
        """Each piece waits until the client has taken the one before it."""
        self._deadline = self._loop.time() + self._transfer_timeout_s
        while not self._transport.is_closing() and (unsent or self._blocked):
            if self._blocked:
                self._wake = self._loop.create_future()
                await self._wake
            else:
                self._transport.write(unsent.pop(0))
                await asyncio.sleep(0)
        unsent.clear()

    def _watch(self) -> None:
        self._timer = self._loop.call_later(self._transfer_timeout_s / _CHECKS_PER_TIMEOUT, self._watch)
        if self._loop.time() > self._deadline:
            self._transport.abort()

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None


def _framed(piece: bytes, chunked: bool) -> bytes:
    return b"%x\r\n%b\r\n" % (len(piece), piece) if chunked and piece else piece
