"""Histograms of latency. Their buckets are the same everywhere, so they add up over workers and servers.

They exist for each endpoint and each instance, and Prometheus stores every bucket. So they are coarse. The
timers in `roshi.metrics` need fine buckets for their quantiles, and export none of them.
"""

from bisect import bisect_left

#: The upper bounds of the buckets.
BOUNDS_S = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0)
#: From this length on, a wait counts toward a stall.
MIN_STALL_S = 0.005


class Latencies:
    """A histogram of waits.

    `cells` has a count for each bound, one for all that took longer, and last the sum of the seconds.
    `stall` is the start and the end of the latest run of long waits that overlapped.
    """

    __slots__ = ("cells", "stall")

    def __init__(self) -> None:
        self.cells = [0.0] * (len(BOUNDS_S) + 2)
        self.stall = (0.0, 0.0)

    def observe(self, start_s: float, end_s: float) -> None:
        cells, took_s = self.cells, end_s - start_s
        cells[bisect_left(BOUNDS_S, took_s)] += 1.0
        cells[-1] += took_s
        if took_s > MIN_STALL_S:
            stall_start_s, stall_end_s = self.stall
            overlaps = start_s < stall_end_s
            self.stall = (stall_start_s if overlaps else start_s, end_s)


def added(*histograms: list[float]) -> list[float]:
    """Add up the `cells` of several histograms."""
    return list(map(sum, zip(*histograms, strict=True)))
