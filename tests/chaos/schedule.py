"""What a run does to the farm, as a pure function of the seed and the number of operations."""

import math
import random
from typing import NamedTuple

from tests.chaos.workload import MAX_SIZE
from tests.harness.faults import KINDS

SERVERS = 2
FAULTS = tuple(KINDS)
LOSSES = ("wipe", "rollback")
RESHARDS = ("grow", "pin", "reweight", "shrink", "abort")
STEPS = ("prepare", "copy", "switch", "finish")
#: A round holds every fault, every loss, every kind of reshard and a burial.
OPERATIONS_PER_ROUND = 25_000
_POSITIONS = "123"
#: A short run waits mostly for commands, and more requests would only cost CPU.
_BUSY_REST_S, _EASY_REST_S = 0.002, 0.02

#: An instance is named by its cluster and position, as in "b2". A shape gives each member's weight.
Shape = dict[str, int]


def clusters_of(shape: Shape) -> list[Shape]:
    letters = sorted({name[0] for name in shape})
    return [{name: shape[name] for name in sorted(shape) if name[0] == letter} for letter in letters]


def spell(shape: Shape) -> str:
    return ";".join(",".join(f"{name}×{weight}" for name, weight in c.items()) for c in clusters_of(shape))


class Fault(NamedTuple):
    """An outage, after which the victim has all its data."""

    kind: str
    victim: str

    def __str__(self):
        return f"{self.kind} {self.victim}"


class Loss(NamedTuple):
    """The victim restarts empty, or from a snapshot. No walk comes before it, and one follows."""

    kind: str
    victim: str

    def __str__(self):
        return f"{self.kind} {self.victim}"


class Burial(NamedTuple):
    """Posts are deleted at their own scores, from keys with full tombstone sets, while a replica fails."""

    fault: Fault

    def __str__(self):
        return f"burial with {self.fault}"


class Policies(NamedTuple):
    """The workload's policies are set, under traffic."""

    def __str__(self):
        return "policies"


class ClockStep(NamedTuple):
    """The clocks of the servers, the walker and all later commands jump, to so many years from the truth.

    A hundred years ahead, every event of the aging keys looks expired. Ten years back, none does.
    """

    years: int

    def __str__(self):
        return f"clocks at {self.years:+} years"


class Restart(NamedTuple):
    """A further server is stopped under a crowd of watchers. They resume there, or on one with traffic."""

    watchers: int = 1_000

    def __str__(self):
        return f"a server restarts under {self.watchers} watchers"


class Reshard(NamedTuple):
    """The server numbered `paused` sleeps through all of it. `fault` strikes at the step `at`.

    An "abort" is killed at that step and undone. A "pin" mirrors some keys on the instances in
    `mirrors`, until the next "shrink". Posts are buried during every reshard that has no loss.
    """

    kind: str
    target: Shape
    paused: int | None = None
    fault: Fault | Loss | None = None
    at: str = "copy"
    mirrors: tuple[str, ...] = ()

    def __str__(self):
        words = [self.kind, "to", ",".join(self.mirrors) or spell(self.target)]
        words += [] if self.paused is None else [f"with server {self.paused} paused"]
        words += [f"with {self.fault}"] if self.fault else []
        return " ".join(words + [f"at {self.at}"] * bool(self.fault or self.kind == "abort"))


Step = Fault | Loss | Burial | Policies | ClockStep | Restart | Reshard


class Schedule(NamedTuple):
    """At least `pace` operations run before the first step, during each step and after it.

    Without `repairs` the servers mend nothing, so the differences that faults leave pile up, and
    reads, reshards and walks have to cope with them. With `walker` a daemon walks all the time.
    A client rests `rest_s` between requests, or the clients would starve the commands of CPU.
    A farm with no `max_size` also holds one very large key.
    """

    seed: int
    shape: Shape
    steps: list[Step]
    pace: int
    repairs: bool = True
    workers: int = 1
    walker: bool = False
    read_strategy: str = "SendAllReadQuorum"
    rest_s: float = _EASY_REST_S
    max_size: int | None = MAX_SIZE

    @property
    def faults(self) -> list[Fault]:
        found = (getattr(step, "fault", step) for step in self.steps)
        return [fault for fault in found if isinstance(fault, Fault)]

    @property
    def names(self) -> list[str]:
        """Every instance that is a member at some time."""
        return sorted(set(self.shape).union(*(s.target for s in self.steps if isinstance(s, Reshard))))

    @property
    def has_spare_cluster(self) -> bool:
        """Whether a write keeps its quorum when a replica fails. With 2 clusters it needs both."""
        return len(clusters_of(self.shape)) > 2

    def __str__(self):
        start = [spell(self.shape), f"workers {self.workers}", self.read_strategy]
        start += ["no repairs"] * (not self.repairs) + ["a daemon walker"] * self.walker
        start.append(f"max size {self.max_size or 'none'}")
        return " | ".join([", ".join(start), *map(str, self.steps)])


