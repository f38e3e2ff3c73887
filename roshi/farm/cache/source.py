"""One request's rows: from heads where they suffice, and else from the replicas."""

from collections.abc import Awaitable, Callable, MutableSequence
from itertools import chain, compress, islice
from operator import itemgetter, not_
from typing import cast

from roshi.events import Event, Window, new_event
from roshi.farm.cache import merging
from roshi.farm.cache.barrier import BUDGET_BYTES_PER_HIT, Barrier
from roshi.farm.cache.heads import DEPTHS, Head, Heads, Note, Row
from roshi.farm.reading.allowance import Allowance
from roshi.farm.reading.source import Source, T
from roshi.metrics import CACHE_HITS, CACHE_MISSES

#: Heads get deeper only if so few of a request's were short. More means a page far down.
MAX_DEEPENED_KEYS = 16
#: A list is held only whole, and only if it is shorter than this.
LIST_DEPTH, HIDING_LIST_DEPTH = 10_001, 1_025
MAX_HIDING_LISTS = 8
#: A key that is scanned to its end for its groups is then held whole, as a list is. A key with fewer rows
#: than this is not, since it is read as cheaply as the journals are.
MIN_ROWS_OF_WHOLE_SCAN = 100
#: A scan of only a part of a key must read this many rows before it pays to hold the whole key.
MIN_ROWS_OF_PARTIAL_SCAN = 1_000
#: Reading a journal costs about as much as this many more keys in a read that is made anyway.
KEYS_PER_JOURNAL = 8
#: What Python takes for an event of a note, with a group of its own, beside the bytes of its member.
_NOTED_EVENT_BYTES = 400

_member = itemgetter(1)
_as_event = itemgetter(2, 0, 1)

#: Asks for heads of some keys: their depth, and whether they have one that is too short.
Want = Callable[[list[bytes], int, bool], None]


