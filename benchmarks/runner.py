"""Runs a workload in rounds."""

import contextlib
import sys
from collections.abc import Iterator

import httpx
import redis

from benchmarks.reporting.results import Results
from benchmarks.rig.errors import RunError
from benchmarks.workloads.workload import Run, Setting, Workload, new_lab
from roshi.errors import RoshiError

#: These end one side's runs, and the others go on. The harness says by an assertion that a server is down.
_FAILURES = (RunError, AssertionError, OSError, httpx.HTTPError, redis.RedisError, RoshiError)


def measure(setting: Setting, workload: Workload) -> Results:
    """The sides run back to back and swap places each round, so that a drifting machine favours neither."""
    results, contenders = Results(), workload.contenders(setting)
    rounds = setting.rounds or workload.rounds
    if setting.max_rounds:
        rounds = min(rounds, setting.max_rounds)
    runs: dict[str, Run] = {}

    @contextlib.contextmanager
    def attempt(side: str) -> Iterator[None]:
        try:
            yield
        except _FAILURES as error:
            results.fail(workload.name, side, str(error))
            runs.pop(side, None)
            print(f"{workload.name}, {side}: FAILED: {error}", file=sys.stderr)

    with contextlib.ExitStack() as labs:
        for side, contender in contenders.items():
            with attempt(side):
                runs[side] = contender.start(labs.enter_context(new_lab()))
        for number in range(rounds):
            due = [side for side in runs if number < (contenders[side].max_rounds or rounds)]
            if number % 2:
                due.reverse()
            for side in due:
                with attempt(side):
                    results.add(workload.name, side, sample := runs[side]())
                    figures = " ".join(f"{figure}={value:.2f}" for figure, value in sample.items())
                    print(f"{workload.name} {number + 1}/{rounds}, {side}: {figures}", file=sys.stderr)
    return results