def make_schedule(seed: int, operations: int = OPERATIONS_PER_ROUND) -> Schedule:
    """The settings go by the seed's remainders, so that a few seeds in a row have each of them."""
    rng = random.Random(f"schedule {seed}")
    letters = "ab" if seed % 4 in (0, 3) and seed % 8 != 7 else "abc"
    first = shape = {
        letter + position: 1 for letter in letters for position in _POSITIONS[: rng.randint(1, 2)]
    }
    steps = []
    for number in range(max(1, operations // OPERATIONS_PER_ROUND)):
        reshards = _reshards(rng, shape)
        kinds = [*FAULTS, *LOSSES, "burial", *["reshard"] * len(reshards), *["policies"] * (number == 0)]
        for kind in rng.sample(kinds, len(kinds)):
            victim = rng.choice(sorted(shape))
            if kind == "reshard":
                steps.append(reshard := reshards.pop(0))
                shape = shape if reshard.kind == "abort" else reshard.target
            elif kind == "burial":
                steps.append(Burial(Fault("killed", victim)))
            elif kind == "policies":
                steps.append(Policies())
            else:
                steps.append((Loss if kind in LOSSES else Fault)(kind, victim))
    steps = _with_clock_steps(rng, steps)
    steps.insert(rng.randint(0, len(steps)), Restart())
    return Schedule(
        seed,
        first,
        steps,
        math.ceil(operations / (2 * len(steps) + 1)),
        repairs=seed % 3 != 0,
        workers=1 + seed % 2,
        walker=seed % 5 in (2, 4),
        read_strategy="SendQuorumReadQuorum" if seed % 5 in (3, 4) else "SendAllReadQuorum",
        rest_s=_BUSY_REST_S if operations >= OPERATIONS_PER_ROUND else _EASY_REST_S,
        max_size=None if seed % 7 in (1, 2, 3, 4) else MAX_SIZE,
    )


def _with_clock_steps(rng: random.Random, steps: list[Step]) -> list[Step]:
    """The clocks go ahead, back, and right again, at some times after the max age was set."""
    steps, earliest = list(steps), [type(step) for step in steps].index(Policies) + 1
    for years in (100, -10, 0):
        at = rng.randint(earliest, len(steps))
        steps.insert(at, ClockStep(years))
        earliest = at + 1
    return steps


def _reshards(rng: random.Random, shape: Shape) -> list[Reshard]:
    """Two or three clusters change together: a write lost in only one would still have its quorum."""
    all_letters = sorted({name[0] for name in shape})
    letters = rng.sample(all_letters, rng.randint(2, len(all_letters)))

    def members(of: Shape, letter: str) -> list[str]:
        return sorted(name for name in of if name[0] == letter)

    def with_spares(of: Shape) -> Shape:
        spares = [[letter + p for p in _POSITIONS if letter + p not in of] for letter in letters]
        return of | {rng.choice(names): rng.randint(1, 2) for names in spares}

    grown = with_spares(shape)
    mirrors = tuple(name for letter in letters for name in rng.sample(members(grown, letter), 2))
    changed = [rng.choice(members(grown, letter)) for letter in letters]
    reweighted = grown | {name: 1 if grown[name] > 2 else 4 for name in changed}
    leaving = [rng.choice(members(grown, letter)) for letter in letters]
    shrunk = {name: weight for name, weight in reweighted.items() if name not in leaving}

    reshards = []
    targets = {"grow": grown, "pin": grown, "reweight": reweighted, "shrink": shrunk}
    for (kind, target), twist in zip(
        targets.items(), rng.sample(["pause", "fault", *LOSSES], 4), strict=True
    ):
        reshard = Reshard(kind, target, mirrors=mirrors if kind == "pin" else ())
        if twist == "pause":
            reshard = reshard._replace(paused=rng.randrange(SERVERS))
        elif twist == "fault":
            reshard = reshard._replace(fault=Fault(rng.choice(FAULTS), rng.choice(sorted(target))))
        else:
            reshard = reshard._replace(fault=Loss(twist, rng.choice(sorted(grown))), at=rng.choice(STEPS))
        reshards.append(reshard)
    return [*reshards, Reshard("abort", with_spares(shrunk), at=rng.choice(STEPS))]
