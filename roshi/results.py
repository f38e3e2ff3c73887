"""What reads return."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from roshi.errors import UnavailableError
from roshi.events import Event, to_bytes
from roshi.text import quoted


def unanswered(keys: list[bytes]) -> UnavailableError:
    others = f" and {len(keys) - 1} more" if len(keys) > 1 else ""
    return UnavailableError(f"no replica answered for key {quoted(keys[0])}{others}")


class Records(Mapping[bytes, list[Event]]):
    """Each key's events, newest first, under the key as text or as bytes.

    Looking up an unavailable key raises UnavailableError, also through `get`.
    """

    def __init__(self, pages: dict[bytes, list[Event]], unavailable: list[bytes]) -> None:
        self._pages, self._unavailable = pages, frozenset(unavailable)

    def __getitem__(self, key: bytes | str) -> list[Event]:
        if (name := to_bytes(key, "key")) in self._unavailable:
            raise unanswered([name])
        return self._pages[name]

    def __contains__(self, key: object) -> bool:
        return isinstance(key, bytes | str) and to_bytes(key, "key") in self._pages

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._pages)

    def __len__(self) -> int:
        return len(self._pages)

    def __repr__(self) -> str:
        return f"Records({self._pages!r})"


@dataclass(frozen=True)
class Selection:
    """`unavailable` lists the keys that no replica answered for.

    `degraded` means that too few replicas answered to be sure of every acknowledged write.
    """

    records: Records
    degraded: bool
    unavailable: list[bytes]


@dataclass(frozen=True)
class Timeline:
    """What `Farm.feed` gives: events, newest first. The other fields are as in `Selection`."""

    events: list[Event]
    degraded: bool
    unavailable: list[bytes]


@dataclass(frozen=True)
class Page:
    """A stretch of a feed, newest first. `degraded` and `unavailable` are as in `Selection`.

    Pass `older` as `before` to go back; it is None at the end. Pass `newer` as `after` to go forward.
    Both move past the events that an unavailable key has in this stretch.
    """

    events: list[Event]
    older: str | None
    newer: str
    degraded: bool
    unavailable: list[bytes]

    def require_whole(self, *, allow_degraded: bool = False) -> None:
        """Raise UnavailableError if paging on from here could skip an event."""
        if self.unavailable:
            raise unanswered(self.unavailable)
        if self.degraded and not allow_degraded:
            raise UnavailableError("too few replicas answered to be sure of every acknowledged write")
