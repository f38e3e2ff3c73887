"""Small requests of one kind that come in one turn share a job, and so its tally.

Most of what a request for one key costs, here and in Redis, is the same for twenty keys. A batch leaves only
after its last request has come, so each request sees every write that it would have seen alone.
"""

import asyncio
from collections.abc import Hashable
from functools import partial
from typing import Any, Generic, TypeVar

from roshi.farm.routing.routes import Route
from roshi.farm.routing.tally import Tally
from roshi.pool.connections.departures import Departures

MAX_ITEMS_PER_BATCH = 64
#: A request with more bytes of members goes alone, so that a full batch holds no more than one job may.
MAX_BYTES_PER_REQUEST = 2**14

Item = TypeVar("Item", bound=Hashable)


class Batch(Generic[Item]):
    """The items, such as keys or events, that some requests have for one route. Equal ones go once.

    `options` is whatever else the requests have in common, such as a limit.
    """

    #: It takes no more requests once it has so many items.
    room = MAX_ITEMS_PER_BATCH

    def __init__(self, route: Route, options: Any) -> None:
        self.route = route
        self.options = options
        self.items: list[Item] = []
        self.waiters: list[asyncio.Future[Any]] = []

    def send(self, items: list[Item]) -> Tally:
        """Make one job of the distinct items, and send it."""
        raise NotImplementedError

    def settle(self) -> object:
        """Return what each of its requests is given, now that the tally is decided."""
        raise NotImplementedError


class Batches:
    """The batches of a process. `departures` says when they leave, as it does for the links."""

    def __init__(self, departures: Departures) -> None:
        #: How many requests wait for a batch that is not decided. Each would have been a job of its own.
        self.jobs = 0
        self._departures = departures
        self._new_future = asyncio.get_running_loop().create_future
        self._unsent: list[Batch[Any]] = []
        self._open: dict[tuple[type, Route, Hashable], Batch[Any]] = {}

    def join(
        self, kind: type[Batch[Item]], route: Route, options: Hashable, items: list[Item]
    ) -> asyncio.Future[Any]:
        """Add a request's items to the batch of its like. The future gives what that batch settles on."""
        batch = self._open.get((kind, route, options))
        if batch is None or len(batch.items) >= batch.room:
            if not self._unsent:
                self._departures.add(self)
            batch = self._open[kind, route, options] = kind(route, options)
            self._unsent.append(batch)
        batch.items += items
        batch.waiters.append(waiter := self._new_future())
        self.jobs += 1
        return waiter

    def flush(self) -> None:
        unsent, self._unsent, self._open = self._unsent, [], {}
        for batch in unsent:
            self._send(batch)

    def _send(self, batch: Batch[Any]) -> None:
        try:
            tally = batch.send(list(dict.fromkeys(batch.items)))
        except Exception as error:
            self._fail(batch, error)
        else:
            tally.when_decided(partial(self._settle, batch))

    def _settle(self, batch: Batch[Any]) -> None:
        try:
            result = batch.settle()
        except Exception as error:
            self._fail(batch, error)
            return
        self.jobs -= len(batch.waiters)
        for waiter in batch.waiters:
            if not waiter.done():  # as it is if its request was cancelled
                waiter.set_result(result)

    def _fail(self, batch: Batch[Any], error: Exception) -> None:
        """Raise an error in the requests, since in a callback of the event loop it would reach no one."""
        self.jobs -= len(batch.waiters)
        for waiter in batch.waiters:
            if not waiter.done():
                waiter.set_exception(error)
