"""The cache as a whole: when a request uses it, and how heads are filled.

A fill runs in the background, and is dropped if a journal names its key meanwhile. It waits for every
replica. With only a quorum, it could miss a write that is on its way, and whose entry in the first replica's
journal was taken just before: a later barrier that counts that journal would then never hear of it. So
where a replica fails a fill, barriers do without its journal for as long as such a head can live.
"""

import asyncio
import time
from collections.abc import Iterable
from itertools import islice

from roshi.errors import AnswerTooLargeError, RoshiError
from roshi.events import Event, order
from roshi.farm.cache import heads as heads_module
from roshi.farm.cache.barrier import MAX_BUDGET_BYTES, Barrier
from roshi.farm.cache.heads import Heads, Row
from roshi.farm.cache.source import HIDING_LIST_DEPTH, CachedSource
from roshi.farm.reading.reader import Reader
from roshi.farm.reading.source import Source
from roshi.farm.reading.strategies import STRATEGIES
from roshi.farm.routing.routes import Routes, View
from roshi.farm.settings import FarmSettings
from roshi.feeds import Feed
from roshi.metrics import Metrics
from roshi.support.tasks import Tasks

#: A feed with fewer keys than this, or than a cluster has instances, is read as cheaply as the journals are.
MIN_KEYS = 4
MAX_PENDING_KEYS = 10_000
MAX_ROWS_PER_FILL, MAX_BYTES_PER_FILL = 8_000, 8 * 2**20
#: What a list counts for in a fill, however long it may be.
USUAL_LIST_ROWS = 1_000
#: How long the cache rests after a failure, and after the journals cost more than it saved.
RETRY_S, REST_S = 1.0, 10.0
#: The first barrier only finds the journals' ends, and that of a slow journal can take another.
_BARRIERS_TO_START = 3


