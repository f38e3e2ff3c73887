"""What all workloads have in common."""

import contextlib
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

from benchmarks.rig.data import MAX_SIZE, Dataset
from benchmarks.rig.farm import Farm
from benchmarks.rig.sides import BASE, ORIGINAL, OURS, Side
from tests.harness.lab import Lab

#: The figures of one run, by names that end in their unit.
Sample = dict[str, float]
#: Measures one round.
Run = Callable[[], Sample]
RATE = "requests_per_s"


@contextlib.contextmanager
def new_lab() -> Iterator[Lab]:
    with tempfile.TemporaryDirectory(prefix="roshi-bench-") as folder, Lab(Path(folder)) as lab:
        yield lab


class Kept(contextlib.ExitStack):
    """What a row of workloads shares, such as a farm and its server, so that it starts only once."""

    def __init__(self) -> None:
        super().__init__()
        self._kind: object = None
        self._by_side: dict[str, Any] = {}

    def get(self, kind: object, side: str, start: Callable[[Lab], Any]) -> Any:
        """Return what `start` made for this side. Asking for another kind first ends all that is kept."""
        if kind != self._kind:
            self.close()
            self._kind, self._by_side = kind, {}
        if side not in self._by_side:
            self._by_side[side] = start(self.enter_context(new_lab()))
        return self._by_side[side]


@dataclass(frozen=True)
class Setting:
    """How a run is made.

    `seconds` is how long a round of a load is timed. `rounds` overrules each workload's own number, and
    `max_rounds` only lowers it.
    """

    sides: dict[str, Side]
    redis_server: Path
    cache: Path
    seconds: float
    rounds: int | None = None
    scale: float = 1
    ceiling: bool = True
    compression: bool = True
    max_rounds: int | None = None
    kept: Kept = field(default_factory=Kept)


class Contender(NamedTuple):
    """`start` prepares what all its rounds share, in a lab that lasts as long as they do."""

    start: Callable[[Lab], Run]
    max_rounds: int | None = None


@dataclass(frozen=True)
class Workload:
    """`sides` are those that run it, if they were given. `figure` is compared, and `also` are shown."""

    name: str
    title: str
    data: Dataset
    _: KW_ONLY
    figure: str = RATE
    also: tuple[str, ...] = ()
    rounds: int = 3
    sides: tuple[str, ...] = (OURS, BASE)
    sharding: str = "slicing"

    def contenders(self, setting: Setting) -> dict[str, Contender]:
        present = (setting.sides[name] for name in self.sides if name in setting.sides)
        return {side.name: Contender(partial(self.start, setting, side)) for side in present}

    def start(self, setting: Setting, side: Side, lab: Lab) -> Run:
        raise NotImplementedError

    def scaled(self, factor: float) -> Self:
        return replace(self, data=self.data.scaled(factor))

    def farm(self, setting: Setting, lab: Lab) -> Farm:
        farm = Farm(lab, setting.redis_server, self.sharding, setting.cache, setting.compression)
        if self.data.events_per_key >= MAX_SIZE:  # its keys are full
            farm.max_size = self.data.events_per_key
        return farm

    def filled(self, setting: Setting, side: Side, lab: Lab) -> Farm:
        """A farm that the side has founded, with the data and no server."""
        side.found(farm := self.farm(setting, lab))
        farm.fill(self.data)
        return farm

    @property
    def has_original(self) -> bool:
        return ORIGINAL in self.sides


@dataclass(frozen=True)
class Versus(Workload):
    """Two workloads in alternate rounds. Only ours runs `rival`, whose figures go under its title."""

    own: Workload
    rival: Workload
    _: KW_ONLY
    sides: tuple[str, ...] = (OURS,)

    def contenders(self, setting: Setting) -> dict[str, Contender]:
        own, rival = (replace(each, data=self.data, sides=self.sides) for each in (self.own, self.rival))
        return own.contenders(setting) | {rival.title: rival.contenders(setting)[OURS]}
