"""Loads of feeds that a cache cannot flatter: their keys are written to, and no two have the same keys."""

import random
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import accumulate, islice

from benchmarks.requests import answers
from benchmarks.requests.protocols import V1, Original, Protocol, Request, compact
from benchmarks.requests.traffic import PAGE, Insert, Operation, Read
from benchmarks.requests.wrk import SEPARATOR, WINDOW, Wrk, write_requests
from benchmarks.rig.data import Dataset, Event
from benchmarks.rig.errors import RunError
from benchmarks.rig.farm import Farm
from benchmarks.rig.sides import ORIGINAL, Side
from benchmarks.workloads.loads import Load, meter
from benchmarks.workloads.workload import RATE, Contender, Run, Sample, Setting
from roshi import Client
from roshi.pool.placement.layout import MODULO
from tests.harness.lab import Lab
from tests.harness.programs import Server

#: A feed takes its keys from a ring of so many. It is a prime, so each feed begins at another place.
RING_KEYS = 200_003
_FEEDS_IN_LIST = 1_000
#: A feed, and a tenth of an insert.
_REQUESTS_PER_FEED = 1.1
_PER_REQUEST = {"roshi_us", "redis_us", "redis_commands"}
KEY_PREFIX = "user:"
READERS, FOLLOWS = 100, 1_000
#: A cache fills by feeds and not by time: each worker must meet each key and list.
WARM_UP_FEEDS, MAX_WARM_UP_RUNS = 1_500, 10


