"""The watchers that one reader of the journals serves, and how each gets its own changes."""

import asyncio
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import accumulate, chain
from typing import TypeVar

from roshi.events import Change
from roshi.farm.changes.coverage import Owners
from roshi.farm.changes.journal import Entry
from roshi.farm.changes.memory import Memory, Repeats, Serials, any_after
from roshi.farm.changes.position import Position
from roshi.farm.changes.reader import SURE, JournalReader, Kind, Verdict
from roshi.farm.changes.resolver import Resolved, Resolver
from roshi.farm.changes.subscription import Batch, Subscription, sizes_of

T = TypeVar("T")

#: A client that stops reading keeps the batch that is being sent, which no budget can take back.
MAX_BATCH_BYTES = 2**17
#: Requests have their turn after so many watchers were woken, or so many changes were sorted out for them.
MAX_WATCHERS_PER_TURN, MAX_CHANGES_PER_TURN = 200, 10_000
#: Watchers have their turn after so many bytes of new batches, before the budget takes them for slow.
MAX_BYTES_PER_TURN = 2**20


@dataclass(slots=True)
class _Turn:
    """The work that was done since other tasks last ran."""

    watchers: int = 0
    changes: int = 0
    size: int = 0

    @property
    def is_over(self) -> bool:
        return (
            self.watchers >= MAX_WATCHERS_PER_TURN
            or self.changes >= MAX_CHANGES_PER_TURN
            or self.size >= MAX_BYTES_PER_TURN
        )


async def in_turns(items: Iterable[T]) -> AsyncIterator[list[T]]:
    """Give the items in parts, and let other tasks run between these."""
    items = list(items)
    for start in range(0, len(items), MAX_WATCHERS_PER_TURN):
        if start:
            await asyncio.sleep(0)
        yield items[start : start + MAX_WATCHERS_PER_TURN]


def unsure_among(
    subscriptions: Iterable[Subscription],
    journals: JournalReader,
    *,
    have_read: bool,
    without: Collection[str] = (),
    broken: Collection[str] = (),
) -> dict[Subscription, Verdict]:
    """Return the verdict of a check for each subscription that it is not sure for.

    `without` and `broken` name the journals in which these subscriptions have no place, and those of them in
    which they had one. Breaks matter only to watchers that `have_read`, and so have something to keep true.
    """

    @cache
    def judge(owners: frozenset[Owners], timed: bool) -> Verdict:
        verdict = journals.verdict(owners, without)
        if verdict == SURE and have_read and not timed:
            return journals.verdict_on_breaks(owners, broken)
        return verdict

    if judge(journals.owners(None), False) == SURE:
        return {}
    verdicts = {s: judge(journals.owners(s.selector.keys), s.selector.timed) for s in subscriptions}
    return {subscription: verdict for subscription, verdict in verdicts.items() if verdict != SURE}


