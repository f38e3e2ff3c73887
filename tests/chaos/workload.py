"""The requests of a run, as an endless sequence that depends only on the seed.

Writes crowd on a window of members that slides on, so a member gets a few writes close together and
is then mostly left alone: a lost write stays lost. Those few draw from three scores, which gives
ties and late arrivals. Keys slide too, so new ones appear during every fault and reshard.
"""

import itertools
import random
from collections.abc import Iterator
from typing import NamedTuple

from tests.chaos.history import EVERY_MEMBER, Event, Range

#: The farm's cap, which only the tombstones of a burial reach.
MAX_SIZE = 64
#: The prefixes that get a policy. Capped keys take only inserts, so what they must keep is certain.
AGING, CAPPED, CAP = "aging:", "capped:", 5
#: Scores lie in 2023, except that half of an aging key's lie in 2087. So `MAX_AGE` expires just the former.
MAX_AGE, EXPIRED_UP_TO, _TO_THE_FUTURE = "30d", 1_750_000_000, 2_000_000_000

_HOT_MEMBERS = 40
_HOT_KEYS = 24
_MEMBERS_PER_KEY = 16
#: The share of the events, and of the keys read, that go back to any earlier member.
_OLD_WRITES, _OLD_READS = 0.15, 0.4
#: Scores have 17 digits, so that one rounded on its way shows as never written.
_FIRST_SCORE = 1_700_000_000.1234567
_WEIGHTS = {"insert": 40, "delete": 20, "clear": 1, "select": 14, "feed": 14, "count": 6, "lookup": 6}
_WEIGHTS |= {"wide feed": 5, "home feed": 1, "inbox": 1}
#: A wide feed has so many keys in a row. They change only at every so many, so that caches stay warm.
_WIDE_KEYS, _WIDE_STEP = 30, 10
_BURIAL_KEYS, _POSTS_PER_KEY = 6, 8


class Change(NamedTuple):
    """An insert, a delete or a clear."""

    kind: str
    events: list[Event]


class Query(NamedTuple):
    """A select, a feed or a count. A feed with `turn_page` is followed by a read of its next page."""

    kind: str
    keys: list[str]
    limit: int | None
    turn_page: bool = False
    scores: Range = Range()


class Lookups(NamedTuple):
    pairs: list[tuple[str, str]]


class Home(NamedTuple):
    """A client stores these in lists of its own, and then reads the feed that they make a few times."""

    feed: Query
    muted: list[str]
    hidden: tuple[str, ...]
    distinct: bool
    max_per_key: int | None


class Inbox(NamedTuple):
    """One client delivers events to new keys, reads their groups, marks one group read, and reads again."""

    key: str
    rows: list[tuple[float, str]]
    blocked_actor: str
    read_object: str

    @property
    def unread(self) -> str:
        return f"unread:{self.key}"

    @property
    def blocks(self) -> str:
        return f"blocks:{self.key}"

    @property
    def delivery(self) -> Change:
        events = [Event(key, *row) for key in (self.key, self.unread) for row in self.rows]
        return Change("insert", [*events, Event(self.blocks, _FIRST_SCORE, self.blocked_actor)])


Request = Change | Query | Lookups | Home | Inbox


def _key(number: int) -> str:
    return f"{ {0: AGING, 1: CAPPED}.get(number % 10, '') }k{number}"


def watched_keys(first: int) -> list[str]:
    """Every seventh, also of those that are yet to be written."""
    return list(map(_key, range(first, 7_000, 7)))


def requests(seed: int) -> Iterator[Request]:
    rng = random.Random(f"workload {seed}")
    keys: list[str] = []

    def pick(old_share):
        return rng.randrange(0 if rng.random() < old_share else len(keys) - _HOT_MEMBERS, len(keys))

    def event(number):
        # Neighbours share scores and names, so that the order of a page rests on all three fields.
        age, key = number if rng.random() < 0.9 else len(keys), keys[number]
        ahead = _TO_THE_FUTURE if key.startswith(AGING) and number // 2 % 2 else 0
        return Event(key, _FIRST_SCORE + age // 8 + rng.randrange(3) + ahead, f"m{number // 2}")

    def scores(numbers):
        """Each bound is a score that events may have, so that its own side of the edge matters."""
        since, until = sorted(event(rng.choice(numbers)).score for _ in range(2))
        return rng.choice([Range(), Range(), Range(since=since), Range(until=until), Range(since, until + 1)])

    for count in itertools.count():
        while len(keys) < _HOT_MEMBERS + count // 2:
            keys.append(_key(len(keys) // _MEMBERS_PER_KEY + rng.randrange(_HOT_KEYS)))
        (kind,) = rng.choices(list(_WEIGHTS), _WEIGHTS.values())
        size = rng.choice((1, 1, 2, 4))
        if kind in ("insert", "delete", "clear"):
            events = [event(pick(_OLD_WRITES)) for _ in range(1 if kind == "clear" else size)]
            if kind == "clear":
                events = [events[0]._replace(member=EVERY_MEMBER)]
            if events := [e for e in events if kind == "insert" or not e.key.startswith(CAPPED)]:
                yield Change(kind, events)
            continue
        if kind == "inbox":
            members = rng.sample([f"p{post}/u{actor}" for post in range(4) for actor in range(4)], 10)
            rows = [(_FIRST_SCORE + rng.randrange(5), member) for member in members]
            yield Inbox(f"inbox:{count}", rows, f"u{rng.randrange(4)}", f"p{rng.randrange(4)}")
            continue
        numbers = [pick(_OLD_READS) for _ in range(size + 1)]
        if kind == "lookup":
            yield Lookups([(key, member) for key, _, member in map(event, numbers)])
        elif kind in ("wide feed", "home feed"):
            hot = len(keys) // _MEMBERS_PER_KEY // _WIDE_STEP * _WIDE_STEP
            first = rng.choice((0, hot, hot, max(0, hot - _WIDE_KEYS)))
            wide = list(map(_key, range(first, first + _WIDE_KEYS)))
            feed = Query("feed", wide, rng.choice((5, 20)), rng.random() < 0.3, scores(numbers))
            if kind == "home feed":
                muted, hidden = rng.sample(wide, 3), tuple(event(pick(0)).member for _ in range(3))
                feed = feed._replace(keys=[key for key in wide if key not in muted])
                feed = Home(feed, muted, hidden, *rng.choice([(False, None), (True, None), (False, 2)]))
            yield feed
        else:
            limit = rng.choice((2, 10, None if kind == "count" else 1000))
            yield Query(kind, sorted({keys[n] for n in numbers}), limit, rng.random() < 0.3, scores(numbers))


def burial(number: int) -> tuple[list[Change], list[Request]]:
    """Requests that give new keys old posts and a full tombstone set, and requests that delete the posts.

    Each of those deletes is older than every other tombstone of its key. No post is ever inserted
    again, since a tombstone that a walk has trimmed need not block that.
    """
    keys = [f"full:{number}:{n}" for n in range(_BURIAL_KEYS)]
    posts = [Event(key, _FIRST_SCORE + n, f"post{n}") for n in range(_POSTS_PER_KEY) for key in keys]
    newer = [Event(key, _FIRST_SCORE + 100 + n, f"gone{n}") for key in keys for n in range(MAX_SIZE)]
    deletes = [(Change("delete", [post]), Query("select", [post.key], 1000)) for post in posts]
    return [Change("insert", posts), Change("delete", newer)], list(itertools.chain(*deletes))
