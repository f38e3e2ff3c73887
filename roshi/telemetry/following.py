"""The Prometheus text of a replication or a backup."""

from collections.abc import Iterator
from dataclasses import dataclass

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector


@dataclass
class Following(Collector):
    namespace: str
    lag_s: float
    copies: int
    stopped: bool

    def render(self) -> bytes:
        return generate_latest(self).replace(b"_count_total", b"_count")  # as the servers spell counters

    def collect(self) -> Iterator[Metric]:
        meaning = "Every write that was acknowledged longer ago than this has arrived."
        yield GaugeMetricFamily(f"{self.namespace}_lag_seconds", meaning, self.lag_s)
        yield CounterMetricFamily(f"{self.namespace}_copy_count", "Full copies that were begun.", self.copies)
        meaning = "1 while it writes nothing, because going on would lose events."
        yield GaugeMetricFamily(f"{self.namespace}_stopped", meaning, int(self.stopped))