@dataclass(frozen=True, kw_only=True)
class Feeds(Load):
    """Feeds of `width` keys, with one insert to such a key for each ten feeds. The figures are for a feed.

    With `zipf`, the nth key is drawn in proportion to 1/n. The original gets the same load through its
    own protocol.
    """

    width: int
    zipf: bool = False
    distinct: bool = False
    traffic: None = None
    connections: int = 16
    protocol: Protocol = field(default_factory=V1)
    warm_up_s: float = 1
    rounds: int = 5
    also: tuple[str, ...] = ("hit_share",)

    @cached_property
    def ring(self) -> list[bytes]:
        return list(islice(_draws(self.data, self._width, self.zipf), RING_KEYS))

    @property
    def _width(self) -> int:
        return min(self.width, self.data.size // 2)

    @cached_property
    def operations(self) -> list[Operation]:
        """A feed, and then the inserts of the list. They are late where the newest events are reposts."""
        keys = self.ring[: self._width]
        written = random.Random(0).sample(self.ring, _FEEDS_IN_LIST // 10)
        return [
            Read(keys, PAGE, merged=True, distinct=self.distinct),
            *(Insert([key], late=self.data.reposts) for key in written),
        ]

    def contenders(self, setting: Setting) -> dict[str, Contender]:
        return super().contenders(replace(setting, ceiling=False))  # pipelines have no cache to compare

    def start(self, setting: Setting, side: Side, lab: Lab) -> Run:
        if side.name == ORIGINAL and self.sharding != MODULO:
            return replace(self, protocol=Original(), sharding=MODULO).start(setting, side, lab)
        return super().start(setting, side, lab)

    def warmed_up(self, farm: Farm, server: Server) -> Wrk:
        answers.check(server.http, self.protocol, self._exchanges)
        (feed, *inserts), requests = self.operations, []
        keys = self._listed(feed.keys)
        for number in range(_FEEDS_IN_LIST):
            request = self.request(number, feed)
            before, _, after = request.body.rpartition(keys)
            requests.append(request._replace(body=before + WINDOW * len(keys) + after))
            due = inserts[number // 10 : (number + 1) // 10]
            requests += map(self.protocol.request, due)
        write_requests(path := farm.lab.folder / "requests", requests)
        (ring := farm.lab.folder / "ring").write_text(self._listed([*self.ring, b""]))
        return self.warm(
            farm, server, Wrk(server.url, path, self.connections, answers.FIRST_FREE_SERIAL, ring)
        )

    def _listed(self, keys: list[bytes]) -> str:
        return SEPARATOR.join(map(self.protocol.spell, keys))

    def warm(self, farm: Farm, server: Server, wrk: Wrk) -> Wrk:
        feeds = 0.0
        for _ in range(MAX_WARM_UP_RUNS):
            feeds += wrk.run(max(self.warm_up_s, self.min_seconds)).requests / _REQUESTS_PER_FEED
            if feeds >= min(WARM_UP_FEEDS, self.data.size) or not any(_cache_counts(server)):
                break
        meter(farm, server).settle()
        return wrk

    def request(self, number: int, feed: Read) -> Request:
        """Gives the request for the nth feed of the list."""
        return self.protocol.request(feed)

    def round(self, farm: Farm, server: Server, wrk: Wrk, seconds: float) -> Sample:
        before = _cache_counts(server)
        sample = super().round(farm, server, wrk, seconds)
        hits, misses = (now - then for now, then in zip(_cache_counts(server), before, strict=True))
        if hits and self.cache_bytes == 0:
            raise RunError("a server with no cache counted hits")
        sample[RATE] /= _REQUESTS_PER_FEED
        sample |= {name: sample[name] * _REQUESTS_PER_FEED for name in sample.keys() & _PER_REQUEST}
        return sample | ({"hit_share": hits / (hits + misses)} if hits + misses else {})

    def _reset(self, farm: Farm) -> None:
        """The few inserts stay, since a cache would not hear that they had gone."""


@dataclass(frozen=True, kw_only=True)
class HomeFeeds(Feeds):
    """Each feed merges a reader's follows, and `width` more keys that make it differ from all others."""

    width: int = 2

    def warmed_up(self, farm: Farm, server: Server) -> Wrk:
        with Client(server.url) as client:
            follow(client, self.data)
        request = self.request(0, Read([], PAGE, merged=True))
        answers.check(server.http, self.protocol, [answers.Exchange(request, self.first_page())])
        return super().warmed_up(farm, server)

    def first_page(self) -> list[Event]:
        return home_page(self.data, 0)

    def request(self, number: int, feed: Read) -> Request:
        keys = [self.protocol.spell(key) for key in feed.keys]
        fields = {"keys_from": list_name(number), "key_prefix": KEY_PREFIX, "keys": keys, "limit": PAGE}
        return Request("POST", "/v1/feed", compact(fields))


def list_name(reader: int) -> str:
    return f"follows:{reader % READERS}"


@cache
def followed_by(data: Dataset, reader: int) -> list[bytes]:
    return random.Random(reader).sample(data.key_names(), min(FOLLOWS, data.size))


def follow(client: Client, data: Dataset) -> None:
    """Stores every reader's list."""
    client.insert(
        (list_name(reader), score, key[len(KEY_PREFIX) :])
        for reader in range(READERS)
        for score, key in enumerate(followed_by(data, reader))
    )


def home_page(data: Dataset, reader: int) -> list[Event]:
    return answers.answer(Read(followed_by(data, reader), PAGE, merged=True), data.timeline)


def _draws(data: Dataset, width: int, zipf: bool) -> Iterator[bytes]:
    """No key comes twice among `width` in a row."""
    keys, chance, recent, taken = data.key_names(), random.Random(0), deque[bytes](), set()
    weights = list(accumulate(1 / rank for rank in range(1, len(keys) + 1))) if zipf else None
    while True:
        for key in chance.choices(keys, cum_weights=weights, k=1_000):
            if key not in taken:
                yield key
                taken.add(key)
                recent.append(key)
                if len(recent) == width:
                    taken.remove(recent.popleft())


def _cache_counts(server: Server) -> list[float]:
    metrics = server.metrics().items()
    return [sum(value for name, value in metrics if f"cache_{kind}" in name) for kind in ("hit", "miss")]
