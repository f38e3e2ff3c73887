"""How many times better ours is than another side."""

import statistics
from typing import NamedTuple

from benchmarks.reporting.results import Results
from benchmarks.rig.sides import ORIGINAL, OURS
from benchmarks.suites import SUITES
from benchmarks.workloads.workload import RATE, Workload


class Ratio(NamedTuple):
    """Above 1, ours is better: it has the higher rate, or takes the shorter time. It has a value a round."""

    workload: Workload
    figure: str
    rounds: list[float]

    @property
    def median(self) -> float:
        return statistics.median(self.rounds)

    @property
    def middle(self) -> tuple[float, float]:
        """The quartiles: half of the rounds lie between them."""
        if len(self.rounds) == 1:
            return self.median, self.median
        low, _, high = statistics.quantiles(self.rounds, method="inclusive")
        return low, high


def compare(results: Results, workload: Workload, rival: str, figure: str | None = None) -> Ratio | None:
    """Round by round, since neighbouring runs share the machine's mood. None if a side has no figure."""
    figure = figure or workload.figure
    ours, theirs = (results.values(workload.name, side, figure) for side in (OURS, rival))
    if not (ours and theirs and all(ours + theirs)):
        return None
    if len(theirs) != len(ours):
        theirs = [statistics.median(theirs)] * len(ours)
    more_is_better = figure.endswith("_per_s") or figure in ("share_of_rest", "deliveries_per_cpu_s")
    rounds = [a / b if more_is_better else b / a for a, b in zip(ours, theirs, strict=True)]
    return Ratio(workload, figure, rounds)


def shared_figures() -> list[tuple[Workload, str]]:
    """What is set beside the original: each workload's own figure, and then the p99 of the busy loads."""
    shared = SUITES["compare"]
    return [(each, each.figure) for each in shared] + [(e, "p99_ms") for e in shared if e.figure == RATE]


def to_the_original(results: Results) -> list[Ratio]:
    found = (compare(results, workload, ORIGINAL, figure) for workload, figure in shared_figures())
    return list(filter(None, found))