class CachedSource(Source):
    """A source that answers from heads, once a barrier has found them up to date."""

    def __init__(
        self,
        direct: Source,
        heads: Heads,
        barrier: Barrier,
        want: Want,
        journals: int,
        cells: MutableSequence[float],
    ) -> None:
        super().__init__(direct.read, direct.max_bytes, direct.member_bytes)
        self._heads, self._barrier, self._want = heads, barrier, want
        self._journals, self._cells = journals, cells
        self._sure: bool | None = None

    async def timeline(self, keys: list[bytes], window: Window, offset: int, limit: int) -> list[Event]:
        heads, rest = await self._find(keys, DEPTHS[0])
        if not heads:
            return await super().timeline(keys, window, offset, limit)
        wanted = offset + limit
        rows, short = merging.merged(heads, window, wanted)
        rows.sort(reverse=not window.oldest_first)
        events = _events(rows)
        rest += self._short_of(heads, short)
        if rest:
            # A short head's rows are true, so the page ends no later than they make it. They are read anew.
            unknown = window.through(events[-1]) if len(events) == wanted else window
            stale = {head.key for head in short}
            events = [event for event in events if event.key not in stale]
            events += await super().timeline(rest, unknown, 0, wanted)
            window.sort(events)
            if len(events) < wanted and unknown is not window:  # some of those rows have gone meanwhile
                return await super().timeline(keys, window, offset, limit)
        events = events[offset:wanted]
        Allowance(self.max_bytes).spend(events)
        return events

    async def scan(self, keys: list[bytes], window: Window, limit: int) -> list[Event]:
        if len(keys) != 1:
            return await super().scan(keys, window, limit)
        has_head = self._heads.get(keys[0]) is not None
        if has_head:
            whole, _ = await self._lists(keys, LIST_DEPTH)
            if whole:
                rows = merging.newest(whole[0], window, limit)
                assert rows is not None, "a whole head is never short"
                return _events(rows[::-1])
        events = await super().scan(keys, window, limit)
        to_the_end = window.after is None and len(events) < limit
        min_rows = MIN_ROWS_OF_WHOLE_SCAN if to_the_end else MIN_ROWS_OF_PARTIAL_SCAN
        if not has_head and len(events) >= min_rows:
            self._want(keys, LIST_DEPTH, False)
        return events

    async def pages(self, keys: list[bytes], window: Window, limit: int) -> dict[bytes, list[Event]]:
        rows, rest = await self._newest(keys, window, limit)
        found = {key: _events(page[::-1]) for key, page in rows.items()}
        if rest:
            found |= await super().pages(rest, window, limit)
        return found

    async def counts(self, keys: list[bytes], window: Window, limit: int) -> dict[bytes, int]:
        rows, rest = await self._newest(keys, window, limit)
        found = dict(zip(rows, map(len, rows.values()), strict=True))
        if not rest:
            return found
        found |= await super().counts(rest, window, limit)
        return {key: found[key] for key in keys if key in found}

    async def members(self, key: bytes, limit: int) -> list[bytes]:
        whole, _ = await self._lists([key], LIST_DEPTH)
        if whole:
            return list(map(_member, islice(reversed(whole[0].rows), limit)))
        return [event.member for event in await super().timeline([key], Window(), 0, limit)]

    async def listed(self, lists: list[bytes], members: list[bytes]) -> set[bytes]:
        if len(lists) > MAX_HIDING_LISTS:
            return await super().listed(lists, members)
        whole, rest = await self._lists(lists, HIDING_LIST_DEPTH)
        found = set(members).intersection(map(_member, chain.from_iterable(head.rows for head in whole)))
        if rest:
            found |= await super().listed(rest, members)
        return found

    async def remembered(
        self, keys: list[bytes], lists: list[bytes], question: object, work: Callable[[], Awaitable[T]]
    ) -> T:
        """Keep the result with the head of a sole key, if that key and all the lists are held whole."""
        needed = [*keys, *lists]
        if len(keys) != 1 or not all((head := self._heads.get(key)) and head.whole for key in needed):
            return await work()
        heads, missing = await self._lists(needed, LIST_DEPTH)
        if missing:
            return await work()
        # A key that is written to gets a new head, so the heads' births tell whether anything has changed.
        basis, note = (question, [head.born_s for head in heads]), heads[0].note
        if note and note.basis == basis:
            return cast(T, note.result)
        result = await work()
        if not (self.read.degraded or self.read.unavailable):
            events_bytes = sum(_NOTED_EVENT_BYTES + len(event.member) for event in result.events)
            self._heads.annotate(keys[0], Note(basis, result, len(repr(question)) + events_bytes))
        return result

    async def _find(self, keys: list[bytes], depth: int) -> tuple[list[Head], list[bytes]]:
        """Return the heads that may be used, and the other keys."""
        if self._sure is None and self._is_worth_a_barrier(keys):
            self._sure = await self._barrier.wait(keys)
        found = list(map(self._heads.get, keys))
        heads = list(filter(None, found))
        missed = [] if len(heads) == len(keys) else list(compress(keys, map(not_, found)))
        if missed:
            self._want(missed, depth, False)
        if not self._sure:
            heads, missed = [], list(keys)
        self._cells[CACHE_MISSES] += len(missed)
        return heads, missed

    def _is_worth_a_barrier(self, keys: list[bytes]) -> bool:
        """Say whether enough of the keys have heads. It looks no further than it must."""
        enough = max(1, min(len(keys) // 2, KEYS_PER_JOURNAL * self._journals))
        heads = filter(None, map(self._heads.get, keys))
        return len(list(islice(heads, enough))) == enough

    def _short_of(
        self, heads: list[Head], short: list[Head], depths: tuple[int, ...] = DEPTHS
    ) -> list[bytes]:
        """Return the keys of the short heads, and ask for deeper ones. Only the other heads are hits."""
        hits = len(heads) - len(short)
        self._cells[CACHE_HITS] += hits
        self._cells[CACHE_MISSES] += len(short)
        self._barrier.budget_bytes += BUDGET_BYTES_PER_HIT * hits
        if len(short) <= MAX_DEEPENED_KEYS:
            for head in short:
                deeper = [depth for depth in depths if depth > head.depth]
                if deeper and len(head.rows) == head.depth:
                    self._want([head.key], deeper[0], True)
        return [head.key for head in short]

    async def _newest(
        self, keys: list[bytes], window: Window, limit: int
    ) -> tuple[dict[bytes, list[Row]], list[bytes]]:
        """Return the newest rows of each key whose head has them, and the other keys."""
        heads, rest = await self._find(keys, DEPTHS[0])
        found, short = {}, []
        for head in heads:
            if (rows := merging.newest(head, window, limit)) is None:
                short.append(head)
            else:
                found[head.key] = rows
        return found, rest + self._short_of(heads, short)

    async def _lists(self, keys: list[bytes], depth: int) -> tuple[list[Head], list[bytes]]:
        """Return the heads of the keys that are held whole, and the other keys."""
        heads, rest = await self._find(keys, depth)
        short = [head for head in heads if not head.whole]
        return [head for head in heads if head.whole], rest + self._short_of(heads, short, (depth,))


def _events(rows: list[Row]) -> list[Event]:
    return list(map(new_event, map(_as_event, rows)))
