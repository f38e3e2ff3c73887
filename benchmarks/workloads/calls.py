"""Slow calls, one at a time, as this tree's `Client` times them."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from benchmarks.rig.errors import RunError
from benchmarks.rig.sides import Side
from benchmarks.workloads.workload import Run, Sample, Setting, Workload
from roshi import Client
from tests.harness.lab import Lab

_TIMEOUT_S = 120


def _timed(call: Callable[[], object], seconds: float) -> Sample:
    calls, started = 0, time.perf_counter()
    while not calls or time.perf_counter() - started < seconds:
        call()
        calls += 1
    return {"call_ms": (time.perf_counter() - started) / calls * 1e3}


@dataclass(frozen=True, kw_only=True)
class Count(Workload):
    """Counts the events of one large key."""

    figure: str = "call_ms"

    def start(self, setting: Setting, side: Side, lab: Lab) -> Run:
        farm, key = self.filled(setting, side, lab), self.data.key_names()[0]
        server = side.serve(farm)
        client = lab.enter_context(Client(server.url, retries=0, timeout_s=_TIMEOUT_S))

        def call() -> None:
            if (found := client.count(key).counts[key]) != self.data.events_per_key:
                raise RunError(f"counted {found:,} of {self.data.events_per_key:,} events")

        return lambda: _timed(call, setting.seconds)
