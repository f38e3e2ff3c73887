"""Paging through one timeline of several keys, until enough true events are found."""

from collections import deque
from functools import partial
from itertools import chain
from typing import NamedTuple

from roshi.cluster.reads import MAX_KEYS_PER_JOB, MAX_ROWS_PER_JOB, Feed
from roshi.events import Event, Window
from roshi.farm.reading.merging import true_page
from roshi.farm.reading.read import Read

#: A feed over more keys than this is read in waves, between which other requests have their turn.
MAX_KEYS_PER_WAVE = 2 * MAX_KEYS_PER_JOB


class _Stream(NamedTuple):
    """Keys whose next `wanted` events are still to be read, `depth` at a time."""

    keys: list[bytes]
    window: Window
    wanted: int
    depth: int


async def timeline(read: Read, keys: list[bytes], window: Window, wanted: int) -> list[Event]:
    """The first events of the keys' one timeline."""
    events: list[Event] = []
    if len(keys) > MAX_KEYS_PER_WAVE:  # keys of one route stay together, so that jobs stay few
        keys = list(chain.from_iterable(read.routes.current().split(keys).values()))
    streams = deque(
        _Stream(keys[at : at + MAX_KEYS_PER_WAVE], window, wanted, min(wanted, MAX_ROWS_PER_JOB))
        for at in range(0, len(keys), MAX_KEYS_PER_WAVE)
    )
    while streams:
        stream = streams.popleft()
        if len(events) >= wanted:
            window.sort(events)
            del events[wanted:]
            if not stream.window.holds(events[-1]):
                continue  # all that it has left comes after the last event wanted
        for ask in await read.ask(stream.keys, partial(Feed, stream.window, stream.depth)):
            page, horizon = await true_page(read, ask)
            if horizon and len(page) < stream.wanted:
                if stream.depth < MAX_ROWS_PER_JOB:
                    # Starting over, deeper, cannot miss a member whose score rises meanwhile.
                    depth = min(4 * stream.depth, MAX_ROWS_PER_JOB)
                    streams.append(_Stream(ask.query.keys, stream.window, stream.wanted, depth))
                    continue
                rest = stream.wanted - len(page)
                streams.append(_Stream(ask.query.keys, stream.window.past(horizon), rest, stream.depth))
            events += page
    if read.unavailable:
        events = [event for event in events if event.key not in read.unavailable]
    window.sort(events)
    return events[:wanted]
