"""A page of a feed's groups. Their counts are exact, so it reads every event within the feed's bounds."""

from bisect import bisect_left
from functools import partial
from heapq import nlargest
from itertools import chain, compress, islice
from operator import itemgetter
from typing import NamedTuple

from roshi.events import Cursor, Event, Window
from roshi.farm.reading.allowance import Allowance
from roshi.farm.reading.filters import Filter, Turn
from roshi.farm.reading.lists import listed
from roshi.farm.reading.source import Source
from roshi.feeds import Feed
from roshi.groups import Group, Grouping, GroupsCursor

#: A group's values of the parts in `group_by`.
_Values = tuple[bytes, ...]

_member = itemgetter(2)


class _Page(NamedTuple):
    """Each of a page's groups with all its events, newest first; and the cursor of the next page."""

    groups: dict[_Values, list[Event]]
    older: GroupsCursor | None

    @property
    def events(self) -> list[Event]:
        return list(chain.from_iterable(self.groups.values()))


async def groups(
    source: Source,
    feed: Feed,
    keys: list[bytes],
    bounds: Window,
    grouping: Grouping,
    max_rows: int,
    turn: Turn,
) -> tuple[list[Group], GroupsCursor | None]:
    """Return a page of groups, and the cursor of the next if there is one."""
    limit, before, sample, unread_in, order = grouping
    if before:
        bounds = bounds._replace(before=min(before.top, bounds.before or before.top))
    question = (feed, keys, bounds, limit, before, order, max_rows)
    timeline = Filter(source, feed._replace(group_by=()), keys, bounds, bounds, turn)
    read = partial(_read_page, timeline, feed, grouping, Allowance(source.max_bytes), max_rows)
    page = await source.remembered(keys, feed.hiding_lists, question, read)
    unread = None if unread_in is None else await listed(source, [unread_in], list(map(_member, page.events)))
    found = []
    for values, events in page.groups.items():
        unread_count = None if unread is None else sum(map(unread.__contains__, map(_member, events)))
        named = dict(zip(feed.group_by, values, strict=True))
        found.append(Group(named, len(events), unread_count, events[:sample]))
    return found, page.older


async def _read_page(
    timeline: Filter, feed: Feed, grouping: Grouping, allowance: Allowance, max_rows: int
) -> _Page:
    limit, before, by_count = grouping.limit, grouping.before, grouping.order == "count"
    # One group more than the page has shows whether another page follows. Any group may be the largest.
    collector = _Collector(max_rows if by_count else min(limit, max_rows) + 1, before)
    async for events in timeline.everything(max_rows):
        allowance.spend(events)
        collector.add(events, feed.groups_of(map(_member, events)))
    found = collector.groups
    if by_count:  # `nlargest` is stable, so the newer of two equal groups comes first
        return _Page(dict(nlargest(limit, found.items(), key=lambda group: len(group[1]))), None)
    if len(found) <= limit:
        return _Page(found, None)
    found.popitem()
    assert timeline.first_row
    top = before.top if before else Cursor.above(timeline.first_row)
    last_group = next(reversed(found.values()))
    return _Page(found, GroupsCursor(top, Cursor.below(last_group[0])))


class _Collector:
    """A collector takes events, newest first, and keeps those of the first `most` groups past a cursor."""

    def __init__(self, most: int, before: GroupsCursor | None) -> None:
        self._most, self._past_cursor = most, Window(before.below if before else None)
        #: The groups that have an event above the cursor, and so stand on earlier pages.
        self._earlier: set[_Values] = set()
        #: In the order of their newest events.
        self.groups: dict[_Values, list[Event]] = {}

    def add(self, events: list[Event], values: list[_Values]) -> None:
        """Put the events into their groups. `values` has the group of each."""
        groups = self.groups
        above_cursor = bisect_left(events, True, key=self._past_cursor.holds)
        self._earlier.update(values[:above_cursor])
        new = (group for group in values if group not in groups and group not in self._earlier)
        for group in islice(new, self._most - len(groups)):
            groups[group] = []
        kept = map(groups.__contains__, values)
        for group, event in compress(zip(values, events, strict=True), kept):
            groups[group].append(event)
