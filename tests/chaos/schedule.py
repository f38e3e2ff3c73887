"""What a run does to the farm, as a pure function of the seed and the number of operations."""

import math
import random
from typing import NamedTuple

CLUSTERS = "abc"
SERVERS = 2
FAULTS = ("killed", "frozen", "slow", "cut", "loading", "readonly", "maxmemory", "busy", "password")
#: A round holds every fault, every kind of reshard and a wipe.
OPERATIONS_PER_ROUND = 5_000
_POSITIONS = "123"

#: An instance is named by its cluster and position, as in "b2". A shape gives each member's weight.
Shape = dict[str, int]


def clusters_of(shape: Shape) -> list[Shape]:
    return [{name: shape[name] for name in sorted(shape) if name[0] == letter} for letter in CLUSTERS]


def spell(shape: Shape) -> str:
    return ";".join(",".join(f"{name}×{weight}" for name, weight in c.items()) for c in clusters_of(shape))


class Fault(NamedTuple):
    kind: str
    victim: str

    def __str__(self):
        return f"{self.kind} {self.victim}"


class Wipe(NamedTuple):
    victim: str

    def __str__(self):
        return f"wipe {self.victim}"


class Reshard(NamedTuple):
    """The server numbered `paused` sleeps through all of it. `fault` strikes once it is under way."""

    kind: str
    target: Shape
    paused: int | None = None
    fault: Fault | None = None

    def __str__(self):
        paused = "" if self.paused is None else f" with server {self.paused} paused"
        return f"{self.kind} to {spell(self.target)}{paused}{f' with {self.fault}' if self.fault else ''}"


class Schedule(NamedTuple):
    """At least `pace` operations run before the first step, during each step and after it.

    Without `repairs` the servers mend nothing, so the differences that faults leave pile up, and
    reads, reshards and walks have to cope with them.
    """

    seed: int
    shape: Shape
    steps: list[Fault | Wipe | Reshard]
    pace: int
    repairs: bool = True

    @property
    def faults(self) -> list[Fault]:
        found = (step.fault if isinstance(step, Reshard) else step for step in self.steps)
        return [fault for fault in found if isinstance(fault, Fault)]

    @property
    def names(self) -> list[str]:
        """Every instance that is a member at some time."""
        return sorted(set(self.shape).union(*(s.target for s in self.steps if isinstance(s, Reshard))))

    def __str__(self):
        start = f"{spell(self.shape)}{'' if self.repairs else ' without repairs'}"
        return " | ".join([start, *map(str, self.steps)])


def make_schedule(seed: int, operations: int = OPERATIONS_PER_ROUND) -> Schedule:
    rng = random.Random(f"schedule {seed}")
    first = shape = {
        letter + position: 1 for letter in CLUSTERS for position in _POSITIONS[: rng.randint(1, 2)]
    }
    steps = []
    for _ in range(max(1, operations // OPERATIONS_PER_ROUND)):
        reshards = _reshards(rng, shape)
        kinds = [*FAULTS, "wipe", *["reshard"] * len(reshards)]
        for kind in rng.sample(kinds, len(kinds)):
            if kind == "reshard":
                steps.append(reshards.pop(0))
                shape = steps[-1].target
            else:
                victim = rng.choice(sorted(shape))
                steps.append(Wipe(victim) if kind == "wipe" else Fault(kind, victim))
    return Schedule(seed, first, steps, math.ceil(operations / (2 * len(steps) + 1)), repairs=seed % 3 != 0)


def _reshards(rng: random.Random, shape: Shape) -> list[Reshard]:
    """Two or three clusters change together: a write lost in only one would still have its quorum."""
    letters = rng.sample(CLUSTERS, rng.randint(2, 3))

    def members(of: Shape, letter: str) -> list[str]:
        return sorted(name for name in of if name[0] == letter)

    spares = [[letter + p for p in _POSITIONS if letter + p not in shape] for letter in letters]
    grown = shape | {rng.choice(names): rng.randint(1, 2) for names in spares}
    changed = [rng.choice(members(grown, letter)) for letter in letters]
    reweighted = grown | {name: 1 if grown[name] > 2 else 4 for name in changed}
    leaving = [rng.choice(members(grown, letter)) for letter in letters]
    shrunk = {name: weight for name, weight in reweighted.items() if name not in leaving}

    reshards = []
    targets = {"grow": grown, "reweight": reweighted, "shrink": shrunk}
    for (kind, target), twist in zip(targets.items(), rng.sample(["pause", "fault", None], 3), strict=True):
        paused = rng.randrange(SERVERS) if twist == "pause" else None
        fault = Fault(rng.choice(FAULTS), rng.choice(sorted(target))) if twist == "fault" else None
        reshards.append(Reshard(kind, target, paused, fault))
    return reshards
