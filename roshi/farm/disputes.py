"""Comparing replicas' pages of the same query. No I/O."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from roshi.cluster.reads import MAX_MEMBERS_PER_LOOKUP, PageQuery
from roshi.events import Event, order

#: A member of a key, as (key, member).
Slot = tuple[bytes, bytes]


class Comparison(NamedTuple):
    """`horizon` is the last event up to which every page is whole, or None if they all are to the end."""

    agreed: list[Event]
    disputed: set[Event]
    horizon: Event | None


def compare(pages: Iterable[list[Event]], query: PageQuery) -> Comparison:
    """A full page says nothing of what follows its last row, so rows past that are left out."""
    pages, window = list(pages), query.window
    ends = filter(None, map(query.horizon, pages))
    horizon = (min if window.oldest_first else max)(ends, key=order, default=None)
    covered = window.through(horizon) if horizon else window
    versions = [set(filter(covered.holds, page)) for page in pages]
    common = set.intersection(*versions)
    return Comparison(
        [event for event in pages[0] if event in common], set.union(*versions) - common, horizon
    )


def slots(events: Iterable[Event]) -> set[Slot]:
    return {(event.key, event.member) for event in events}


def lookups(wanted: Iterable[Slot]) -> Iterator[dict[bytes, list[bytes]]]:
    """Members by key, in portions that one lookup can take."""
    wanted = sorted(wanted)
    for at in range(0, len(wanted), MAX_MEMBERS_PER_LOOKUP):
        members: dict[bytes, list[bytes]] = {}
        for key, member in wanted[at : at + MAX_MEMBERS_PER_LOOKUP]:
            members.setdefault(key, []).append(member)
        yield members
