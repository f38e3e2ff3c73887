"""A page for each key. A key whose page is disputed, or needs a sequel, is read as a timeline."""

from collections.abc import Callable, Sequence
from functools import partial

from roshi.cluster.reads import (
    MAX_KEYS_PER_JOB,
    MAX_ROWS_PER_COMMAND,
    MAX_ROWS_PER_JOB,
    Cut,
    PageQuery,
    PlainSelectQuery,
    SelectQuery,
    distinct,
    splits_a_score,
)
from roshi.events import Event, Window
from roshi.farm.reading.allowance import Allowance
from roshi.farm.reading.read import Parts, Read
from roshi.farm.reading.tallies import Answer
from roshi.farm.reading.timeline import TimelineReader
from roshi.support.tasks import together

MAX_TIMELINES_AT_ONCE = 100
MIN_PLAIN_KEYS_PER_WAVE = 32


async def pages(
    read: Read, window: Window, offset: int, limit: int, allowance: Allowance, costly: bool = False
) -> dict[bytes, list[Event]]:
    """Return `limit` events after the first `offset`, for each of the read's keys. `limit` is 1 or more.

    A `costly` read asks no more replicas than it needs.
    """
    keys, wanted = read.keys, offset + limit
    records: dict[bytes, list[Event]] = {key: [] for key in keys}
    asked = 0
    while asked < len(keys):
        size, parts, query = _next_wave(read, asked, window, min(wanted, MAX_ROWS_PER_JOB), allowance)
        asked += size
        unfinished: list[bytes] = []
        for answer in await read.ask(parts, query, costly):
            for key, page in zip(answer.query.keys, _whole_pages(read, answer, wanted), strict=True):
                if page is None:
                    unfinished.append(key)
                else:
                    records[key] = page[offset:] if offset else page
                    allowance.spend(records[key])
        while unfinished:
            count = min(MAX_TIMELINES_AT_ONCE, allowance.plain_rows() or 1)  # each reads one row at least
            some, unfinished = unfinished[:count], unfinished[count:]
            timelines = (
                TimelineReader(read, [key], window, offset, limit, allowance, len(some)) for key in some
            )
            records.update(zip(some, await together(map(TimelineReader.events, timelines)), strict=True))
    for key in read.unavailable:
        records.pop(key, None)
    return records


def _next_wave(
    read: Read, start: int, window: Window, depth: int, allowance: Allowance
) -> tuple[int, Parts, Callable[[list[bytes]], PageQuery]]:
    """Plan the next round trip: its number of keys, their jobs, and their query.

    It uses plain commands if the answer has room for the largest members that they could bring. But only
    the script is sure to find a cursor among equal scores, and it is quicker where a poll finds nothing.
    """
    rows = allowance.plain_rows()
    few_trips = depth * min(len(read.keys), MIN_PLAIN_KEYS_PER_WAVE) <= rows
    is_poll, may_start_among_ties = window.oldest_first, splits_a_score(window.origin)
    plain = few_trips and depth <= MAX_ROWS_PER_COMMAND and not (is_poll or may_start_among_ties)
    size = min(MAX_KEYS_PER_JOB, (rows if plain else MAX_ROWS_PER_JOB) // depth)
    parts = read.split(read.keys[start : start + size])
    if plain:
        return size, parts, partial(PlainSelectQuery, window, read.cutoffs, depth)
    return size, parts, partial(SelectQuery, window, read.cutoffs, depth, allowance.budget(len(parts)))


def _whole_pages(read: Read, answer: Answer[PageQuery], wanted: int) -> Sequence[list[Event] | None]:
    """Return each key's page, or None if the replicas differ on it or it ends too early."""
    query, replies = answer.query, answer.replies
    pages = query.pages(replies[0])
    read.measures.retrieved += sum(map(len, pages)) * len(replies)
    ends_early = wanted > query.depth or len(pages) < len(query.keys) or type(pages[-1]) is Cut
    if replies.count(replies[0]) == len(replies) and not ends_early:
        return pages
    whole: list[list[Event] | None] = [None] * len(query.keys)
    for index, versions in enumerate(zip(pages, *map(query.pages, distinct(replies)[1:]), strict=False)):
        page = versions[0]
        if all(other == page and (len(other) == wanted or not query.horizon(other)) for other in versions):
            whole[index] = page
    return whole