class Cache:
    """A worker's cache of heads."""

    def __init__(
        self, routes: Routes, reader: Reader, settings: FarmSettings, metrics: Metrics, tasks: Tasks
    ) -> None:
        self._routes, self._reader, self._tasks, self._metrics = routes, reader, tasks, metrics
        self._heads = Heads(settings.cache_bytes)
        self._barrier = Barrier(routes, tasks, self._drop, self._drop_all, STRATEGIES[settings.read_strategy])
        #: The keys that wait for a fill, each with its depth, and those of the fill that is under way.
        self._pending: dict[bytes, int] = {}
        self._filling: set[bytes] = set()
        self._running, self._rests_until_s = False, 0.0

    @property
    def used_bytes(self) -> int:
        return self._heads.used_bytes

    def source(self, direct: Source, feed: Feed) -> Source:
        """Return the source for a request, given one that asks the replicas."""
        topology = self._routes.current().topology
        instances = len(topology.instances)
        few = len(feed.keys) < max(MIN_KEYS, instances // len(topology.layout.clusters))
        grouped_inbox = feed.group_by and len(feed.keys) == 1
        if not topology.journal or (few and feed.keys_from is None and not grouped_inbox):
            return direct
        self._heads.drop_old()
        return CachedSource(direct, self._heads, self._barrier, self._want, instances, self._metrics.cells)

    def _want(self, missed: list[bytes], depth: int, deepening: bool) -> None:
        """Ask for heads of a depth. With `deepening`, the keys have heads that were too short."""
        if self._rests_until_s and time.monotonic() < self._rests_until_s:
            return
        if not deepening:
            missed = self._heads.deserving(missed, len(self._pending) + len(self._filling))
        for key in missed[: MAX_PENDING_KEYS - len(self._pending)]:
            if key not in self._filling:
                self._pending[key] = max(depth, self._pending.get(key, 0), self._heads.former_depth(key))
        if self._pending and not self._running:
            self._running = True
            self._tasks.start(self._fill_all())

    def _drop(self, keys: Iterable[bytes]) -> None:
        keys = list(keys)
        self._heads.drop(keys)
        self._filling.difference_update(keys)

    def _drop_all(self) -> None:
        self._heads.clear()
        self._filling.clear()
        self._barrier.ignored.clear()
        if self._barrier.budget_bytes < 0:
            self._barrier.budget_bytes = MAX_BUDGET_BYTES
            self._rest(REST_S)

    def _rest(self, seconds: float) -> None:
        self._pending.clear()
        self._rests_until_s = max(self._rests_until_s, time.monotonic() + seconds)

    async def _fill_all(self) -> None:
        """Fill the pending keys. After a fill that was too large, the next are small, and grow again."""
        most_rows = MAX_ROWS_PER_FILL
        try:
            while self._pending:
                if not (self._heads.used_bytes or await self._start()):
                    self._rest(RETRY_S)
                elif refused_rows := await self._fill(most_rows):
                    most_rows = refused_rows // 4
                else:
                    most_rows = min(most_rows + most_rows // 8 + 1, MAX_ROWS_PER_FILL)
        except RoshiError:
            self._rest(RETRY_S)
        finally:
            self._running = False
            self._filling.clear()

    async def _start(self) -> bool:
        """Find a place in each journal, as must be done before the first fill. Say whether to go on."""
        for _ in range(_BARRIERS_TO_START):
            if self._pending and await self._barrier.wait():
                return bool(self._pending)
        return False

    def _take_pending(self, most_rows: int) -> tuple[list[bytes], int]:
        """Take the next fill's keys off the queue, and return them with the depth that they all want."""
        depth = next(iter(self._pending.values()))
        most_keys = max(1, most_rows // min(depth, USUAL_LIST_ROWS))
        keys = list(islice((key for key, wanted in self._pending.items() if wanted == depth), most_keys))
        for key in keys:
            del self._pending[key]
        return keys, depth

    async def _fill(self, most_rows: int) -> int:
        """Give some pending keys their heads.

        If they have too many bytes together, they wait again, and it returns how many rows it asked for.
        """
        view, ignored, now_s = self._routes.current(), self._barrier.ignored, time.monotonic()
        keys, depth = self._take_pending(most_rows)
        self._filling = set(keys)
        # A read asks one of a pinned key's mirrors, and a barrier may hear another.
        keys = [key for key, route in zip(keys, view.routes(keys), strict=True) if not route.mirrored]
        for address in [address for address, until_s in ignored.items() if until_s < now_s]:
            del ignored[address]
        try:
            pages, unheard = await self._reader.heads(keys, depth, MAX_BYTES_PER_FILL)
        except AnswerTooLargeError:
            if len(keys) > 1:
                self._pending = dict.fromkeys(keys, depth) | self._pending
                self._filling = set()
                return len(keys) * min(depth, USUAL_LIST_ROWS)
            pages, unheard = {}, set()
        if unheard <= ignored.keys() and view is self._routes.current():
            for key in self._filling:
                rows, is_whole = _held_of(view, key, pages.get(key), depth)
                if not self._heads.put(key, rows, is_whole, depth):
                    self._pending.clear()
        ignored |= dict.fromkeys(unheard, time.monotonic() + heads_module.MAX_LIFE_S)
        self._filling.clear()
        await asyncio.sleep(0)
        return 0


def _held_of(view: View, key: bytes, page: list[Event] | None, depth: int) -> tuple[list[Row], bool]:
    """Return a head's rows, and whether it is whole. What would expire during its life is left out."""
    if page is None:
        return [], False
    rows = list(map(order, reversed(page)))
    expiry = view.topology.policies.find(key).expiry(view.pool.now_s() + 2 * heads_module.MAX_LIFE_S)
    if expiry is not None:
        rows = [row for row in rows if row[0] > expiry]
    is_whole = len(page) < depth and len(rows) == len(page)
    if depth >= HIDING_LIST_DEPTH and not is_whole:  # a part of a list is of no use
        return [], False
    return rows, is_whole
