"""From several replicas' replies to one true result.

When the replies agree, one is decoded and that is all. When they differ, the disputed members are
looked up in both sets, with their keys' floors, so that one stale replica cannot bring a deleted or
cleared event back.
"""

from functools import partial
from math import inf
from typing import NamedTuple, TypeVar

from roshi.cluster.counts import CountQuery
from roshi.cluster.reads import Cut, FeedQuery, LookupQuery, PageQuery, Query, Reply, ScoresQuery, distinct
from roshi.events import Event, State, merge
from roshi.farm.reading.read import Read
from roshi.farm.reading.tallies import Answer
from roshi.farm.repair.disputes import (
    States,
    compare,
    differing,
    floors_in,
    lookups,
    slots,
    winners,
    with_floors,
)
from roshi.farm.repair.members import Repairs

L = TypeVar("L", bound=LookupQuery)


class TruePage(NamedTuple):
    """True events, in any order, up to a horizon that is None at the end of the window.

    `disputed` says that only a dispute has kept it shorter than the query's depth.
    """

    events: list[Event]
    horizon: Event | None
    disputed: bool


async def true_page(read: Read, answer: Answer[FeedQuery]) -> TruePage:
    """Merge the replicas' pages, and look up the members on which they differ."""
    query, replies = answer.query, answer.replies
    pages = [query.pages(reply)[0] for reply in distinct(replies)]
    read.measures.retrieved += len(pages[0]) * len(replies)
    if len(pages) == 1:
        return TruePage(pages[0], query.horizon(pages[0]), False)
    agreed, disputed, horizon = compare(pages, query)
    states: States = {}
    for key, score, member in disputed:
        states[key, member] = merge((states.get((key, member)), State(score, False)))
    read.repairs.request(states.keys())
    for members in lookups(states):
        for lookup in await read.ask(read.split(list(members)), partial(LookupQuery, with_floors(members))):
            for slot, state in true_states(read, versions_in(lookup)).items():
                states[slot] = merge((states.get(slot), state))
    covered = query.window.through(horizon) if horizon else query.window
    live = (Event(key, s.score, member) for (key, member), s in states.items() if s and not s.deleted)
    events = [e for e in (*agreed, *filter(covered.holds, live)) if e.score > read.cutoffs.get(e.key, -inf)]
    return TruePage(events, horizon, bool(disputed) and Cut not in map(type, pages))


def versions_in(answer: Answer[L]) -> list[States]:
    return [answer.query.states(reply) for reply in distinct(answer.replies)]


def true_states(read: Read, versions: list[States]) -> States:
    """Merge the replies to a lookup, and raise the read's cutoffs to the floors in them."""
    states = winners(versions)
    read.note_floors(floors_in(states))
    return states


def repair_late(repairs: Repairs, query: Query, replies: list[Reply]) -> None:
    """Request the repairs that a query's replies call for, where some came after the answer was given."""
    replies = distinct(replies)
    if isinstance(query, PageQuery):
        for pages in zip(*map(query.pages, replies), strict=False):
            if any(page != pages[0] for page in pages):
                repairs.request(slots(compare(pages, query).disputed))
    elif isinstance(query, ScoresQuery):
        repairs.request(differing(list(map(query.states, replies)), query.cutoffs))
    elif isinstance(query, CountQuery):
        for key, first, *others in zip(query.keys, *map(query.counts, replies), strict=False):
            if any(map(first.contradicts, others)):
                repairs.keys.request(key)
