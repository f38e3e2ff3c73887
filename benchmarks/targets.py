"""How much better than the original each figure has to be."""

from typing import NamedTuple

from benchmarks.results import Results
from benchmarks.sides import ORIGINAL, OURS


class Target(NamedTuple):
    """A ratio above 1 means that ours is better: it has the higher rate, or takes the shorter time."""

    workload: str
    figure: str
    must: float
    aim: float


TARGETS = [
    Target("select", "requests_per_s", 1.5, 3),
    Target("feed", "requests_per_s", 4, 15),
    Target("insert", "requests_per_s", 1.5, 3),
    Target("insert-100", "requests_per_s", 2, 4),
    Target("walk", "seconds", 5, 20),
    Target("rebuild", "seconds", 5, 20),
    *(Target(workload, "p99_ms", 1, 2) for workload in ("select", "feed", "insert", "insert-100")),
    *(Target(workload, "p50_ms", 1 / 1.3, 1) for workload in ("select-alone", "insert-alone")),
]


class Verdict(NamedTuple):
    target: Target
    ratio: float

    @property
    def must_met(self) -> bool:
        return self.ratio >= self.target.must

    @property
    def aim_met(self) -> bool:
        return self.ratio >= self.target.aim


def verdicts(results: Results) -> list[Verdict]:
    """By medians, for each target that both sides have a figure for."""
    found = []
    for target in TARGETS:
        ours, theirs = (results.median(target.workload, side, target.figure) for side in (OURS, ORIGINAL))
        if ours and theirs:
            found.append(
                Verdict(target, ours / theirs if target.figure.endswith("_per_s") else theirs / ours)
            )
    return found
