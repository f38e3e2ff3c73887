"""The Prometheus text of a server, and of a replication or a backup."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate
from math import nan
from typing import TypedDict

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from roshi.metrics import BUCKETS_NS, COUNTERS, TIMERS, bucket_cells
from roshi.metrics.latencies import BOUNDS_S, added

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
QUANTILES = (0.5, 0.9, 0.99)
# prometheus-client appends `_total` to every counter, and the original's dashboards have none.
_TOTAL = re.compile(rb"^((?:# HELP |# TYPE )?\w+_count)_total", re.MULTILINE)
#: A rise from nothing escapes `increase()`, so an endpoint that has answered at all has these from the start.
_FAILURES = (500, 503)

#: Each metric of an instance: its meaning, and how the workers' values make one.
_PER_INSTANCE: dict[str, tuple[str, Callable[[list[float]], float]]] = {
    "up": ("1 if every worker reaches it.", all),
    "writable": ("1 if it takes every worker's writes.", all),
    "lost_state": ("1 from a loss of state until it is refilled.", any),
    "wrong_identity": ("1 if the Redis at its address is not the one that belongs there.", any),
    "error.count": ("Calls that it failed.", sum),
    "queue_depth": ("Calls waiting for it.", sum),
}
#: One worker's value of each of those, for one instance.
InstanceView = dict[str, float]
#: Each count of HTTP answers, by its label besides the status: name, meaning, and statuses that start at 0.
_BY_STATUS = {
    "route": ("http.answer.count", "HTTP answers.", _FAILURES),
    "token": ("token.request.count", "Requests with a valid token.", ()),
}
#: Each histogram's name and meaning, by its one label.
_HISTOGRAMS = {
    "route": ("http.request.duration.seconds", "Time from a request's headers until its answer was ready."),
    "redis": ("instance.call.duration.seconds", "Time that it took over a call of reads or writes."),
}


class Gauges(TypedDict):
    """One worker's view. It has no `epoch` until it finds the farm."""

    epoch: int | None
    resharding: bool
    walked_at: float
    journal_reach_s: float | None
    watches: int
    access_problems: int
    cache_bytes: int
    instances: dict[str, InstanceView]
    #: By label: rows of that label's value, a status and a count.
    answers: dict[str, list[tuple[str, int, int]]]
    #: By label, and then by that label's value.
    latencies: dict[str, dict[str, list[float]]]


@dataclass
class Snapshot(Collector):
    """All the workers' figures. `earlier` has the totals from the start of the quantiles' window."""

    namespace: str
    totals: list[float]
    earlier: list[float]
    workers: list[Gauges]

    def render(self) -> bytes:
        return _render(self)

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
        yield from map(self._by_status, _BY_STATUS)
        yield from map(self._histogram, _HISTOGRAMS)
        yield from self._instances()
        for name, meaning, value in self._farm():
            yield GaugeMetricFamily(self._name(name), meaning, value)

    def _by_status(self, label: str) -> Metric:
        name, meaning, from_the_start = _BY_STATUS[label]
        counts: Counter[tuple[str, int]] = Counter()
        for worker in self.workers:
            for value, status, count in worker["answers"][label]:
                counts[value, status] += count
                for failure in from_the_start:
                    counts.setdefault((value, failure), 0)
        family = CounterMetricFamily(self._name(name), meaning, labels=[label, "status"])
        for (value, status), count in sorted(counts.items()):
            family.add_metric([value, str(status)], count)
        return family

    def _histogram(self, label: str) -> Metric:
        name, meaning = _HISTOGRAMS[label]
        parts = [worker["latencies"][label] for worker in self.workers]
        family = HistogramMetricFamily(self._name(name), meaning, labels=[label])
        for value in sorted(set().union(*parts)):
            *counts, sum_s = added(*(part[value] for part in parts if value in part))
            buckets = zip([*map(str, BOUNDS_S), "+Inf"], accumulate(counts), strict=True)
            family.add_metric([value], list(buckets), sum_s)
        return family

    def _instances(self) -> Iterator[Metric]:
        views: dict[str, list[InstanceView]] = {}
        for worker in self.workers:
            for address, view in worker["instances"].items():
                views.setdefault(address, []).append(view)
        for name, (meaning, combine) in _PER_INSTANCE.items():
            kind = CounterMetricFamily if name.endswith(".count") else GaugeMetricFamily
            # Prometheus itself sets the label `instance`.
            family = kind(self._name(f"instance.{name}"), meaning, labels=["redis"])
            for address in sorted(views):
                family.add_metric([address], combine([view[name] for view in views[address]]))
            yield family

    def _farm(self) -> Iterator[tuple[str, str, float]]:
        """Give the name, the meaning and the value of each gauge of the whole farm."""
        epochs = [worker["epoch"] for worker in self.workers]
        resharding = any(worker["resharding"] for worker in self.workers)
        walked_at = max(worker["walked_at"] for worker in self.workers)
        yield "topology.resharding", "1 while a reshard is under way.", resharding
        yield "topology.known", "1 once every worker has found the farm.", None not in epochs
        yield "topology.epoch", "The topology's epoch.", max(epoch or 0 for epoch in epochs)
        yield "last_walk.timestamp.seconds", "When the last complete walk ended, or 0.", walked_at
        yield "watch.open", "Watches that are open.", sum(worker["watches"] for worker in self.workers)
        problems = max(worker["access_problems"] for worker in self.workers)
        yield "access.problems", "Broken lines and files of tokens, secrets and certificates.", problems
        yield "cache.bytes", "The memory in cached heads.", sum(w["cache_bytes"] for w in self.workers)
        reaches = [reach for worker in self.workers if (reach := worker["journal_reach_s"]) is not None]
        yield "journal.reach.seconds", "How far back the shortest journal reaches.", min(reaches, default=nan)


@dataclass
class Following(Collector):
    """The figures of a replication or a backup."""

    namespace: str
    lag_s: float
    copies: int
    stopped: bool

    def render(self) -> bytes:
        return _render(self)

    def collect(self) -> Iterator[Metric]:
        meaning = "Every write that was acknowledged longer ago than this has arrived."
        yield GaugeMetricFamily(f"{self.namespace}_lag_seconds", meaning, self.lag_s)
        yield CounterMetricFamily(f"{self.namespace}_copy_count", "Full copies that were begun.", self.copies)
        meaning = "1 while it writes nothing, because going on would lose events."
        yield GaugeMetricFamily(f"{self.namespace}_stopped", meaning, int(self.stopped))


def _render(collector: Collector) -> bytes:
    return _TOTAL.sub(rb"\1", generate_latest(collector))


def midpoint_ns(bucket: int) -> float:
    return (BUCKETS_NS[max(bucket - 1, 0)] + BUCKETS_NS[min(bucket, len(BUCKETS_NS) - 1)]) / 2


def quantile(counts: list[float], fraction: float) -> float:
    """Give the middle of the bucket in which the quantile falls. It is within 10% of the true value."""
    rank = fraction * sum(counts)
    if rank > 0:
        for bucket, seen in enumerate(accumulate(counts)):
            if seen >= rank:
                return midpoint_ns(bucket)
    return nan
