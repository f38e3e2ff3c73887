"""From several replicas' replies to one true result.

When the replies agree, one is decoded and that is all. When they differ, the disputed members are
looked up in both sets, so that one stale replica cannot bring a deleted event back.
"""

from functools import partial

from roshi.cluster.reads import Feed, Lookup, PageQuery, Query, Reply, distinct
from roshi.events import Event, State, merge
from roshi.farm.disputes import Slot, compare, lookups, slots
from roshi.farm.reading.read import Read
from roshi.farm.reading.strategies import Ask
from roshi.farm.repair import Repairs


async def true_page(read: Read, ask: Ask[Feed]) -> tuple[list[Event], Event | None]:
    """The true events, in any order, up to a horizon that is None at the end of the window."""
    query, replies = ask.query, ask.replies
    pages = [query.pages(reply)[0] for reply in distinct(replies)]
    read.measures.retrieved += len(pages[0]) * len(replies)
    if len(pages) == 1:
        return pages[0], query.horizon(pages[0])
    events, disputed, horizon = compare(pages, query)
    states: dict[Slot, State | None] = {}
    for key, score, member in disputed:
        states[key, member] = merge((states.get((key, member)), State(score, False)))
    read.repairs.request(states.keys())
    for members in lookups(states):
        for lookup in await read.ask(list(members), partial(Lookup, members)):
            for reply in distinct(lookup.replies):
                for slot, state in lookup.query.states(reply).items():
                    states[slot] = merge((states[slot], state))
    covered = query.window.through(horizon) if horizon else query.window
    live = (Event(key, s.score, member) for (key, member), s in states.items() if s and not s.deleted)
    return events + list(filter(covered.holds, live)), horizon


def repair_late(repairs: Repairs, query: Query, replies: list[Reply]) -> None:
    """Replies that came after the answer was given still show what needs repair."""
    if isinstance(query, PageQuery):
        for pages in zip(*map(query.pages, distinct(replies)), strict=True):
            if any(page != pages[0] for page in pages):
                repairs.request(slots(compare(pages, query).disputed))
