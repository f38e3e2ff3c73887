"""Runs workloads in rounds."""

import sys
from collections.abc import Callable, Sequence
from functools import partial

import httpx
import redis

from benchmarks.errors import RunError
from benchmarks.results import Results
from benchmarks.sides import REDIS, Side
from benchmarks.workload import Sample, Setting, Workload

#: These end one run, and the others go on. The harness says by an assertion that a server did not start.
_FAILURES = (RunError, AssertionError, OSError, httpx.HTTPError, redis.RedisError)


def measure(
    setting: Setting, workloads: Sequence[Workload], sides: Sequence[Side], rounds: int, *, ceiling: bool
) -> Results:
    """The sides run back to back and swap places each round, so that a drifting machine favours neither."""
    results = Results()
    for number in range(1, rounds + 1):
        for workload in workloads:
            runs: dict[str, Callable[[], Sample | None]] = {
                side.name: partial(workload.run, setting, side) for side in sides[:: 1 if number % 2 else -1]
            }
            if ceiling:
                runs[REDIS] = partial(workload.run_on_redis, setting)
            for side, run in runs.items():
                if outcome := _attempt(results, workload.name, side, run):
                    print(f"round {number}/{rounds}, {workload.name}, {side}: {outcome}", file=sys.stderr)
    return results


def _attempt(results: Results, workload: str, side: str, run: Callable[[], Sample | None]) -> str | None:
    if results.failed(workload, side):
        return None
    try:
        sample = run()
    except _FAILURES as error:
        results.fail(workload, side, str(error))
        return f"FAILED: {error}"
    if sample is None:
        return None
    results.add(workload, side, sample)
    return " ".join(f"{figure}={value:.2f}" for figure, value in sample.items())
