"""Comparing what replicas said: their pages of one query, or their states of some members. No I/O."""

from collections.abc import Iterable, Iterator
from math import inf
from typing import NamedTuple

from roshi.cluster.reads import MAX_BYTES_PER_LOOKUP, MAX_MEMBERS_PER_LOOKUP, Cutoffs, PageQuery
from roshi.events import FLOOR, Event, State, merge, order

#: A member of a key, as (key, member).
Slot = tuple[bytes, bytes]
States = dict[Slot, State | None]


class Comparison(NamedTuple):
    """What replicas' pages agree and differ on, up to the `horizon`.

    That is the last event up to which every page is whole, or None if they all are to the end.
    """

    agreed: list[Event]
    disputed: set[Event]
    horizon: Event | None


def compare(pages: Iterable[list[Event]], query: PageQuery) -> Comparison:
    """Compare pages. A full one says nothing of what follows its last row, so later rows are left out."""
    pages, window = list(pages), query.window
    ends = filter(None, map(query.horizon, pages))
    nearest = min if window.oldest_first else max
    horizon = nearest(ends, key=order, default=None)
    covered = window.through(horizon) if horizon else window
    versions = [set(filter(covered.holds, page)) for page in pages]
    common = set.intersection(*versions)
    return Comparison(
        [event for event in pages[0] if event in common], set.union(*versions) - common, horizon
    )


def slots(events: Iterable[Event]) -> set[Slot]:
    return {(event.key, event.member) for event in events}


def lookups(wanted: Iterable[Slot]) -> Iterator[dict[bytes, list[bytes]]]:
    """Group members by key, in portions that one lookup can take."""
    portion: list[Slot] = []
    size = 0
    for key, member in sorted(wanted):
        if len(portion) == MAX_MEMBERS_PER_LOOKUP or size > MAX_BYTES_PER_LOOKUP:
            yield members_by_key(portion)
            portion, size = [], 0
        portion.append((key, member))
        size += len(member)
    if portion:
        yield members_by_key(portion)


def members_by_key(wanted: Iterable[Slot]) -> dict[bytes, list[bytes]]:
    members: dict[bytes, list[bytes]] = {}
    for key, member in wanted:
        members.setdefault(key, []).append(member)
    return members


def with_floors(members: dict[bytes, list[bytes]]) -> dict[bytes, list[bytes]]:
    """Add each key's floor to a lookup, since a member's state means nothing without it."""
    return {key: [*found, FLOOR] for key, found in members.items()}


def winners(versions: list[States]) -> States:
    """Return each member's state by the merge rule. Cutoffs are states too, and are not yet applied."""
    if len(versions) == 1:
        return versions[0]
    return {slot: merge(version[slot] for version in versions) for slot in versions[0]}


def floors_in(states: States) -> dict[bytes, float]:
    return {key: state.score for (key, member), state in states.items() if state and member == FLOOR}


def differing(versions: list[States], expired: Cutoffs) -> list[Slot]:
    """List the members that replicas differ on. What has expired makes no difference."""
    return [
        slot
        for slot, winner in winners(versions).items()
        if winner
        and winner.score > expired.get(slot[0], -inf)
        and any(version[slot] != winner for version in versions)
    ]
