"""What writes and reads return.

Each read has `unavailable`, the keys that no replica answered for, and `degraded`, which means that too
few replicas answered to be sure of every acknowledged write.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, Self, TypeVar, overload

from roshi.arguments import Name, to_name
from roshi.errors import UnavailableError
from roshi.events import Cursor, Event, S
from roshi.support.text import quoted

K = TypeVar("K", bytes, str)
V = TypeVar("V")


def unanswered(keys: Sequence[bytes | str]) -> UnavailableError:
    others = f" and {len(keys) - 1} more" if len(keys) > 1 else ""
    return UnavailableError(f"no replica answered for key {quoted(keys[0])}{others}")


class Written(int):
    """How many events a write was given. It is an integer, with two more counts.

    `ignored` events were kept out by a key's floor or by a policy's max age. `dropped` is how many older
    entries a max size pushed out.
    """

    ignored: int
    dropped: int

    def __new__(cls, given: int, ignored: int = 0, dropped: int = 0) -> Self:
        self = super().__new__(cls, given)
        self.ignored, self.dropped = ignored, dropped
        return self


class Records(Mapping[K, V]):
    """What was found for each key. A key can be looked up in any form in which it can be given.

    Reading the value of an unavailable key raises UnavailableError, also through `get`, in a loop over
    the values or in a comparison. `available` has the other keys alone.
    """

    def __init__(self, found: dict[bytes, V], unavailable: list[bytes], *, text: bool = False) -> None:
        self._found, self._unavailable, self._text = found, dict.fromkeys(unavailable), text

    @property
    def available(self) -> "Records[K, V]":
        return Records(self._found, [], text=self._text)

    def __getitem__(self, key: Name) -> V:
        if (name := to_name(key, "key")) in self._unavailable:
            raise unanswered([name])
        return self._found[name]

    def __contains__(self, key: object) -> bool:
        if not isinstance(key, Name) or isinstance(key, bool):
            return False
        name = to_name(key, "key")
        return name in self._found or name in self._unavailable

    def __iter__(self) -> Iterator[K]:
        names = iter(self._found | self._unavailable)
        return map(bytes.decode, names) if self._text else names  # type: ignore[arg-type, return-value]

    def __len__(self) -> int:
        return len(self._found | self._unavailable)

    def __repr__(self) -> str:
        unavailable = f", unavailable={list(self._unavailable)!r}" if self._unavailable else ""
        return f"Records({dict(self.available)!r}{unavailable})"


class Scores(Sequence[float | None]):
    """Each pair's score, in the order asked: None if the member is absent or deleted.

    Reading the entry of an unavailable key raises UnavailableError, also in a loop or a comparison.
    """

    def __init__(self, scores: list[float | None], keys: list[bytes], unavailable: list[bytes]) -> None:
        self._entries, self._unavailable = list(zip(keys, scores, strict=True)), frozenset(unavailable)

    @overload
    def __getitem__(self, index: int) -> float | None: ...
    @overload
    def __getitem__(self, index: slice) -> list[float | None]: ...
    def __getitem__(self, index: int | slice) -> float | list[float | None] | None:
        if isinstance(index, slice):
            return [self[at] for at in range(len(self))[index]]
        key, score = self._entries[index]
        if key in self._unavailable:
            raise unanswered([key])
        return score

    def __len__(self) -> int:
        return len(self._entries)

    def __eq__(self, other: object) -> bool:
        return list(self) == list(other) if isinstance(other, list | Scores) else NotImplemented

    def __repr__(self) -> str:
        shown = ("unavailable" if key in self._unavailable else repr(score) for key, score in self._entries)
        return f"Scores([{', '.join(shown)}])"


@dataclass(frozen=True)
class Selection(Generic[S]):
    """`records[key]` is that key's events, newest first."""

    records: Records[S, list[Event[S]]]
    degraded: bool
    unavailable: list[S]


@dataclass(frozen=True)
class Counts(Generic[S]):
    """`counts[key]` is the number of that key's events. With any option of a feed, `total` is its length."""

    counts: Records[S, int]
    degraded: bool
    unavailable: list[S]
    total: int | None = None


@dataclass(frozen=True)
class Lookup(Generic[S]):
    """`scores[n]` is the score of the nth pair's member, or None."""

    scores: Scores
    degraded: bool
    unavailable: list[S]


@dataclass(frozen=True)
class Timeline:
    """What `Farm.feed` gives: events, newest first, and if they were asked for, the `cursors` below them.

    If it stopped at the most rows that one read looks at, it is short, and `rest` is where to go on.
    """

    events: list[Event]
    degraded: bool
    unavailable: list[bytes]
    rest: Cursor | None = None
    cursors: list[str] | None = None


@dataclass(frozen=True)
class Page(Generic[S]):
    """A stretch of a feed, newest first.

    Pass `older` as `before` to go back; it is None at the end. Pass `newer` as `after` to go forward.
    Both move past the events that an unavailable key has in this stretch. If they were asked for,
    `cursors` has one for each event, which as `before` goes on from that event.
    """

    events: list[Event[S]]
    older: str | None
    newer: str
    degraded: bool
    unavailable: list[S]
    cursors: list[str] | None = None

    def require_whole(self, *, allow_degraded: bool = False) -> None:
        """Raise UnavailableError if paging on from here could skip an event."""
        if self.unavailable:
            raise unanswered(self.unavailable)
        if self.degraded and not allow_degraded:
            raise UnavailableError("too few replicas answered to be sure of every acknowledged write")
