"""One timed run of a Python client: `client_load.py URL KEYS AT_ONCE SECONDS`. It prints its figures as JSON.

It is run as a script, by the Python of the side that is measured, and uses only what every release has.
An AT_ONCE of 0 stands for `Client` on one thread.
"""

import asyncio
import itertools
import json
import sys
import time

import roshi

EVENTS_PER_KEY = 10
WARM_UP_S = 0.2


def key_name(number: int) -> str:
    return f"key:{number}"


def _check(found, key: str) -> None:
    events = found.records[key]
    if len(events) != EVENTS_PER_KEY or events[0].key != key.encode():
        sys.exit(f"a wrong answer for {key}: {events}")


def _figures(calls: int, started: float, cpu_started: float) -> dict[str, float]:
    return {
        "calls_per_s": calls / (time.perf_counter() - started),
        "cpu_us": (time.process_time() - cpu_started) / calls * 1e6,
    }


def _on_one_thread(url: str, keys, seconds: float) -> dict[str, float]:
    with roshi.Client(url, retries=0) as client:
        for duration_s in (WARM_UP_S, seconds):
            calls, started, cpu_started = 0, time.perf_counter(), time.process_time()
            while time.perf_counter() - started < duration_s:
                _check(client.select(key := next(keys)), key)
                calls += 1
        return _figures(calls, started, cpu_started)


async def _at_once(url: str, keys, tasks: int, seconds: float) -> dict[str, float]:
    """The time includes the calls that are still in flight at the deadline."""

    async def call_until(deadline: float) -> int:
        calls = 0
        while not calls or time.perf_counter() < deadline:
            _check(await client.select(key := next(keys)), key)
            calls += 1
        return calls

    async with roshi.AsyncClient(url, retries=0, timeout_s=60) as client:
        for duration_s in (WARM_UP_S, seconds):
            started, cpu_started = time.perf_counter(), time.process_time()
            calls = sum(await asyncio.gather(*(call_until(started + duration_s) for _ in range(tasks))))
        return _figures(calls, started, cpu_started)


def main(url: str, key_count: str, at_once: str, seconds: str) -> None:
    keys = itertools.cycle(map(key_name, range(int(key_count))))
    if tasks := int(at_once):
        figures = asyncio.run(_at_once(url, keys, tasks, float(seconds)))
    else:
        figures = _on_one_thread(url, keys, float(seconds))
    print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
