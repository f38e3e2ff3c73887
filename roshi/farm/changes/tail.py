"""Following the journals once, for all of a process's watchers. It runs only while there are any."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from itertools import chain

from roshi.errors import RoshiError, UnavailableError
from roshi.events import Change
from roshi.farm.changes.position import Position
from roshi.farm.changes.reader import SURE, JournalReader, Kind, Verdict
from roshi.farm.changes.resolver import Resolved, Resolver
from roshi.farm.changes.subscription import Batch, Selector, Subscription
from roshi.farm.reading.reader import Reader
from roshi.farm.routing.retry import explain
from roshi.farm.routing.routes import Routes
from roshi.support.tasks import Tasks

CHECK_INTERVAL_S = 1.0
#: A check waits this long for the journals that it could do without, so that a position has them all.
PATIENCE_S = 0.25
#: A watcher gets a fresh position at every so many checks.
CHECKS_PER_HEARTBEAT = 10
MAX_BACKLOGS_AT_ONCE = 4


class Tail:
    """A subscription first gets the verdict of each check, until one is sure. Then it gets changes.

    The next verdict that is not sure ends it, with the position that it has come to.
    """

    def __init__(self, routes: Routes, reader: Reader, tasks: Tasks) -> None:
        self.routes, self.reader, self._tasks = routes, reader, tasks
        self.backlogs = asyncio.Semaphore(MAX_BACKLOGS_AT_ONCE)
        self._waiting: set[Subscription] = set()
        self._attached: set[Subscription] = set()
        self._by_key: dict[bytes, set[Subscription]] = {}
        self._by_prefix: dict[bytes, set[Subscription]] = {}
        self._prefixes: tuple[bytes, ...] = ()
        self._journals: JournalReader | None = None
        self._position: Position | None = None
        self._check_due, self._ticks, self._check_began_at = False, 0, 0.0

    @contextmanager
    def subscribe(self, selector: Selector) -> Iterator[Subscription]:
        self._waiting.add(subscription := Subscription(selector))
        if self._journals is None:
            self._journals = JournalReader(self.routes, None, listeners := Tasks())
            self._tasks.start(self._run(self._journals, listeners))
        self.check_soon()
        try:
            yield subscription
        finally:
            self._waiting.discard(subscription)
            self._detach(subscription)

    def check_soon(self) -> None:
        """Without waiting for the next tick."""
        self._check_due = True
        if self._journals:
            self._journals.wake()

    async def _run(self, journals: JournalReader, tasks: Tasks) -> None:
        tasks.start(self._tick())
        resolver = Resolver(self.routes, self.reader)
        error: RoshiError = UnavailableError("the farm was closed")
        #: Those that were waiting when the check under way began.
        checking: list[Subscription] | None = None
        try:
            while self._waiting or self._attached:
                if checking is None and self._check_due:
                    checking, self._check_due = list(self._waiting), False
                    self._check_began_at = time.monotonic()
                    journals.check(PATIENCE_S)
                before = self._position = journals.position
                if entries := await journals.read():
                    resolved = await resolver.resolve(entries, self._is_watched)
                    self._hand_out(resolved, before, journals.position)
                if checking is not None and journals.checked(journals.owners(None)):
                    self._judge(journals, resolver, checking)
                    checking = None
        except RoshiError as raised:
            error = raised
        finally:
            self._journals = None
            for subscription in self._waiting | self._attached:
                subscription.fail(error)
                self._detach(subscription)
            self._waiting.clear()
            await tasks.cancel()

    async def _tick(self) -> None:
        """Heartbeats are spread over the checks. Their position lies before any entry that is yet to go."""
        while True:
            await asyncio.sleep(CHECK_INTERVAL_S)
            self.check_soon()
            self._ticks += 1
            heartbeat = Batch([], self._position)
            for subscription in chain(self._attached, self._waiting):
                if (hash(subscription) // 7 + self._ticks) % CHECKS_PER_HEARTBEAT == 0:
                    subscription.put(heartbeat)

    def _is_watched(self, key: bytes) -> bool:
        return key in self._by_key or key.startswith(self._prefixes)

    def _watchers(self, key: bytes) -> Iterator[Subscription]:
        by_prefix = (found for prefix, found in self._by_prefix.items() if key.startswith(prefix))
        return chain(self._by_key.get(key, ()), *by_prefix)

    def _hand_out(self, resolved: Resolved, before: Position | None, after: Position | None) -> None:
        for key, errors in resolved.doubtful.items():
            reason = str(explain(UnavailableError, "no read quorum", key, errors))
            for subscription in list(self._watchers(key)):
                self._end(subscription, Batch([], before, Verdict(Kind.DEGRADED, reason)))
        changes, new_batch = resolved.changes, partial(Batch, looked_up_at=resolved.began_at)
        for change, step in resolved.repeats:
            assert change.key is not None
            for subscription in self._watchers(change.key):
                if subscription.since > step:
                    subscription.put(new_batch([change], None))
        for prefix, subscriptions in self._by_prefix.items():
            if own := [change for change in changes if (change.key or b"").startswith(prefix)]:
                batch = new_batch(own, after)
                for subscription in subscriptions:
                    subscription.put(batch)
        if self._by_key:
            self._hand_out_by_key(changes, partial(new_batch, position=after))

    def _hand_out_by_key(self, changes: list[Change], new_batch: Callable[[list[Change]], Batch]) -> None:
        """Watchers of the same changed keys share a batch."""
        indexes: dict[bytes | None, list[int]] = defaultdict(list)
        for index, change in enumerate(changes):
            indexes[change.key].append(index)
        keys_of: dict[Subscription, list[bytes]] = defaultdict(list)
        for key in self._by_key.keys() & indexes.keys():
            for subscription in self._by_key[key]:
                keys_of[subscription].append(key)

        @cache
        def batch_of(*keys: bytes) -> Batch:
            return new_batch([changes[i] for i in sorted(chain(*map(indexes.__getitem__, keys)))])

        for subscription, keys in keys_of.items():
            subscription.put(batch_of(*keys))

    def _judge(self, journals: JournalReader, resolver: Resolver, checking: list[Subscription]) -> None:
        verdict_on, position = cache(journals.verdict), journals.position
        all_sure = verdict_on(journals.owners(None)) == SURE

        def judge(subscription: Subscription) -> Verdict:
            return SURE if all_sure else verdict_on(journals.owners(subscription.selector.keys))

        for subscription in () if all_sure else list(self._attached):
            if (verdict := judge(subscription)) != SURE:
                self._end(subscription, Batch([], position, verdict))
        verdicts = {
            subscription: judge(subscription) for subscription in self._waiting.intersection(checking)
        }
        admitted = journals.settle()
        start = Batch([], journals.position, SURE)
        for subscription, verdict in verdicts.items():
            if verdict == SURE:
                subscription.since = resolver.newest_watcher = resolver.step + 1
                subscription.put(start)
                self._attach(subscription)
            elif admitted:
                self._check_due = True
            else:
                subscription.put(Batch([], None, Verdict(Kind.DEGRADED, verdict.reason)))
        for subscription in chain(*self._by_prefix.values()):
            if subscription.selector.timed:
                subscription.put(Batch([], start.position, sure_at=self._check_began_at))

    def _end(self, subscription: Subscription, last: Batch) -> None:
        subscription.put(last)
        self._detach(subscription)

    def _index(self, selector: Selector) -> tuple[dict[bytes, set[Subscription]], Iterator[bytes]]:
        if selector.keys is None:
            return self._by_prefix, iter([selector.prefix])
        return self._by_key, iter(selector.keys)

    def _attach(self, subscription: Subscription) -> None:
        self._waiting.remove(subscription)
        self._attached.add(subscription)
        index, names = self._index(subscription.selector)
        for name in names:
            index.setdefault(name, set()).add(subscription)
        self._prefixes = tuple(self._by_prefix)

    def _detach(self, subscription: Subscription) -> None:
        if subscription in self._attached:
            self._attached.remove(subscription)
            index, names = self._index(subscription.selector)
            for name in names:
                index[name].remove(subscription)
                if not index[name]:
                    del index[name]
            self._prefixes = tuple(self._by_prefix)
