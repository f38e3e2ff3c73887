"""This script times calls from Python: `library_load.py WAY TARGET AT_ONCE FILE`.

WAY is `client`, `async` or `farm`, and FILE holds the calls. For each line of stdin, which is a number of
seconds, it makes calls for that long and prints its figures as JSON. The Python of the side that is
measured runs it, so it imports nothing of the benchmark.
"""

import asyncio
import itertools
import json
import pickle
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import roshi

#: Scores of writes start above those of the stored events.
FIRST_SCORE = 1_800_000_000_000


class Call(NamedTuple):
    """One call. For an insert, `member` is what ends the new member. `expected` is checked if it is given."""

    method: str
    keys: list[bytes]
    member: bytes = b""
    limit: int = 0
    below: tuple[bytes, float, bytes] | None = None
    expected: Any = None


def _make(target: Any, call: Call, serial: int) -> Any:
    """Make the call, and return its result or a coroutine that gives it."""
    key = call.keys[0]
    match call.method:
        case "insert":
            return target.insert([(key, FIRST_SCORE + serial, b"new%013d%b" % (serial, call.member))])
        case "delete":
            return target.delete([(key, FIRST_SCORE + serial, call.member)])
        case "lookup":
            return target.lookup([(key, call.member)])
        case "count":
            return target.count(call.keys)
        case "select":
            return target.select(call.keys, limit=call.limit)
    before = roshi.Cursor.below(roshi.Event(*call.below)) if call.below else None
    return target.feed(call.keys, limit=call.limit, before=before)


def _check(call: Call, result: Any) -> None:
    if call.expected is None:
        return
    match call.method:
        case "lookup":
            found = list(result.scores)
        case "count":
            found = {key.decode(): count for key, count in result.counts.items()}
        case "select":
            found = {key.decode(): events for key, events in result.records.items()}
        case _:
            found = result.events
    if found != call.expected:
        sys.exit(f"a wrong answer to a {call.method}: {found!s:.200} instead of {call.expected!s:.200}")


async def _call_until(deadline: float, target: Any, calls: Iterator[tuple[int, Call]]) -> int:
    made = 0
    while time.perf_counter() < deadline:
        serial, call = next(calls)
        result = _make(target, call, serial)
        _check(call, result if isinstance(target, roshi.Client) else await result)
        made += 1
    return made


async def _run_rounds(target: Any, at_once: int, calls: Iterator[tuple[int, Call]]) -> None:
    while seconds := await asyncio.to_thread(sys.stdin.readline):
        started, cpu_started = time.perf_counter(), time.process_time()
        deadline = started + float(seconds)
        made = sum(await asyncio.gather(*(_call_until(deadline, target, calls) for _ in range(at_once))))
        figures = {
            "requests": made,
            "requests_per_s": made / (time.perf_counter() - started),
            "cpu_us": (time.process_time() - cpu_started) / made * 1e6,
        }
        print(json.dumps(figures), flush=True)


async def main(way: str, address: str, at_once: str, file: str) -> None:
    listed = [Call(*fields) for fields in pickle.loads(Path(file).read_bytes())]
    calls = enumerate(itertools.cycle(listed))
    if way == "client":
        with roshi.Client(address, retries=0) as target:
            await _run_rounds(target, 1, calls)
    else:
        opener = roshi.Farm.connect(address) if way == "farm" else roshi.AsyncClient(address, retries=0)
        async with opener as target:
            await _run_rounds(target, int(at_once), calls)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
