"""What the clients of a load ask for, whichever protocol carries it. The same on every run."""

import functools
import heapq
import random
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate, cycle, islice
from typing import NamedTuple

from benchmarks.rig.data import Dataset, Event

#: A load goes round a list of operations that name this many keys in all.
KEYS_IN_LIST = 50_000
PAGE = 20


class Read(NamedTuple):
    """`merged` asks for one feed of all the keys. `below` and `above` are events at which it starts."""

    keys: list[bytes]
    limit: int
    merged: bool = False
    below: Event | None = None
    above: Event | None = None
    distinct: bool = False


class Lookup(NamedTuple):
    keys: list[bytes]
    members: list[bytes]


class Count(NamedTuple):
    keys: list[bytes]


class Insert(NamedTuple):
    """One new event for each key, whenever it is sent. A `late` one is older than those that are stored."""

    keys: list[bytes]
    late: bool = False


class Delete(NamedTuple):
    keys: list[bytes]
    members: list[bytes]


Write = Insert | Delete
Operation = Read | Lookup | Count | Write
Traffic = Callable[[Dataset, random.Random], Iterator[Operation]]


def operations(traffic: Traffic, data: Dataset, keys: int = KEYS_IN_LIST) -> list[Operation]:
    stream = traffic(data, random.Random(0))
    first = next(stream)
    return [first, *islice(stream, keys // len(first.keys) - 1)]


def _samples(data: Dataset, chance: random.Random, width: int) -> Iterator[list[bytes]]:
    keys = data.key_names()
    while True:
        yield chance.sample(keys, min(width, len(keys)))


def selects(data: Dataset, chance: random.Random) -> Iterator[Operation]:
    return (Read(keys, 10) for keys in _samples(data, chance, 1))


def wide_selects(width: int) -> Traffic:
    return lambda data, chance: (Read(keys, 10) for keys in _samples(data, chance, width))


def feeds(width: int) -> Traffic:
    return lambda data, chance: (Read(keys, PAGE, merged=True) for keys in _samples(data, chance, width))


def _feeds_with_an_event(
    data: Dataset, chance: random.Random, width: int, depth: int
) -> Iterator[tuple[list[bytes], Event]]:
    """The keys of a feed, and its event at that depth."""
    timeline = functools.cache(data.timeline)
    for keys in _samples(data, chance, width):
        yield keys, event_at(depth, map(timeline, keys))


def event_at(depth: int, timelines: Iterable[list[Event]]) -> Event:
    return list(islice(heapq.merge(*timelines, key=lambda event: event[1:], reverse=True), depth))[-1]


def polls(width: int) -> Traffic:
    """For what came after a feed's newest event: nothing."""
    return lambda data, chance: (
        Read(keys, PAGE, merged=True, above=event)
        for keys, event in _feeds_with_an_event(data, chance, width, 1)
    )


def older_pages(width: int, depth: int) -> Traffic:
    """The page that follows a feed's first `depth` events."""
    return lambda data, chance: (
        Read(keys, PAGE, merged=True, below=event)
        for keys, event in _feeds_with_an_event(data, chance, width, depth)
    )


def counts(data: Dataset, chance: random.Random) -> Iterator[Operation]:
    return map(Count, _samples(data, chance, 1))


def lookups(data: Dataset, chance: random.Random) -> Iterator[Operation]:
    """Of one stored event."""
    for keys in _samples(data, chance, 1):
        yield Lookup(keys, [data.member(keys[0], chance.randrange(data.events_per_key))])


def inserts(width: int) -> Traffic:
    return lambda data, chance: map(Insert, _samples(data, chance, width))


def deletes(data: Dataset, chance: random.Random) -> Iterator[Operation]:
    """Of stored events. Once the list has gone round, a delete raises the score of a tombstone."""
    keys = data.key_names()
    for number in cycle(chance.sample(range(data.events), min(data.events, KEYS_IN_LIST))):
        place, serial = divmod(number, data.events_per_key)
        yield Delete([keys[place]], [data.member(keys[place], serial)])


def mix(data: Dataset, chance: random.Random) -> Iterator[Operation]:
    """Nine selects to one insert. The nth key is picked in proportion to 1/n, so they meet on hot keys."""
    keys = data.key_names()
    weights = list(accumulate(1 / rank for rank in range(1, len(keys) + 1)))
    while True:
        picked = chance.choices(keys, cum_weights=weights)
        yield Insert(picked) if chance.random() < 0.1 else Read(picked, 10)


def pages(depth: int) -> Traffic:
    """The ten events that follow a key's first `depth`, by cursor."""

    def traffic(data: Dataset, chance: random.Random) -> Iterator[Operation]:
        marks = {key: data.timeline(key)[depth - 1] for key in data.key_names()}
        return (Read(keys, 10, below=marks[keys[0]]) for keys in _samples(data, chance, 1))

    return traffic
