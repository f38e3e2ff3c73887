"""Opening a watch, and following the lists of a feed in it.

The lists are watched along with the keys that they lead to. When one changes, the watch begins anew, with
a `reset`. They are read before the watch begins, so they are read again when it says that it is sure.

A member that expires changes its list too, but no journal tells of that. So the watch notes when the first
one will, and its positions say so too, for a client that is away at that time.
"""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import replace
from math import floor

from roshi.errors import UnavailableError
from roshi.events import UNITS_PER_SECOND, Change, Window
from roshi.farm.changes import tail as tail_module
from roshi.farm.changes import watch as watch_module
from roshi.farm.changes.position import Position
from roshi.farm.changes.subscription import Batch, Selector
from roshi.farm.changes.tail import Tail
from roshi.farm.changes.watch import Watch, signal
from roshi.farm.reading.lists import FeedLimits, hidden_among, keys_of
from roshi.farm.reading.source import Source
from roshi.farm.routing.retry import explain
from roshi.feeds import Feed
from roshi.pool.topology.policies import Policy
from roshi.support.text import quoted

#: A member whose score lies further ahead than this counts as expiring then, so that a position can say it.
_LATEST_EXPIRY_MS = 2**53
#: A timer may ring a little early, and the member must have expired by then.
_TIMER_SLACK_S = 0.05


async def open_watch(
    tail: Tail, watched: Feed | bytes, position: Position | None, limits: FeedLimits, *, timed: bool = False
) -> tuple[AsyncGenerator[Batch, None], int]:
    """Return the batches of a feed's keys or of a prefix, and the number of keys. What cannot begin raises.

    A prefix that is `timed` also gets a batch with `sure_at` about once a second, while it is caught up.
    """
    if not tail.routes.current().topology.journal:
        await tail.routes.pool.refresh()  # it may have got one since the last survey
    tail.routes.current().topology.require_journal("a watch")
    if isinstance(watched, bytes):
        return Watch(tail, Selector(None, watched, timed), position).batches(), 1
    if not (watched.lists or watched.where):
        return Watch(tail, Selector(watched.keys), position).batches(), len(watched.keys)
    keys = None
    # Until it has begun, a watch counts as a request in flight. So it does not wait here for its turn.
    if not tail.list_reads.locked():
        async with tail.list_reads:
            keys = await keys_of(_source(tail, limits), watched, limits)
    batches = _FeedWatch(tail, watched, keys, position, limits).batches()
    return batches, len(watched.keys if keys is None else keys) + len(watched.lists)


