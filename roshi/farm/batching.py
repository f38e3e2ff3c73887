"""Group commit: when a process is busy, its small requests share calls to their replicas.

Most of what a request for one key costs, in Python and in Redis, is the same for twenty keys. A batch
starts only after its last request has arrived, so each request sees all that it would have seen alone.
"""

import asyncio
from collections.abc import Awaitable, Callable, Hashable
from typing import Generic, TypeVar

from roshi.errors import RoshiError

#: Batching starts above this many requests of a kind in flight, and goes on while a batch is under way.
#: With eight in flight, batches were so small that they cost a tenth of the rate.
MAX_UNBATCHED = 12
MAX_BATCH_REQUESTS = 32
#: A batch fills while the one before it runs, but for no longer. Without this wait, batches gain nothing.
MAX_WAIT_S = 0.002
#: The turns of the event loop that a request takes from its socket to a batch.
_TURNS_TO_ARRIVE = 2

Group = TypeVar("Group", bound=Hashable)
Item = TypeVar("Item")
Result = TypeVar("Result")


class Batches(Generic[Group, Item, Result]):
    """`work` does some items of one group at once. It gives None unless the result is plainly right for each.

    Callers count their requests in `in_flight`, batched or not, and join while it is `busy`.
    """

    def __init__(self, work: Callable[[Group, list[Item]], Awaitable[Result | None]]) -> None:
        self.in_flight = 0
        self._work = work
        self._loop = asyncio.get_running_loop()
        self._open: dict[Group, tuple[list[Item], list[asyncio.Future[Result | None]]]] = {}
        #: For a group's latest batch that runs, the leaders that wait for its end.
        self._running: dict[Group, list[asyncio.Future[None]]] = {}

    @property
    def busy(self) -> bool:
        return self.in_flight > MAX_UNBATCHED or bool(self._open or self._running)

    def join(self, group: Group, item: Item) -> Awaitable[Result | None]:
        """None tells the caller to make its request alone, so that it gets no error but its own."""
        batch = self._open.get(group)
        if batch is None or len(batch[0]) == MAX_BATCH_REQUESTS:
            return self._lead(group, item)
        batch[0].append(item)
        batch[1].append(future := self._loop.create_future())
        return future

    async def _lead(self, group: Group, item: Item) -> Result | None:
        """The first request of a batch waits for others, and then works for all."""
        items, followers = batch = self._open[group] = [item], []
        result = None
        next_leaders: list[asyncio.Future[None]] = []
        try:
            try:
                await self._wait_for_others(group, items)
            finally:
                if self._open.get(group) is batch:
                    del self._open[group]
            self._running[group] = next_leaders
            result = await self._work(group, items)
        except RoshiError:
            pass
        finally:
            if self._running.get(group) is next_leaders:
                del self._running[group]
            for follower in followers:
                if not follower.done():
                    follower.set_result(result)
            for leader in next_leaders:
                _wake(leader)
        return result

    async def _wait_for_others(self, group: Group, items: list[Item]) -> None:
        if (leaders := self._running.get(group)) is not None:
            leaders.append(turn := self._loop.create_future())
            timer = self._loop.call_later(MAX_WAIT_S, _wake, turn)
            await turn
            timer.cancel()
        seen = 0
        while seen < len(items) < MAX_BATCH_REQUESTS:  # for as long as others keep coming
            seen = len(items)
            for _ in range(_TURNS_TO_ARRIVE):
                await asyncio.sleep(0)


def _wake(turn: asyncio.Future[None]) -> None:
    if not turn.done():
        turn.set_result(None)
