"""The Prometheus text."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from math import nan
from typing import TypedDict

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from roshi.metrics import BUCKETS_NS, COUNTERS, TIMERS, bucket_cells

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
QUANTILES = (0.5, 0.9, 0.99)
# prometheus-client appends `_total` to every counter, and the original's dashboards have none.
_TOTAL = re.compile(rb"^((?:# HELP |# TYPE )?\w+_count)_total", re.MULTILINE)


class Gauges(TypedDict):
    """One worker's view. For each instance: whether it is up, its errors, and its queue."""

    epoch: int
    walked_at: float
    instances: dict[str, tuple[bool, int, int]]


@dataclass
class Snapshot(Collector):
    """`earlier` holds the totals from the start of the window that quantiles cover."""

    namespace: str
    totals: list[float]
    earlier: list[float]
    workers: list[Gauges]

    def render(self) -> bytes:
        return _TOTAL.sub(rb"\1", generate_latest(self))

    def _name(self, name: str) -> str:
        return "_".join(filter(None, (self.namespace, name.replace(".", "_"))))

    def collect(self) -> Iterator[Metric]:
        for counter in COUNTERS:
            yield CounterMetricFamily(
                self._name(f"{counter.name}.count"), counter.help, self.totals[counter.cell]
            )
        for timer in TIMERS:
            name, cells = self._name(f"{timer.name}.duration.nanoseconds"), bucket_cells(timer)
            recent = [now - then for now, then in zip(self.totals[cells], self.earlier[cells], strict=True)]
            summary = Metric(name, timer.help, "summary")
            for fraction in QUANTILES:
                summary.add_sample(name, {"quantile": str(fraction)}, quantile(recent, fraction))
            summary.add_sample(f"{name}_sum", {}, self.totals[timer.cell])
            summary.add_sample(f"{name}_count", {}, sum(self.totals[cells]))
            yield summary
        yield from self._gauges()

    def _gauges(self) -> Iterator[Metric]:
        label = ["redis"]  # Prometheus itself sets `instance`
        up = GaugeMetricFamily(self._name("instance.up"), "1 if every worker reaches it.", labels=label)
        errors = CounterMetricFamily(
            self._name("instance.error.count"), "Calls that it failed.", labels=label
        )
        queued = GaugeMetricFamily(self._name("instance.queue_depth"), "Calls waiting for it.", labels=label)
        for address in sorted({address for worker in self.workers for address in worker["instances"]}):
            views = [
                worker["instances"][address] for worker in self.workers if address in worker["instances"]
            ]
            up.add_metric([address], all(view[0] for view in views))
            errors.add_metric([address], sum(view[1] for view in views))
            queued.add_metric([address], sum(view[2] for view in views))
        yield from (up, errors, queued)
        epoch = max(worker["epoch"] for worker in self.workers)
        yield GaugeMetricFamily(self._name("topology.epoch"), "The topology's epoch.", epoch)
        walked_at = max(worker["walked_at"] for worker in self.workers)
        meaning = "When the last complete walk ended, or 0."
        yield GaugeMetricFamily(self._name("last_walk.timestamp.seconds"), meaning, walked_at)


def midpoint_ns(bucket: int) -> float:
    return (BUCKETS_NS[max(bucket - 1, 0)] + BUCKETS_NS[min(bucket, len(BUCKETS_NS) - 1)]) / 2


def quantile(counts: list[float], fraction: float) -> float:
    """The middle of the bucket in which the quantile falls: within 10% of the true value."""
    rank = fraction * sum(counts)
    return next(
        (midpoint_ns(bucket) for bucket, seen in enumerate(accumulate(counts)) if seen >= rank > 0), nan
    )
