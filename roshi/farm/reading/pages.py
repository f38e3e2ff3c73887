"""A page for each key. A key whose page is disputed, or needs a sequel, is read as a timeline."""

import asyncio
from functools import partial

from roshi.cluster.reads import (
    MAX_KEYS_PER_JOB,
    MAX_ROWS_PER_CURSOR_SELECT,
    MAX_ROWS_PER_JOB,
    Select,
    distinct,
)
from roshi.events import Event, Window
from roshi.farm.reading.read import Read
from roshi.farm.reading.strategies import Ask
from roshi.farm.reading.timeline import timeline


async def pages(read: Read, window: Window, wanted: int) -> dict[bytes, list[Event]]:
    """The first events of each of the read's keys."""
    keys = read.keys
    records: dict[bytes, list[Event]] = {key: [] for key in keys}
    if wanted:
        rows = MAX_ROWS_PER_CURSOR_SELECT if window.before else MAX_ROWS_PER_JOB
        depth = min(wanted, rows)
        wave, query = min(MAX_KEYS_PER_JOB, rows // depth), partial(Select, window, depth)
        for at in range(0, len(keys), wave):
            if unfinished := _take(read, await read.ask(keys[at : at + wave], query), wanted, records):
                found = await asyncio.gather(*(timeline(read, [key], window, wanted) for key in unfinished))
                records.update(zip(unfinished, found, strict=True))
    return records


def _take(read: Read, asks: list[Ask[Select]], wanted: int, records: dict[bytes, list[Event]]) -> list[bytes]:
    """Record the pages that are agreed and whole, and return the keys that need more work."""
    unfinished = []
    for ask in asks:
        query, replies = ask.query, ask.replies
        pages = query.pages(replies[0])
        records.update(zip(query.keys, pages, strict=True))
        read.measures.retrieved += sum(map(len, pages)) * len(replies)
        if replies.count(replies[0]) < len(replies) or wanted > query.depth:
            others = map(query.pages, distinct(replies)[1:])
            for key, page, *rivals in zip(query.keys, pages, *others, strict=True):
                if len(page) == query.depth < wanted or any(rival != page for rival in rivals):
                    unfinished.append(key)
    return unfinished