class _FeedWatch:
    """A watch that begins anew whenever its feed's lists change, and leaves out what the feed does."""

    def __init__(
        self, tail: Tail, feed: Feed, keys: list[bytes] | None, position: Position | None, limits: FeedLimits
    ) -> None:
        self._tail, self._feed, self._limits = tail, feed, limits
        #: The keys that the lists lead to. It is None while they have to be read.
        self._keys = keys
        self._lists = set(feed.lists)
        self._position = position
        #: The reason of a `reset` that is owed.
        self._reset: str | None = None
        #: When the first member of a list expires, and the lists' policies by which that was found.
        self._expires_ms = position.expires_ms if position else None
        self._policies = self._policies_now()
        if position and any(self._policies) and position.epoch < tail.routes.current().topology.limits_epoch:
            self._begin_anew("the policy of a list may have changed")

    async def batches(self) -> AsyncGenerator[Batch, None]:
        is_degraded = False
        while True:
            try:
                async with aclosing(self._until_lists_change()) as batches:
                    async for batch in batches:
                        if batch.changes:
                            is_degraded = False
                        yield self._with_expiry(batch)
                        del batch  # or an idle watch would keep it
            except UnavailableError as error:
                if is_degraded:
                    told = Batch([], self._position)
                else:
                    told = signal("degraded", self._position, str(error))
                yield self._with_expiry(told)
                is_degraded = True
                await asyncio.sleep(tail_module.CHECK_INTERVAL_S)

    async def _until_lists_change(self) -> AsyncGenerator[Batch, None]:
        while self._keys is None:
            if found := await self._read_lists():
                self._keys, _ = found
            else:
                yield Batch([], self._position)
        watch = Watch(self._tail, Selector([*self._lists.union(self._keys)]), self._position, self._reset)
        timer = None
        try:
            async with aclosing(watch.batches()) as batches:
                async for batch in batches:
                    if reason := self._what_changed(batch):
                        self._begin_anew(reason)
                        return
                    op = batch.changes[0].op if batch.changes and batch.position else None
                    if op in ("ready", "reset"):
                        while not (found := await self._read_lists()):
                            yield Batch([], self._position)
                        keys, expires_ms = found
                        if set(keys) != set(self._keys):
                            self._begin_anew("a list has changed")
                            return
                        self._note_expiry(expires_ms)
                        if timer:
                            timer.cancel()
                        timer = self._wake_at_expiry(watch)
                    yield await self._filtered(batch)
                    self._position = batch.position or self._position
                    if op == "reset":
                        self._reset = None
                    del batch
        finally:
            if timer:
                timer.cancel()

    def _what_changed(self, batch: Batch) -> str | None:
        if self._policies != self._policies_now():
            return "the policy of a list has changed"
        if self._expires_ms is not None and self._expires_ms <= self._tail.routes.pool.now_s() * 1000:
            return "a member of a list has expired"
        for change in batch.changes:
            if change.key in self._lists:
                return f"the list {quoted(change.key)} has changed"
        return None

    def _begin_anew(self, reason: str) -> None:
        """Forget the keys and the position. A client that has no position yet needs no `reset`."""
        if self._position:
            self._reset = reason
        self._keys, self._position, self._expires_ms = None, None, None
        self._policies = self._policies_now()

    async def _read_lists(self) -> tuple[list[bytes], int | None] | None:
        """Return the feed's keys, and when a member of a list first expires.

        It gives None instead if a heartbeat is due before its turn has come.
        """
        try:
            async with asyncio.timeout(watch_module.HEARTBEAT_S):
                await self._tail.list_reads.acquire()
        except TimeoutError:
            return None
        try:
            source = _source(self._tail, self._limits)
            expires_ms = await self._first_expiry_ms(source)  # first, so that none expires unseen in between
            keys = await keys_of(source, self._feed, self._limits)
        finally:
            self._tail.list_reads.release()
        _require_sure(source)
        return keys, expires_ms

    async def _first_expiry_ms(self, source: Source) -> int | None:
        times_ms = []
        for key, policy in zip(self._feed.lists, self._policies, strict=True):
            if policy:
                assert policy.max_age_s is not None
                for oldest in await source.timeline([key], Window(oldest_first=True), 0, 1):
                    expires_s = oldest.score / UNITS_PER_SECOND[policy.unit] + policy.max_age_s
                    times_ms.append(floor(min(1000 * expires_s, _LATEST_EXPIRY_MS)) + 1)
                source.read.require_available(key)
        return min(times_ms, default=None)

    def _note_expiry(self, expires_ms: int | None) -> None:
        """Keep the earlier expiry, since its member may have expired just before the lists were read."""
        if self._expires_ms is None or (expires_ms is not None and expires_ms < self._expires_ms):
            self._expires_ms = expires_ms

    def _wake_at_expiry(self, watch: Watch) -> asyncio.TimerHandle | None:
        if self._expires_ms is None:
            return None
        left_s = self._expires_ms / 1000 - self._tail.routes.pool.now_s()
        return asyncio.get_running_loop().call_later(left_s + _TIMER_SLACK_S, watch.beat)

    def _policies_now(self) -> list[Policy | None]:
        """Return the policy of each list whose members expire, and None for each other list."""
        found = map(self._tail.routes.current().topology.policies.find, self._feed.lists)
        return [None if policy.max_age_s is None else policy for policy in found]

    def _with_expiry(self, batch: Batch) -> Batch:
        if batch.position is None or batch.position.expires_ms == self._expires_ms:
            return batch
        return Batch(batch.changes, replace(batch.position, expires_ms=self._expires_ms))

    async def _filtered(self, batch: Batch) -> Batch:
        """Leave out the changes that do not meet `where`, and the inserts that a list hides."""
        feed, changes = self._feed, batch.changes
        if feed.where:
            matches = feed.matches([change.member or b"" for change in changes])
            changes = [c for c, match in zip(changes, matches, strict=True) if match or c.member is None]
        if feed.hiding_lists and (inserted := _inserted(changes)):
            source = _source(self._tail, self._limits)
            async with self._tail.list_reads:
                hidden = await hidden_among(source, feed, inserted)
            _require_sure(source)
            changes = [change for change in changes if change.op != "insert" or change.member not in hidden]
        return batch if len(changes) == len(batch.changes) else Batch(changes, batch.position)


def _source(tail: Tail, limits: FeedLimits) -> Source:
    source = tail.reader.quorum_source()
    source.max_bytes = limits.max_bytes
    return source


def _inserted(changes: list[Change]) -> list[bytes]:
    return list({change.member or b"" for change in changes if change.op == "insert"})


def _require_sure(source: Source) -> None:
    for key, errors in source.read.degraded.items():
        raise explain(UnavailableError, "no read quorum", key, errors)
