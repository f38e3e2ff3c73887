"""A page of a feed's groups. Their counts are exact, so it reads every event within the feed's bounds."""

from collections import defaultdict
from heapq import nlargest
from itertools import islice
from operator import itemgetter

from roshi.events import Cursor, Event, Window, order
from roshi.farm.reading.allowance import Allowance
from roshi.farm.reading.filters import Filter
from roshi.farm.reading.lists import listed
from roshi.farm.reading.source import Source
from roshi.feeds import Feed
from roshi.groups import Group, Grouping, GroupsCursor

#: Each group's events, newest first, by its values. The groups are in the order of their newest events.
_Grouped = dict[tuple[bytes, ...], list[Event]]

_member = itemgetter(2)


async def groups(
    source: Source, feed: Feed, keys: list[bytes], bounds: Window, grouping: Grouping, max_rows: int
) -> tuple[list[Group], GroupsCursor | None]:
    """Return a page of groups, and the cursor of the next if there is one."""
    limit, before, sample, unread_in, _ = grouping
    if before:
        bounds = bounds._replace(before=min(before.top, bounds.before or before.top))
    events = Filter(source, feed._replace(group_by=()), keys, bounds, bounds)
    grouped = await _group(events, feed, Allowance(source.max_bytes), max_rows)
    chosen, older = _choose(grouped, grouping), None
    if len(chosen) > limit:
        del chosen[limit:]
        assert events.first_row
        top = before.top if before else Cursor.above(events.first_row)
        older = GroupsCursor(top, Cursor.below(grouped[chosen[-1]][0]))
    unread = None
    if unread_in is not None:
        members = [event.member for values in chosen for event in grouped[values]]
        unread = await listed(source, [unread_in], members)
    return [_describe(feed, values, grouped[values], sample, unread) for values in chosen], older


async def _group(events: Filter, feed: Feed, allowance: Allowance, max_rows: int) -> _Grouped:
    grouped: _Grouped = defaultdict(list)
    async for some in events.everything(max_rows):
        allowance.spend(some)
        for values, event in zip(feed.groups_of(map(_member, some)), some, strict=True):
            grouped[values].append(event)
    return grouped


def _choose(grouped: _Grouped, grouping: Grouping) -> list[tuple[bytes, ...]]:
    """Return the values of a page's groups, and of one more if another page follows."""
    limit, before = min(grouping.limit, len(grouped)), grouping.before
    if grouping.order == "count":  # it is stable, so the newer of two equal groups comes first
        return nlargest(limit, grouped, key=lambda values: len(grouped[values]))
    left = (values for values, events in grouped.items() if not before or order(events[0]) < before.below)
    return list(islice(left, limit + 1))


def _describe(
    feed: Feed, values: tuple[bytes, ...], events: list[Event], sample: int, unread: set[bytes] | None
) -> Group:
    unread_count = None if unread is None else sum(event.member in unread for event in events)
    return Group(dict(zip(feed.group_by, values, strict=True)), len(events), unread_count, events[:sample])
