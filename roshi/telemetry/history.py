"""The last two minutes of request rates and latencies, for the live page. No I/O."""

from collections import deque
from dataclasses import dataclass

from roshi import metrics
from roshi.telemetry.prometheus import quantile

MAX_MOMENTS = 120
_WRITES = (metrics.INSERT, metrics.DELETE)
_BUCKETS = {timer.cell: metrics.bucket_cells(timer) for timer in metrics.TIMERS}


@dataclass
class Sample:
    """Requests of all workers since the moment before. A latency is None if there was no request.

    `cache_hit_rate` is the share of the keys of feeds that the cache answered for, if it was asked.
    """

    time: float
    reads_per_s: float
    writes_per_s: float
    failed_writes_per_s: float
    degraded_reads_per_s: float
    read_p50_ms: float | None
    read_p99_ms: float | None
    write_p50_ms: float | None
    write_p99_ms: float | None
    cache_hit_rate: float | None = None


class History:
    """A sample for each second, made from the growth of the workers' totals."""

    def __init__(self, totals: list[float], now_s: float) -> None:
        self.moments: deque[Sample] = deque(maxlen=MAX_MOMENTS)
        self._totals, self._now_s = totals, now_s

    def add(self, totals: list[float], now_s: float, unix_time: float) -> None:
        gained = [now - then for now, then in zip(totals, self._totals, strict=True)]

        def rate(*cells: int) -> float:
            return round(sum(gained[cell] for cell in cells) / (now_s - self._now_s), 1)

        def latencies(*timers: int) -> tuple[float | None, float | None]:
            counts = [sum(bucket) for bucket in zip(*(gained[_BUCKETS[t]] for t in timers), strict=True)]
            if not any(counts):
                return None, None
            return round(quantile(counts, 0.5) / 1e6, 3), round(quantile(counts, 0.99) / 1e6, 3)

        hits, misses = gained[metrics.CACHE_HITS], gained[metrics.CACHE_MISSES]
        self.moments.append(
            Sample(
                round(unix_time, 3),
                rate(metrics.SELECT_CALLS),
                rate(*(write.calls for write in _WRITES)),
                rate(*(write.quorum_failures for write in _WRITES)),
                rate(metrics.SELECT_DEGRADED),
                *latencies(metrics.SELECT_DURATION),
                *latencies(*(write.call_duration for write in _WRITES)),
                round(hits / (hits + misses), 3) if hits + misses else None,
            )
        )
        self._totals, self._now_s = totals, now_s
