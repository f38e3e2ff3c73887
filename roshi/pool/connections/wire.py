"""One socket to Redis. Commands go out in order, and replies are matched first in, first out."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from itertools import islice
from typing import Any

import hiredis

from roshi.pool.connections.forks import keep_from_children
from roshi.support.text import printable

#: Called with a command's reply: a value, a `hiredis.ReplyError`, or a `ConnectionError`. That is a
#: `ConnectionResetError` if a new connection may well serve the command, and a `ConnectionRefusedError`
#: if the instance is restarting.
Receiver = Callable[[Any], None]

#: Waiting is counted in ticks, not read off the clock, so that a pause of ours is no timeout of theirs.
_TICKS_PER_TIMEOUT = 4
#: An instance that keeps sending has this many timeouts to finish a reply, counted from its command.
MAX_TIMEOUTS_BEHIND = 3
#: Only a connection of this age is replaced at once, which limits the rate of new ones. It is also the
#: least time after which Redis's `timeout` closes one.
MIN_AGE_TO_REPLACE_S = 1.0
LOADING = "LOADING"
#: Errors by which Redis says that it will serve nothing for now.
FATAL_ERRORS = (LOADING, "BUSY ", "MASTERDOWN", "NOAUTH", "DENIED")
_INCOMPLETE = object()


class Wire(asyncio.Protocol):
    """An open connection. Callers never touch it, so a cancelled caller's reply is still consumed."""

    def __init__(self, writer: asyncio.StreamWriter, timeout_s: float) -> None:
        """Takes over an open stream on which no reply is due."""
        self.on_close: Callable[[ConnectionError | None], None] = lambda fault: None
        self._timeout_s = timeout_s
        self._reader = hiredis.Reader(notEnoughData=_INCOMPLETE)
        self._waiting: deque[tuple[Receiver, int, list[Any], int]] = deque()
        self._ticks = self._silent_ticks = 0
        self._opened_at = time.monotonic()
        self.closed: str | None = None
        self.behind = False
        #: A command that must have run before any other. It leads each write until Redis has taken it.
        self.opening: bytes | None = None
        self._writer = writer  # which would close the socket if it were collected
        self._transport = writer.transport
        #: The socket's other end: an IP address and a port, or a path.
        self.peer = self._transport.get_extra_info("peername")
        self._transport.set_protocol(self)
        keep_from_children(self, self._transport)
        self._tick()

    @property
    def replaceable(self) -> bool:
        return time.monotonic() - self._opened_at >= MIN_AGE_TO_REPLACE_S

    def send(self, packed: bytes, receiver: Receiver) -> None:
        self.expect(receiver, 0, [])
        self.write(packed)

    def send_opening(self) -> None:
        def receive(reply: Any) -> None:
            if not isinstance(reply, Exception):
                self.opening = None

        assert self.opening
        self.send(self.opening, receive)

    def expect(self, receiver: Receiver, leading: int, kept: list[Any]) -> None:
        """The replies to the `leading` commands are put in `kept`. The receiver gets the next one."""
        if self.closed is None:
            self._waiting.append((receiver, leading, kept, self._ticks))
        else:
            receiver(ConnectionError(self.closed))

    def write(self, packed: bytes) -> None:
        """Send the commands whose replies were just expected."""
        if not self._transport.is_closing():  # else connection_lost is on its way, and fails the receivers
            self._transport.write(packed)

    def data_received(self, data: bytes) -> None:
        self._silent_ticks = 0
        self._reader.feed(data)
        replies, waiting = iter(self._reader.gets, _INCOMPLETE), self._waiting
        try:
            while waiting and self.closed is None:
                receiver, leading, kept, _ = waiting[0]
                if leading:
                    kept += islice(replies, leading - len(kept))
                if (reply := next(replies, _INCOMPLETE)) is _INCOMPLETE:
                    return
                if type(reply) is hiredis.ReplyError and str(reply).startswith(FATAL_ERRORS):
                    self._close_for(reply)
                    return
                waiting.popleft()
                receiver(reply)
            for reply in replies:
                self._close_for(reply)
        except hiredis.ProtocolError:
            self.close("it does not speak the Redis protocol")

    def _close_for(self, reply: Any) -> None:
        """Close after an error that ends the connection, or a reply that is not due."""
        if type(reply) is hiredis.ReplyError:
            self.close(printable(str(reply)), restarting=str(reply).startswith(LOADING))
        else:
            self.close("it sent a reply that nobody asked for")

    def connection_lost(self, exc: Exception | None) -> None:
        self.close("connection lost", replace=self.replaceable, restarting=True)

    def close(self, cause: str, *, replace: bool = False, restarting: bool = False) -> None:
        """Fail all that waits. The loss of an idle connection is no fault, nor of one to `replace`."""
        if self.closed is not None:
            return
        self.closed = cause
        self._timer.cancel()
        self._transport.abort()
        kind = ConnectionResetError if replace else ConnectionRefusedError if restarting else ConnectionError
        self.on_close(kind(cause) if self._waiting and not replace else None)
        while self._waiting:
            receiver, _, _, _ = self._waiting.popleft()
            receiver(kind(cause))

    def _tick(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(self._timeout_s / _TICKS_PER_TIMEOUT, self._tick)
        self._ticks += 1
        self._silent_ticks = self._silent_ticks + 1 if self._waiting else 0
        if self._silent_ticks > _TICKS_PER_TIMEOUT:
            self.close(f"timed out: no reply for {self._timeout_s:g} s")
        elif self._waiting:
            _, _, _, sent_at_tick = self._waiting[0]
            if self._ticks - sent_at_tick > MAX_TIMEOUTS_BEHIND * _TICKS_PER_TIMEOUT:
                self.behind = True
                self.close(f"timed out: its replies are {MAX_TIMEOUTS_BEHIND * self._timeout_s:g} s behind")
