"""Where a feed's rows come from. A request has one source, for all of its reads."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from operator import itemgetter
from typing import Protocol, TypeVar

from roshi.cluster.reads import MAX_ROWS_PER_COMMAND, HoldersQuery, distinct
from roshi.errors import AnswerTooLargeError
from roshi.events import Event, Window
from roshi.farm.reading.allowance import Allowance
from roshi.farm.reading.counts import counts
from roshi.farm.reading.pages import pages
from roshi.farm.reading.read import Read
from roshi.farm.reading.scores import scores
from roshi.farm.reading.timeline import TimelineReader
from roshi.farm.repair.disputes import Slot, lookups

#: With more keys and pairs than these, most pairs are absent, and a round trip to find the others pays.
FEW_KEYS, FEW_PAIRS = 2, 100
#: To look up more members than these in a list costs more than to read the list, if that is as short.
FEW_MEMBERS = 100

_member = itemgetter(2)


class HoldsEvents(Protocol):
    @property
    def events(self) -> list[Event]: ...


T = TypeVar("T", bound=HoldsEvents)


class Source:
    """A source that reads from the replicas. What it cannot answer for is noted in `read`, and left out.

    No single result has more than `max_bytes` of members: one that would raises AnswerTooLargeError.
    """

    def __init__(self, read: Read, max_bytes: int | None, member_bytes: int) -> None:
        self.read, self.max_bytes, self.member_bytes = read, max_bytes, member_bytes
        #: The members of each list that it has read whole, and None for each that proved too long.
        self._short_lists: dict[bytes, set[bytes] | None] = {}

    async def timeline(self, keys: list[bytes], window: Window, offset: int, limit: int) -> list[Event]:
        """Return the keys' merged events, from the window's origin on."""
        allowance = Allowance(self.max_bytes, self.member_bytes)
        return await TimelineReader(self.read.of(keys), keys, window, offset, limit, allowance).events()

    async def scan(self, keys: list[bytes], window: Window, limit: int) -> list[Event]:
        """Return the newest events of the window, for a read that goes on to its end."""
        if len(keys) != 1:
            return await self.timeline(keys, window, 0, limit)
        # Redis need not merge. Its work on the rows is most of the cost, so only a quorum does it.
        allowance = Allowance(self.max_bytes, self.member_bytes)
        found = await pages(self.read.of(keys), window, 0, limit, allowance, costly=True)
        return found.get(keys[0], [])

    async def pages(self, keys: list[bytes], window: Window, limit: int) -> dict[bytes, list[Event]]:
        """Return the newest events of each key."""
        return await self._read_pages(keys, window, limit)

    async def counts(self, keys: list[bytes], window: Window, limit: int) -> dict[bytes, int]:
        return await counts(self.read.of(keys), window, limit)

    async def members(self, key: bytes, limit: int) -> list[bytes]:
        return list(map(_member, await self.timeline([key], Window(), 0, limit)))

    async def scores(self, keys: list[bytes], members: list[bytes]) -> dict[Slot, float]:
        """Return the score of each of the members in each of the keys where it is live."""
        read = self.read.of(keys)
        if len(keys) > FEW_KEYS and len(keys) * len(members) > FEW_PAIRS:
            pairs = await _held_anywhere(read, members)
            read = read.of(list(dict(pairs)))
        else:
            pairs = [(key, member) for key in keys for member in members]
        found = await scores(read, pairs)
        return {pair: score for pair, score in zip(pairs, found, strict=True) if score is not None}

    async def listed(self, lists: list[bytes], members: list[bytes]) -> set[bytes]:
        """Return those of the members that are in any of the lists."""
        if len(members) > FEW_MEMBERS:
            await self._read_short_lists(lists, len(members))
        found, others = set[bytes](), []
        for key in lists:
            if (whole := self._short_lists.get(key)) is None:
                others.append(key)
            else:
                found |= whole.intersection(members)
        if others:
            found.update(member for _, member in await self.scores(others, members))
        return found

    async def remembered(
        self, keys: list[bytes], lists: list[bytes], question: object, work: Callable[[], Awaitable[T]]
    ) -> T:
        """Return what `work` makes of some keys and lists, which must depend on only them and the question.

        A cache may give an earlier result for an equal question, so the caller must not change it.
        """
        return await work()

    async def _read_short_lists(self, lists: list[bytes], rows: int) -> None:
        """Try once to read each list whole, with about so many rows for all of them together."""
        if untried := [key for key in lists if key not in self._short_lists]:
            self._short_lists |= dict.fromkeys(untried)
            depth = min(rows // len(untried) + 1, MAX_ROWS_PER_COMMAND)
            with suppress(AnswerTooLargeError):
                for key, events in (await self._read_pages(untried, Window(), depth)).items():
                    if len(events) < depth:
                        self._short_lists[key] = set(map(_member, events))

    async def _read_pages(self, keys: list[bytes], window: Window, limit: int) -> dict[bytes, list[Event]]:
        return await pages(self.read.of(keys), window, 0, limit, Allowance(self.max_bytes, self.member_bytes))


async def _held_anywhere(read: Read, members: list[bytes]) -> list[Slot]:
    """Return the pairs that some replica has as live. Those that truly are live are among them."""
    pairs: set[Slot] = set()
    for portion in lookups((b"", member) for member in members):
        for answer in await read.ask(read.split(read.keys), partial(HoldersQuery, portion[b""])):
            pairs.update(*map(answer.query.hits, distinct(answer.replies)))
    return list(pairs)