class Audience:
    """Some subscriptions, found by the keys that they want."""

    def __init__(self, resolver: Resolver) -> None:
        self.resolver = resolver
        self.watchers: set[Subscription] = set()
        self._by_key: dict[bytes, set[Subscription]] = {}
        self._by_prefix: dict[bytes, set[Subscription]] = {}
        #: How many watchers have a prefix of each length.
        self._prefix_lengths = Counter[int]()

    def add(self, subscription: Subscription, since: Serials) -> None:
        subscription.since[self.resolver.memory] = since
        self.watchers.add(subscription)
        keys, prefix, _ = subscription.selector
        if keys is None:
            self._by_prefix.setdefault(prefix, set()).add(subscription)
            self._prefix_lengths[len(prefix)] += 1
        for key in keys or ():
            self._by_key.setdefault(key, set()).add(subscription)

    def remove(self, subscription: Subscription) -> None:
        if subscription not in self.watchers:
            return
        self.watchers.remove(subscription)
        keys, prefix, _ = subscription.selector
        if keys is None:
            _discard(self._by_prefix, prefix, subscription)
            self._prefix_lengths -= {len(prefix): 1}
        for key in keys or ():
            _discard(self._by_key, key, subscription)

    def end(self, subscription: Subscription, verdict: Verdict, position: Position | None) -> None:
        subscription.end(Batch([], position, verdict))
        self.remove(subscription)

    def timed_watchers(self) -> list[Subscription]:
        return [watcher for watcher in chain(*self._by_prefix.values()) if watcher.selector.timed]

    async def hand_out(
        self, entries: list[Entry], position_of: Callable[[Subscription], Position | None]
    ) -> None:
        """Look up what the entries name, and give each watcher its changes, with the position after them."""
        all_take_part = max(self.resolver.all_since.values(), default=0) <= self.resolver.serial
        resolved = await self.resolver.resolve(entries, self._is_watched)
        for key, reason in resolved.doubtful.items():
            for watcher in self._watchers_of(key):
                self.end(watcher, Verdict(Kind.DEGRADED, reason), None)
        turn = _Turn()
        for indexes, watchers in self._selections(resolved.changes):
            is_for_all = all_take_part and resolved.repeats.keys().isdisjoint(indexes)
            shared: dict[tuple[object, ...], list[Batch]] = {}
            for watcher in watchers:
                if turn.is_over:
                    turn = _Turn()
                    await asyncio.sleep(0)
                own = indexes
                if not is_for_all:
                    own = _news_for(watcher, self.resolver.memory, indexes, resolved)
                    turn.changes += len(indexes)
                if own:
                    position, timed = position_of(watcher), watcher.selector.timed
                    kind = (None if is_for_all else own, id(position), timed)
                    if kind not in shared:
                        changes = [resolved.changes[index] for index in own]
                        shared[kind] = [Batch(changes, position)] if timed else _batches(changes, position)
                        turn.size += sum([batch.size for batch in shared[kind]])
                    watcher.put(*shared[kind])
                    turn.watchers += 1
                if watcher.ended:
                    self.remove(watcher)

    def _is_watched(self, key: bytes) -> bool:
        if key in self._by_key:
            return True
        for length in self._prefix_lengths:  # noqa: SIM110 - it runs for each write of the farm
            if key[:length] in self._by_prefix:
                return True
        return False

    def _watchers_of(self, key: bytes) -> set[Subscription]:
        by_prefix = [self._by_prefix.get(key[:length], ()) for length in self._prefix_lengths]
        return set().union(self._by_key.get(key, ()), *by_prefix)

    def _selections(self, changes: list[Change]) -> Iterator[tuple[tuple[int, ...], list[Subscription]]]:
        """Group the watchers that want the same changes, and give the indexes of these with each group."""
        keys = [change.key or b"" for change in changes]
        for length in list(self._prefix_lengths):
            for prefix, indexes in _indexes_of([key[:length] for key in keys]).items():
                if len(prefix) == length and prefix in self._by_prefix:
                    yield tuple(indexes), list(self._by_prefix[prefix])
        if not self._by_key:
            return
        of_key = _indexes_of(keys)
        keys_of_watcher: dict[Subscription, list[bytes]] = defaultdict(list)
        for key in of_key:
            for watcher in self._by_key.get(key, ()):
                keys_of_watcher[watcher].append(key)
        groups: dict[tuple[bytes, ...], list[Subscription]] = defaultdict(list)
        for watcher, changed_keys in keys_of_watcher.items():
            groups[tuple(changed_keys)].append(watcher)
        for group_keys, watchers in groups.items():
            yield tuple(sorted([index for key in group_keys for index in of_key[key]])), watchers


def _indexes_of(names: list[bytes]) -> dict[bytes, list[int]]:
    indexes: dict[bytes, list[int]] = defaultdict(list)
    for index, name in enumerate(names):
        indexes[name].append(index)
    return indexes


def _discard(index: dict[bytes, set[Subscription]], name: bytes, subscription: Subscription) -> None:
    index[name].remove(subscription)
    if not index[name]:
        del index[name]


def _news_for(
    watcher: Subscription, memory: Memory, indexes: tuple[int, ...], resolved: Resolved
) -> tuple[int, ...]:
    """Keep the changes whose entries the watcher takes part in, unless it has had them."""
    since, serials, repeats = watcher.since[memory], resolved.serials, resolved.repeats
    return tuple(
        index
        for index in indexes
        if any_after(serials[index], since) and not (index in repeats and _has_had(watcher, repeats[index]))
    )


def _has_had(watcher: Subscription, repeats: Repeats) -> bool:
    return any(any_after(repeats.get(memory, {}), since) for memory, since in watcher.since.items())


def _batches(changes: list[Change], position: Position | None) -> list[Batch]:
    """Cut changes into batches of a bounded size. Only the last has the position."""
    batches, start = [], 0
    offsets = list(accumulate(sizes_of(changes), initial=0))
    while (end := bisect_left(offsets, offsets[start] + MAX_BATCH_BYTES)) < len(changes):
        batches.append(Batch(changes[start:end], None))
        start = end
    return [*batches, Batch(changes[start:], position)]
