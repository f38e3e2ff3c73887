"""A slice map is a table that divides the 64-bit hash space among named owners."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

from roshi.errors import ConfigError

SPACE = 2**64
MAX_SLICES = 16_384


class Slice(NamedTuple):
    start: int
    end: int
    owner: str

    @property
    def width(self) -> int:
        return self.end - self.start


@dataclass(frozen=True)
class SliceMap:
    """Slices in order: slice `i` runs from `starts[i]` up to the next start, and belongs to `owners[i]`."""

    starts: tuple[int, ...]
    owners: tuple[str, ...]

    def __post_init__(self) -> None:
        ascending = all(a < b for a, b in pairwise((*self.starts, SPACE)))
        if self.starts[:1] != (0,) or len(self.starts) != len(self.owners) or not ascending:
            raise ConfigError("the slices of a map must tile the hash space")

    @classmethod
    def of(cls, pieces: Iterable[tuple[int, str]]) -> Self:
        """Make a map of (start, owner) pairs in any order. Neighbours with one owner become one slice."""
        starts: list[int] = []
        owners: list[str] = []
        for start, owner in sorted(pieces):
            if not owners or owners[-1] != owner:
                starts.append(start)
                owners.append(owner)
        return cls(tuple(starts), tuple(owners))

    def __len__(self) -> int:
        return len(self.starts)

    def __iter__(self) -> Iterator[Slice]:
        return map(Slice, self.starts, (*self.starts[1:], SPACE), self.owners)

    def owner(self, point: int) -> str:
        return self.owners[bisect_right(self.starts, point) - 1]

    def widths(self) -> Counter[str]:
        """Return how much of the space each owner has, in the order of their first slices."""
        widths: Counter[str] = Counter()
        for piece in self:
            widths[piece.owner] += piece.width
        return widths
