"""What a link sends: a single command, or the jobs that were queued in one turn. No I/O."""

from collections.abc import Callable
from enum import Enum, auto
from functools import lru_cache
from operator import attrgetter
from time import perf_counter
from typing import Any

from hiredis import ReplyError

from roshi.pool.fence.plain import READ_FENCE, counter_if_plain
from roshi.pool.fence.script import TOPOLOGY_KEY, Job, Script
from roshi.pool.lost_state.rule import Identity
from roshi.pool.resp import pack, pack_part, pack_start

#: A script blocks its instance, so no more jobs join a call once it touches this many entries or bytes.
MAX_WORK_PER_CALL = 2_000
MAX_BYTES_PER_CALL = 2**20
#: What a single command is taken to hold in memory while it waits.
_COMMAND_BYTES = 1024

#: Called once for each job, with the caller's tag and the reply or an InstanceError. The tag of a
#: read is 0 if the instance has lost state: its reply may add rows, but counts toward no quorum.
Sink = Callable[[int, Any], None]
#: Gives the words that run a script: its hash if the connection has loaded it, and else its source.
Invoke = Callable[[Script], tuple[bytes, bytes]]
#: Each job's reply, the instance's counter, and whether the instance has lost state.
Replies = tuple[list[Any], int, bool]

_keys_of, _arguments_of = attrgetter("keys"), attrgetter("args")


class Call:
    """Something that is sent as a whole, and repeated as a whole.

    Its own reply is the last one. Those to its `leading` commands come first, and are put in `kept`.
    """

    __slots__ = ("repeats", "script", "sinks", "size")

    script: Script | None
    sinks: list[tuple[Sink, int]]
    size: int
    repeats: int
    leading = 0
    kept: list[Any] = []  # noqa: RUF012 - only a call with leading commands adds to it, and that has its own

    def pack(self, invoke: Invoke) -> bytes:
        raise NotImplementedError


class Command(Call):
    """One command that passes no fence. With a script, `arguments` are those that follow the script."""

    __slots__ = ("_arguments",)

    def __init__(self, script: Script | None, arguments: tuple[bytes | str | int, ...], sink: Sink) -> None:
        self.script = script
        self.sinks = [(sink, 0)]
        self.size = _COMMAND_BYTES
        self.repeats = 0
        self._arguments = arguments

    def pack(self, invoke: Invoke) -> bytes:
        return pack((*invoke(self.script), *self._arguments) if self.script else self._arguments)


class JobCall(Call):
    """Jobs of one script. They share one script call, and so one fence and one entry in the journal."""

    __slots__ = ("fence", "identity", "jobs", "key_count", "opened_s", "work")

    script: Script

    def __init__(self, first: Job, fence: bytes, identity: Identity, sink: Sink, tag: int) -> None:
        self.script, self.key_count, _, _, self.work, self.size = first
        self.fence = fence
        self.identity = identity
        self.jobs = [first]
        self.sinks = [(sink, tag)]
        self.repeats = 0
        self.opened_s = perf_counter()

    def take(self, job: Job, fence: bytes, sink: Sink, tag: int) -> bool:
        """Add a job if it has the same fence and there is room, and say whether that was so."""
        if self.work >= MAX_WORK_PER_CALL or self.size >= MAX_BYTES_PER_CALL or self.fence != fence:
            return False
        self.jobs.append(job)
        self.sinks.append((sink, tag))
        self.key_count += job.key_count
        self.work += job.work
        self.size += job.size
        return True

    def pack(self, invoke: Invoke) -> bytes:
        if len(self.jobs) == 1:
            _, _, keys, arguments, _, _ = self.jobs[0]
        else:
            keys, arguments = b"".join(map(_keys_of, self.jobs)), b"".join(map(_arguments_of, self.jobs))
        start = _start_of_call(invoke(self.script), self.key_count, len(self.jobs))
        fence = pack_part((self.fence, self.identity.name, self.identity.counter))
        return b"".join((start, keys, fence, arguments))

    def unpack(self, reply: list[Any]) -> Replies | None:
        """Split the call's own reply. None means that the call must be sent again."""
        lost, counter = reply.pop(), reply.pop()
        return reply, counter, lost == 1


class _Check(Enum):
    """Which run of the script checks the fence of plain reads, where the plain check cannot settle it."""

    SCRIPT = auto()
    #: The script runs after the reads, so a refill may have ended between them. If it finds no loss, the
    #: reads are made once more.
    SCRIPT_AGAIN = auto()


class PlainJobCall(JobCall):
    """Jobs that are plain read commands, with the fence behind them. Its script is the fence alone."""

    #: It is None while the plain check may do.
    _check: _Check | None = None

    def pack(self, invoke: Invoke) -> bytes:
        identity = self.identity
        self.leading, self.kept = self.key_count, []
        self.known_counter = identity.counter  # as of now: a repeat may follow a restart
        commands = self.jobs[0].args if len(self.jobs) == 1 else b"".join(map(_arguments_of, self.jobs))
        if self._check is None and not identity.lost:
            return commands + READ_FENCE
        self._check = self._check or _Check.SCRIPT
        fence = self.fence, identity.name, self.known_counter
        return commands + pack((*invoke(self.script), 1, TOPOLOGY_KEY, *fence))

    def unpack(self, reply: list[Any]) -> Replies | None:
        if self._check is None:
            counter = counter_if_plain(reply, self.fence, self.identity.name, self.known_counter)
            if counter is not None:
                return self._by_job(), counter, False
            self._check = _Check.SCRIPT
            return None
        counter, lost = reply
        if lost or self._check is _Check.SCRIPT_AGAIN:
            return self._by_job(), counter, lost == 1
        self._check = _Check.SCRIPT_AGAIN
        return None

    def _by_job(self) -> list[Any]:
        """Give each job the replies to its own commands, or the first error among them."""
        replies, parts, start = self.kept, [], 0
        if len(self.jobs) == 1 and ReplyError not in map(type, replies):
            return [replies]
        for job in self.jobs:
            end = start + job.key_count
            parts.append(replies[start:end])
            start = end
        if ReplyError in map(type, replies):
            return [next((reply for reply in part if type(reply) is ReplyError), part) for part in parts]
        return parts


@lru_cache(1024)
def _start_of_call(invocation: tuple[bytes, bytes], job_keys: int, jobs: int) -> bytes:
    """Pack a call up to its jobs' keys. Then come the fence's three arguments, and one for each job."""
    return pack_start((*invocation, 1 + job_keys, TOPOLOGY_KEY), job_keys + 3 + jobs)
