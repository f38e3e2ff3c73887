"""One HTTP/1.1 connection. uvicorn listens, does TLS and shuts down, and `parser` reads the requests.

It stands in for uvicorn's own protocol, which streams every request through ASGI, writes each answer in two
system calls and sets a timer each time. That costs more than all the rest of a small request.
"""

import asyncio
import logging
from enum import IntEnum, auto
from math import inf
from typing import Any, cast

from uvicorn.server import ServerState

from roshi.errors import InputError
from roshi.server.http.messages import Body, Handler, Request, Response, Stream
from roshi.server.http.parser import Parser
from roshi.server.http.problems import problem
from roshi.server.settings import ServerSettings

log = logging.getLogger("roshi")

#: For headers or a body to arrive and for an answer to be taken, unless the idle timeout is shorter.
TRANSFER_TIMEOUT_S = 120
_CHECKS_PER_TIMEOUT = 4
_CLOSE_TIMEOUT_S = 1
_LINGER_S = 2
#: Other connections have their turn after a read of this size, or the loop would read megabytes in a row.
_BYTES_PER_TURN = 2**16


class State(IntEnum):
    """The states of a connection. It only ever moves down this list, and may skip any of them."""

    #: It takes requests.
    OPEN = auto()
    #: It is sending a stream, which no request follows. Leaving this state ends the stream.
    STREAMING = auto()
    #: It answers the requests that have begun, takes no others, and then closes.
    CLOSING = auto()
    #: As CLOSING, and the client has finished sending.
    HALF_CLOSED = auto()
    #: The socket is gone.
    LOST = auto()


