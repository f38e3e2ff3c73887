"""The requests of a run, as an endless sequence that depends only on the seed.

Writes crowd on a window of members that slides on, so a member gets a few writes close together and
is then mostly left alone: a lost write stays lost. Those few draw from three scores, which gives
ties and late arrivals. Keys slide too, so new ones appear during every fault and reshard.
"""

import itertools
import random
from collections.abc import Iterator
from typing import NamedTuple

from tests.chaos.history import Event

_HOT_MEMBERS = 40
_HOT_KEYS = 24
_MEMBERS_PER_KEY = 16
#: The share of the events, and of the keys read, that go back to any earlier member.
_OLD_WRITES, _OLD_READS = 0.15, 0.4
#: Scores have 17 digits, so that one rounded on its way shows as never written.
_FIRST_SCORE = 1_700_000_000.1234567


class Change(NamedTuple):
    deleted: bool
    events: list[Event]


class Query(NamedTuple):
    """A feed with `turn_page` is followed by a read of its next page."""

    feed: bool
    keys: list[str]
    limit: int
    turn_page: bool = False


def requests(seed: int) -> Iterator[Change | Query]:
    rng = random.Random(f"workload {seed}")
    keys: list[str] = []

    def pick(old_share):
        return rng.randrange(0 if rng.random() < old_share else len(keys) - _HOT_MEMBERS, len(keys))

    def event():
        number = pick(_OLD_WRITES)
        # Neighbours share scores and names, so that the order of a page rests on all three fields.
        age = number if rng.random() < 0.9 else len(keys)
        return Event(keys[number], _FIRST_SCORE + age // 8 + rng.randrange(3), f"m{number // 2}")

    for count in itertools.count():
        while len(keys) < _HOT_MEMBERS + count // 2:
            keys.append(f"k{len(keys) // _MEMBERS_PER_KEY + rng.randrange(_HOT_KEYS)}")
        kind = rng.choices(("insert", "delete", "select", "feed"), (4, 2, 2, 2))[0]
        size = rng.choice((1, 1, 2, 4))
        if kind in ("insert", "delete"):
            yield Change(kind == "delete", [event() for _ in range(size)])
        else:
            wanted = sorted({keys[pick(_OLD_READS)] for _ in range(size + 1)})
            yield Query(kind == "feed", wanted, rng.choice((2, 10, 1000)), rng.random() < 0.3)
