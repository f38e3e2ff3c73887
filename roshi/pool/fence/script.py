"""Lua scripts, and the jobs that fenced scripts take.

A fenced script is `fence.lua`, then files that define `job(first, args)`, then `jobs.lua`. One
call carries many jobs, so all that the requests of one turn of the event loop want from an
instance costs a single EVALSHA.
"""

from functools import partial
from hashlib import sha1
from importlib.resources import files
from typing import Any, NamedTuple, Self

import msgpack

from roshi.pool.resp import pack_argument, pack_part

TOPOLOGY_KEY = b"roshi:topology"
JOURNAL_KEY = b"roshi:journal"
WALKED_KEY = b"roshi:walked"
PROGRESS_KEY = b"roshi:progress"
LEASE_KEYS = {purpose: b"roshi:lease:" + purpose.encode() for purpose in ("walk", "reshard", "replication")}

READS = "no-writes"
WRITES = ""
FREES_MEMORY = "allow-oom"

#: What a queued job is taken to hold in memory beside its own bytes, and for each entry it touches.
_JOB_BYTES, _ENTRY_BYTES = 1024, 32


class Script:
    def __init__(self, flags: str, *parts: str) -> None:
        self.writes = flags != READS
        self.source = "\n".join([f"#!lua flags={flags}" if flags else "#!lua", *parts]).encode()
        self.sha = sha1(self.source, usedforsecurity=False).hexdigest().encode()

    @classmethod
    def fenced(cls, flags: str, *parts: str) -> Self:
        return cls(flags, fence_source(flags), *parts, lua("roshi.pool.fence", "jobs"))


def fence_source(flags: str) -> str:
    counter = "" if flags == READS else COUNTER
    return lua("roshi.pool.fence", "fence") + counter


def lua(package: str, name: str) -> str:
    return files(package).joinpath(f"{name}.lua").read_text("utf-8")


#: What follows the fence in a script that writes.
COUNTER = lua("roshi.pool.journal", "chain") + lua("roshi.pool.lost_state", "counter")
#: The script of a job that is plain read commands. It has no jobs of its own: see `plain.py`.
FENCE_ALONE = Script.fenced(READS)
OPEN_GAP = Script(FREES_MEMORY, lua("roshi.pool.lost_state", "gap"))


class Job(NamedTuple):
    """A part of a call, packed once for all replicas. `work` is about how many entries it touches.

    A job of plain commands has them in `args`, and their number as its `key_count`.
    """

    script: Script
    key_count: int
    keys: bytes
    args: bytes
    work: int
    size: int


# Redis's cmsgpack knows no binary type, only raw strings. Unlike text, it carries scores exactly.
_pack = msgpack.Packer(use_bin_type=False).pack


_job = partial(tuple.__new__, Job)


def make_job(script: Script, keys: list[bytes], args: tuple[Any, ...], work: int) -> Job:
    """Pack a job. In Lua, `args[1]` is the number of its keys, and the given arguments follow."""
    names, packed = pack_part((*keys,)), pack_argument(_pack((len(keys), *args)))
    size = _JOB_BYTES + work * _ENTRY_BYTES + len(names) + len(packed)
    return _job((script, len(keys), names, packed, work, size))


def plain_job(count: int, commands: bytes, work: int) -> Job:
    """Make a job of `count` packed read commands. Its reply is the list of their replies."""
    return _job((FENCE_ALONE, count, b"", commands, work, _JOB_BYTES + work * _ENTRY_BYTES + len(commands)))