OPEN, STREAMING, CLOSING, HALF_CLOSED, LOST = State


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
        self._state = OPEN
        self._parser: Parser | None = None
        #: The requests that can be answered. The first is being answered.
        self._queue: list[Request] = []
        #: Whether the client is behind in taking what we have written.
        self._blocked = False
        self._wake = self._loop.create_future()
        self._timer: asyncio.TimerHandle | None = None
        self._deadline = self._loop.time() + self._idle_timeout_s

    # Called by the transport, and by uvicorn.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._client = (transport.get_extra_info("peername") or ["-"])[0]
        self._parser = Parser(self._client, self._handler, self._enqueue, self._max_url_bytes)
        self._server.connections.add(cast(Any, self))
        task = self._task = self._loop.create_task(self._serve())
        self._server.tasks.add(task)
        task.add_done_callback(self._server.tasks.discard)
        self._check_deadline()

    def data_received(self, data: bytes) -> None:
        if (parser := self._parser) is None:
            return
        if (arriving := parser.arriving) is None and self._state is not OPEN:
            return
        if len(data) > _BYTES_PER_TURN:
            self._transport.pause_reading()
            self._loop.call_soon(self._resume_reading)
        try:
            if not parser.feed(data):
                self.shutdown()
        except InputError as error:
            self._reject(str(error))
        if self._state is not OPEN:
            self._wake_up()  # the request that it has waited for may be over
        if self._queue:
            return
        if parser.arriving not in (None, arriving):
            self._await_request()
        elif parser.url:  # headers have begun, so the connection is not idle
            self._deadline = min(self._deadline, self._loop.time() + self._transfer_timeout_s)

    def eof_received(self) -> bool:
        """A client that has only finished sending still gets its answers."""
        self._stop_parsing()
        self._move_to(HALF_CLOSED)
        return self._transport.get_extra_info("sslcontext") is None

    def connection_lost(self, exc: Exception | None) -> None:
        self._server.connections.discard(cast(Any, self))
        self._stop_timer()
        self._blocked = False
        self._stop_parsing()
        self._move_to(LOST)

    def pause_writing(self) -> None:
        self._blocked = True

    def resume_writing(self) -> None:
        self._blocked = False
        self._wake_up()

    def shutdown(self) -> None:
        """Answer the requests that have begun, and then close. A stream is ended at once."""
        self._move_to(CLOSING)

    # Taking requests.

    @property
    def _arriving(self) -> Request | None:
        return self._parser.arriving if self._parser else None

    def _move_to(self, state: State) -> None:
        if self._state is STREAMING:
            self._task.cancel()
        self._state = max(self._state, state)
        self._wake_up()

    def _enqueue(self, request: Request) -> None:
        self._queue.append(request)
        if len(self._queue) == 2:  # the client does not wait for answers, so it must wait for us
            self._transport.pause_reading()
        self._wake_up()

    def _resume_reading(self) -> None:
        if len(self._queue) < 2 and not self._transport.is_closing():
            self._transport.resume_reading()

    def _await_request(self) -> None:
        """Start the wait for a request or its body. No answer is owed, so a 100 cannot land before one."""
        request = self._arriving
        self._deadline = self._loop.time() + (self._transfer_timeout_s if request else self._idle_timeout_s)
        if request and request.awaits_continue and not request.refusal:
            request.awaits_continue = False
            self._write(b"HTTP/1.1 100 Continue\r\n\r\n")

    def _reject(self, cause: str) -> None:
        """Answer bytes that are no request with a 400, and close."""
        self._stop_parsing()
        if self._state is OPEN:
            request = Request(self._client, b"", b"", b"", {}, keep_alive=False)
            request.refusal = problem(400, cause)
            self._enqueue(request)
        self.shutdown()

    def _stop_parsing(self) -> None:
        if self._parser:
            self._parser.close()
            self._parser = None

    # Answering.

    async def _serve(self) -> None:
        handler, queue = self._handler, self._queue
        try:
            while self._state is not LOST:
                if queue:
                    request, self._deadline = queue[0], inf
                    response = handler.finish(request, request.refusal or await handler.answer(request))
                    if isinstance(body := response.body, Stream):
                        await self._stream(request, response, body)
                        return
                    is_last = self._send_start(request, response, body)
                    if body or self._blocked:  # an answer that is not taken keeps its request in flight
                        await self._send_rest(body)
                    self._go_to_next_request()
                    if is_last or self._transport.is_closing():
                        await self._close_after(request)
                        return
                elif self._state is OPEN or self._arriving:
                    await self._woken()
                else:
                    self._abort_if_left_open()
                    return
        finally:
            while queue:
                handler.release(queue.pop(0))
            self._transport.close()

    def _send_start(self, request: Request, response: Response, body: Body) -> bool:
        """Send the headers and the body's first piece, and say whether no answer is to follow."""
        is_ending = self._state is not OPEN or self._stopping.is_set()
        is_last = not request.keep_alive or (is_ending and len(self._queue) == 1 and not self._arriving)
        if is_last:
            fate = b"connection: close\r\n"
        else:  # a client that asked to keep the connection may be of HTTP/1.0, and must be told
            fate = b"connection: keep-alive\r\n" if b"connection" in request.headers else b""
        start = response.start(request.id, fate)
        if request.method == b"HEAD":
            body[:] = [b""]
        self._write(start + body.pop(0))
        return is_last

    def _go_to_next_request(self) -> None:
        queue = self._queue
        self._handler.release(queue.pop(0))
        if not queue:
            self._await_request()
        elif len(queue) == 1:
            self._resume_reading()

    async def _close_after(self, request: Request) -> None:
        self.shutdown()
        if request.refusal and self._state is CLOSING and not self._transport.is_closing():
            await self._linger(request)

    async def _send_rest(self, unsent: Body) -> None:
        """Send each piece once the client has taken the one before it."""
        self._deadline = self._loop.time() + self._transfer_timeout_s
        while not self._transport.is_closing() and (unsent or self._blocked):
            if self._blocked:
                await self._woken()
            else:
                self._transport.write(unsent.pop(0))
                await asyncio.sleep(0)
        unsent.clear()

    async def _stream(self, request: Request, response: Response, stream: Stream) -> None:
        """Send it in chunks, so that the client can tell an end from a break. HTTP/1.0 has none."""
        chunked, request.hang_up = request.version == "1.1", self.shutdown
        # A worker holds thousands of streams, so each lets go of what it has no use for.
        self._stop_parsing()
        self._stop_timer()
        request.headers, request.query = {}, b""
        framing = b"transfer-encoding: chunked\r\n" if chunked else b""
        self._write(response.start(request.id, b"connection: close\r\n" + framing))
        if request.method == b"HEAD":
            return
        try:
            self._state = max(self._state, STREAMING)
            while self._state is STREAMING:
                self._write(_framed(await anext(stream.pieces), chunked))
                if self._blocked:
                    self._check_deadline()
                    await self._send_rest([])
                    self._deadline = inf
                    self._stop_timer()
        except StopAsyncIteration:
            pass
        except asyncio.CancelledError:
            if self._state is STREAMING or self._task.uncancel():  # then it was not we who cancelled
                raise
        except Exception:
            log.exception("a streamed answer failed")
            return
        finally:
            self._state = max(self._state, CLOSING)
            await stream.pieces.aclose()
        self._write(_framed(stream.farewell, chunked) + (b"0\r\n\r\n" if chunked else b""))
        self._loop.call_later(_CLOSE_TIMEOUT_S, self._transport.abort)

    def _write(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(data)

    # Waiting and closing.

    def _woken(self) -> asyncio.Future[None]:
        """Return a future for the next event that the connection's task may be waiting for."""
        self._wake = self._loop.create_future()
        return self._wake

    def _wake_up(self) -> None:
        if not self._wake.done():
            self._wake.set_result(None)

    async def _linger(self, refused: Request) -> None:
        """Drop the rest of a refused request, since closing while it comes could reset the answer away."""
        if self._transport.can_write_eof():
            self._transport.write_eof()
        if not refused.method:  # it was not parsed, so there is no telling where it ends
            await asyncio.wait([self._woken()], timeout=_LINGER_S)
        while refused is self._arriving:
            await self._woken()

    def _abort_if_left_open(self) -> None:
        """Closing TLS waits for the client to agree, and an idle client is not listening."""
        if not self._transport.get_write_buffer_size():
            self._loop.call_later(_CLOSE_TIMEOUT_S, self._transport.abort)

    def _check_deadline(self) -> None:
        interval_s = self._transfer_timeout_s / _CHECKS_PER_TIMEOUT
        self._timer = self._loop.call_later(interval_s, self._check_deadline)
        if self._loop.time() > self._deadline:
            self._transport.abort()

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None


def _framed(piece: bytes, chunked: bool) -> bytes:
    return b"%x\r\n%b\r\n" % (len(piece), piece) if chunked and piece else piece
