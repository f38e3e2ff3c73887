"""Removing the events of a key that match. It reads and deletes a page at a time, newest first."""

from functools import partial
from itertools import compress

from roshi.cluster.reads import SelectQuery, distinct
from roshi.errors import UnavailableError
from roshi.events import Event, Window
from roshi.farm.clearing import refuse_range_in_wrong_unit
from roshi.farm.reading.allowance import Allowance
from roshi.farm.reading.reader import Reader
from roshi.farm.reading.source import Source
from roshi.farm.repair.disputes import Comparison, compare
from roshi.farm.routing.retry import explain
from roshi.farm.writing.writer import Writer
from roshi.feeds import Feed

MAX_ROWS_PER_PAGE = 2_000


async def remove(reader: Reader, writer: Writer, feed: Feed, window: Window) -> int:
    """Delete each event of the feed's one key that meets its `where`, and return how many there were.

    A delete has its event's own score, so it never beats a newer insert of the member.
    """
    (key,), removed = feed.keys, 0
    await refuse_range_in_wrong_unit(reader, key, window)
    while True:
        source = reader.quorum_source()
        agreed, disputed, horizon = await _page(source, key, window)
        # A remove that failed may have left its deletes on too few replicas, where a read would take them
        # for done. So whatever any replica still has is deleted, and only what was truly live is counted.
        sure, doubtful = _matching(feed, agreed), _matching(feed, list(disputed))
        removed += len(sure) + await _count_live(source, key, doubtful)
        if sure or doubtful:
            await writer.write(sure + doubtful, True)
        if horizon is None:
            return removed
        window = window.past(horizon)


async def _page(source: Source, key: bytes, window: Window) -> Comparison:
    read = source.read.of([key])
    budget = Allowance(None, source.member_bytes).budget(1)
    query = partial(SelectQuery, window, read.cutoffs, MAX_ROWS_PER_PAGE, budget)
    answers = await read.ask(read.split([key]), query)
    _require_quorum(source, key)
    (answer,) = answers
    return compare([answer.query.pages(reply)[0] for reply in distinct(answer.replies)], answer.query)


def _matching(feed: Feed, events: list[Event]) -> list[Event]:
    return list(compress(events, feed.matches([event.member for event in events])))


async def _count_live(source: Source, key: bytes, events: list[Event]) -> int:
    if not events:
        return 0
    scores = await source.scores([key], [event.member for event in events])
    _require_quorum(source, key)
    return sum(scores.get((key, event.member)) == event.score for event in events)


def _require_quorum(source: Source, key: bytes) -> None:
    """Raise if too few replicas have answered, since events could then be left behind unnoticed."""
    source.read.require_available(key)
    if key in source.read.degraded:
        raise explain(UnavailableError, "no read quorum", key, source.read.degraded[key])
