"""How much better than its rival each figure has to be. The targets against BASE are for eaefc5a."""

import statistics
from typing import NamedTuple

from benchmarks.results import Results
from benchmarks.sides import BASE, ORIGINAL, OURS
from benchmarks.suites import DEFAULT_STRATEGY, READING, SELECT

_RATE = "requests_per_s"


class Target(NamedTuple):
    """A ratio above 1 means that ours is better: it has the higher rate, or takes the shorter time."""

    rival: str
    workload: str
    figure: str
    must: float | None = None
    aim: float | None = None


TARGETS = [
    Target(ORIGINAL, "select", _RATE, 1.5, 3),
    Target(ORIGINAL, "feed", _RATE, 4, 15),
    Target(ORIGINAL, "insert", _RATE, 1.5, 3),
    Target(ORIGINAL, "insert-100", _RATE, 2, 4),
    Target(ORIGINAL, "walk", "seconds", 5, 20),
    Target(ORIGINAL, "rebuild", "seconds", 5, 20),
    *(Target(ORIGINAL, name, "p99_ms", 1, 2) for name in ("select", "feed", "insert", "insert-100")),
    Target(ORIGINAL, "select-alone", "p50_ms", 1 / 1.2, 1),
    Target(ORIGINAL, "insert-alone", "p50_ms", 1 / 1.3, 1),
    *(Target(BASE, name, _RATE, 1.15, 1.7) for name in ("select", "v1-select", "insert", "v1-insert")),
    *(Target(BASE, name, _RATE, 1.2, 1.7) for name in ("insert-100", "v1-insert-100")),
    *(Target(BASE, name, _RATE, 1.25, 2.5) for name in ("feed", "v1-feed")),
    Target(BASE, "older", _RATE, 1.4, 2),
    Target(BASE, "poll", _RATE, 2, 4),
    Target(BASE, "history", _RATE),
    Target(BASE, "select-alone", "p50_ms"),
    *(Target(BASE, name, "seconds", 1.5, 3) for name in ("walk", "roshi-walk")),
    *(Target(BASE, name, "seconds", 4, 12) for name in ("rebuild", "roshi-rebuild")),
    Target(BASE, "reshard", "steps_seconds", 4, 10),
    *(Target(BASE, name, "events_per_s", 2, 4) for name in ("import-csv", "import-export", "export")),
    *(Target(BASE, name, "seconds", 2, 4) for name in ("cli-select", "cli-help")),
    Target(BASE, "during-reshard", "share_of_rest", 1),
    Target(SELECT, "lookup", _RATE, 1),
    Target(READING, "count", _RATE, 10),
    *(
        Target(DEFAULT_STRATEGY, name, figure, aim=1.5)
        for name in ("quorum-select", "quorum-feed")
        for figure in ("redis_commands", "redis_us")
    ),
]


class Verdict(NamedTuple):
    """`ratios` has one for each round."""

    target: Target
    ratios: list[float]

    @property
    def ratio(self) -> float:
        return statistics.median(self.ratios)

    @property
    def middle(self) -> tuple[float, float]:
        """The quartiles: half of the rounds lie between them."""
        if len(self.ratios) == 1:
            return self.ratio, self.ratio
        low, _, high = statistics.quantiles(self.ratios, method="inclusive")
        return low, high

    @property
    def must_met(self) -> bool:
        return self.ratio >= (self.target.must or 0)

    @property
    def aim_met(self) -> bool:
        return self.ratio >= (self.target.aim or 0)


def compare(results: Results, target: Target) -> Verdict | None:
    """Round by round, since neighbouring runs share the machine's mood. None if a side has no figure."""
    ours, theirs = (results.values(target.workload, side, target.figure) for side in (OURS, target.rival))
    if not (ours and theirs and all(ours + theirs)):
        return None
    if len(theirs) != len(ours):
        theirs = [statistics.median(theirs)] * len(ours)
    more_is_better = target.figure.endswith("_per_s") or target.figure == "share_of_rest"
    return Verdict(target, [a / b if more_is_better else b / a for a, b in zip(ours, theirs, strict=True)])


def verdicts(results: Results) -> list[Verdict]:
    return [verdict for target in TARGETS if (verdict := compare(results, target))]
