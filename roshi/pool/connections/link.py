"""A multiplexed connection that mends itself.

The jobs of one script that are queued in one turn of the event loop leave as one call, and all the calls
of that turn in one write. There is no task and no timer for a call: a reply goes straight from the socket
to its caller's sink.

Two things are no outage yet: Redis's `timeout` closing a connection just as we use it, and READONLY from
a primary that a failover has demoted. The link dials again and repeats its calls, which are all idempotent.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterator
from enum import Enum, auto
from functools import partial
from time import perf_counter
from typing import Any

from hiredis import ReplyError

from roshi.errors import (
    FencedError,
    FullError,
    InstanceError,
    QueueFullError,
    RestartingError,
    StaleError,
    WrongTypeError,
)
from roshi.metrics.latencies import Latencies
from roshi.pool.connections.calls import Call, Command, JobCall, PlainJobCall, Sink
from roshi.pool.connections.departures import Departures
from roshi.pool.connections.wire import Wire
from roshi.pool.fence.script import FENCE_ALONE, TOPOLOGY_KEY, Job, Script
from roshi.pool.lost_state.rule import Identity
from roshi.pool.resp import pack
from roshi.support.text import printable

MAX_QUEUED_BYTES = 32 * 2**20
MIN_PROBE_DELAY_S, MAX_PROBE_DELAY_S = 0.02, 0.5
MAX_REPEATS = 3
#: Half of the shortest `timeout` that Redis can be given.
KEEP_OPEN_INTERVAL_S = 0.5
_FENCE_ERRORS = {"BLANK": FencedError, "BEHIND": FencedError, "STALE": StaleError}


class State(Enum):
    """The states of a link, and the steps between them.

    IDLE     -> DIALING   a call is queued
    DIALING  -> OPEN      the instance has passed the handshake
    DIALING  -> DOWN      it has not
    OPEN     -> IDLE      the connection ended with no call waiting, or was replaced on purpose
    OPEN     -> DOWN      it ended, or timed out, while calls were waiting
    DOWN     -> OPEN      a probe has passed the handshake
    DOWN     -> DIALING   another link has just reached the instance
    any      -> CLOSED    `close`

    Calls wait while it is DIALING. They fail at once while it is DOWN or CLOSED, and `fault` says why.
    """

    IDLE = auto()
    DIALING = auto()
    OPEN = auto()
    DOWN = auto()
    CLOSED = auto()


class Link:
    """Carries calls to one address. `report` is told the cause of an outage, and None at its end."""

    def __init__(
        self, address: str, dial: Callable[[str], Awaitable[Wire]], report: Callable[[str | None], None]
    ) -> None:
        self.address = address
        self.state = State.IDLE
        self.fault: str | None = None
        self.identity = Identity()
        #: Why no job may be sent, although the address answers. Only a survey can lift it.
        self.excluded: str | None = None
        #: It says when to send. The links of a pool share one.
        self.departures = Departures()
        #: The link that `run` and `evaluate` hand a script to if it writes.
        self.for_writes = self
        #: Called when the address takes writes again after READONLY, and so may lead to another server.
        self.on_failover: Callable[[], None] = lambda: None
        #: How many jobs wait for a reply, how many calls have failed, and how many connections it has had.
        self.jobs = self.errors = self.connections = 0
        #: Of each call, from its first job until its reply or its failure.
        self.latencies = Latencies()
        self._dial, self._report = dial, report
        self._loop = asyncio.get_running_loop()
        self._wire: Wire | None = None
        self._dialing: asyncio.Task[None] | None = None
        self._fault_kind = InstanceError
        self._probe_delay_s = 0.0
        self._probe_now = asyncio.Event()
        self._read_only = False
        self._loaded: set[Script] = set()
        self._outbox: list[Call] = []
        #: The calls in the outbox that jobs may still join.
        self._open_calls: dict[Script, JobCall] = {}
        self._commands = self._queued_bytes = 0

    @property
    def queued(self) -> int:
        return self.jobs + self._commands

    # What callers ask.

    def submit(self, job: Job, fence: bytes, sink: Sink, tag: int) -> None:
        """Queue a job. The sink is called exactly once, perhaps before this returns."""
        if self.fault is not None or self.excluded is not None or self._queued_bytes > MAX_QUEUED_BYTES:
            sink(tag, self._refusal())
            return
        script = job.script
        call = self._open_calls.get(script)
        if call is None or not call.take(job, fence, sink, tag):
            kind = PlainJobCall if script is FENCE_ALONE else JobCall
            call = self._open_calls[script] = kind(job, fence, self.identity, sink, tag)
            self._post(call)
        self._queued_bytes += job.size
        self.jobs += 1

    async def run(self, job: Job, fence: bytes) -> Any:
        link = self.for_writes if job.script.writes else self
        return await self._reply_to(lambda sink: link.submit(job, fence, sink, 0))

    async def evaluate(self, script: Script, keys: list[bytes], *args: bytes | str | int) -> Any:
        """Run a script that is not fenced."""
        link = self.for_writes if script.writes else self
        return await self._reply_to(partial(link._submit_command, script, (len(keys), *keys, *args)))

    async def command(self, *args: bytes | str | int) -> Any:
        return await self._reply_to(partial(self._submit_command, None, args))

    def reconnect(self) -> None:
        if self._wire:
            self._wire.close("the connection was replaced", replace=True)

    def probe_now(self) -> None:
        """If it is down, take calls again and dial at once, since the instance is known to be back."""
        if self.state is State.DOWN:
            self.state, self.fault = State.DIALING, None
            self._probe_now.set()

    @contextlib.contextmanager
    def kept_open(self) -> Iterator[None]:
        """Meanwhile, the connection is never idle for long enough that Redis's `timeout` closes it."""
        timer: asyncio.TimerHandle

        def touch() -> None:
            nonlocal timer
            if self._wire and not self.queued:
                self._wire.send(pack(("EXISTS", TOPOLOGY_KEY)), lambda _: None)  # an ACL may forbid PING
            timer = self._loop.call_later(KEEP_OPEN_INTERVAL_S, touch)

        timer = self._loop.call_later(KEEP_OPEN_INTERVAL_S, touch)
        try:
            yield
        finally:
            timer.cancel()

    async def close(self) -> None:
        self.state = State.CLOSED
        self._fail_outbox(ConnectionError("the connection was closed"))
        if self._wire:
            self._wire.close("the connection was closed")
        # On Python 3.11, redis-py swallows a cancellation that comes just as a send ends.
        while (dialing := self._dialing) and dialing.cancel():
            await asyncio.wait([dialing], timeout=MIN_PROBE_DELAY_S)

    # Sending.

    async def _reply_to(self, submit: Callable[[Sink], None]) -> Any:
        future = self._loop.create_future()

        def sink(_: int, reply: Any) -> None:
            if not future.done():
                future.set_result(reply)

        submit(sink)
        if isinstance(reply := await future, InstanceError):
            raise reply
        return reply

    def _submit_command(self, script: Script | None, args: tuple[bytes | str | int, ...], sink: Sink) -> None:
        if self.fault is not None or self._queued_bytes > MAX_QUEUED_BYTES:
            sink(0, self._refusal())
            return
        command = Command(script, args, sink)
        self._queued_bytes += command.size
        self._commands += 1
        self._post(command)

    def _refusal(self) -> InstanceError:
        self.errors += 1
        if self.fault:
            return self._fault_kind(self.address, self.fault)
        if self.excluded:
            return InstanceError(self.address, self.excluded)
        return QueueFullError(self.address, f"its queue is at the limit of {MAX_QUEUED_BYTES >> 20} MiB")

    def _post(self, call: Call) -> None:
        if not self._outbox:
            self.departures.add(self)
        self._outbox.append(call)

    def flush(self) -> None:
        """Send what is in the outbox, in one write."""
        if not self._outbox:
            return
        if (wire := self._wire) is None:
            if self.state is State.IDLE:
                self._start_dialing(State.DIALING)
            elif self.fault is not None:  # a call that was to be repeated
                self._fail_outbox(ConnectionError(self.fault))
            return
        if wire.opening:
            wire.send_opening()
        calls, self._outbox, self._open_calls = self._outbox, [], {}
        packed = []
        for call in calls:
            packed.append(call.pack(self._invoke))
            wire.expect(partial(self._receive, call), call.leading, call.kept)
        wire.write(b"".join(packed))

    def _invoke(self, script: Script) -> tuple[bytes, bytes]:
        if script in self._loaded:
            return b"EVALSHA", script.sha
        self._loaded.add(script)
        return b"EVAL", script.source

    # Receiving.

    def _receive(self, call: Call, reply: Any) -> None:
        if isinstance(reply, Exception):
            self._receive_error(call, reply)
            return
        if self._read_only and call.script and call.script.writes:
            self._read_only = False
            self.on_failover()
        if self._probe_delay_s:  # only a served call ends an outage: a handshake proves too little
            self._probe_delay_s = 0
            self._report(None)
        if not isinstance(call, JobCall):
            self._finish(call, reply)
            return
        if (unpacked := call.unpack(reply)) is None:
            self._post(call)
            return
        replies, counter, lost = unpacked
        call.identity.observe(counter, lost)
        counts = not lost or call.script.writes
        self._queued_bytes -= call.size
        self.jobs -= len(replies)
        self.latencies.observe(call.opened_s, perf_counter())
        for (sink, tag), answer in zip(call.sinks, replies, strict=True):
            if type(answer) is ReplyError:
                sink(tag, self._error(answer))
            else:
                sink(tag if counts else 0, answer)

    def _receive_error(self, call: Call, error: Exception) -> None:
        text, repeat = str(error), isinstance(error, ConnectionResetError)
        if text.startswith("NOSCRIPT") and call.script:
            self._loaded.discard(call.script)
            self._post(call)
            return
        if text.startswith("READONLY"):
            self._read_only = True
            if repeat := self._wire is not None and self._wire.replaceable:
                self.reconnect()
        if repeat and call.repeats < MAX_REPEATS:
            call.repeats += 1
            self._post(call)
        else:
            self._finish(call, self._error(error))

    def _finish(self, call: Call, outcome: Any) -> None:
        """Give all of a call's sinks the same outcome."""
        self._queued_bytes -= call.size
        if isinstance(call, JobCall):
            self.jobs -= len(call.jobs)
            self.latencies.observe(call.opened_s, perf_counter())
        else:
            self._commands -= 1
        for sink, tag in call.sinks:
            sink(tag, outcome)

    def _error(self, error: Exception) -> InstanceError:
        cause = printable(str(error))
        code, _, detail = cause.partition(" ")
        if code in _FENCE_ERRORS:
            return _FENCE_ERRORS[code](self.address, detail)
        self.errors += 1
        if "WRONGTYPE" in cause:
            return WrongTypeError(self.address, "WRONGTYPE another kind of value lies under the key's name")
        return (FullError if code == "OOM" else _kind_of(error))(self.address, cause)

    # Connecting.

    def _fail_outbox(self, fault: ConnectionError) -> None:
        if self.fault != str(fault):
            self.fault, self._fault_kind = str(fault), _kind_of(fault)
        calls, self._outbox, self._open_calls = self._outbox, [], {}
        for call in calls:
            self._finish(call, self._error(fault))

    def _go_down(self, fault: ConnectionError) -> None:
        if self.state is State.CLOSED:
            return
        self.state = State.DOWN
        self._probe_now.clear()
        self._probe_delay_s = min(max(2 * self._probe_delay_s, MIN_PROBE_DELAY_S), MAX_PROBE_DELAY_S)
        self._report(str(fault))
        self._fail_outbox(fault)

    def _on_close(self, fault: ConnectionError | None) -> None:
        if self._wire and self._wire.behind:  # it would pass a probe at once, and fall behind again
            self._probe_delay_s = MAX_PROBE_DELAY_S
        self._wire = None
        if self.state is State.CLOSED:
            return
        if fault is None:
            self.state = State.IDLE
        else:
            self._start_dialing(State.DOWN)
            self._go_down(fault)

    def _start_dialing(self, state: State) -> None:
        self.state = state
        self._dialing = self._loop.create_task(self._keep_dialing())

    async def _keep_dialing(self) -> None:
        while self.state in (State.DIALING, State.DOWN):
            if self.state is State.DOWN:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(self._probe_delay_s):
                        await self._probe_now.wait()
            try:
                self._adopt(await self._dial(self.address))
            except ConnectionError as error:
                self._go_down(error)

    def _adopt(self, wire: Wire) -> None:
        if self.state is State.CLOSED:
            wire.close("the connection was closed")
        elif not wire.closed:
            wire.on_close, self._wire = self._on_close, wire
            self.state, self.fault = State.OPEN, None
            self.connections += 1
            self._loaded.clear()
            self.flush()


def _kind_of(error: Exception) -> type[InstanceError]:
    restarting = isinstance(error, ConnectionRefusedError | ConnectionResetError)
    return RestartingError if restarting else InstanceError
