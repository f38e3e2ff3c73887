"""This module works through keys in batches and at a rate, and retries while an instance fails."""

import asyncio
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine
from dataclasses import dataclass
from typing import Any, TypeVar, TypeVarTuple

from roshi.errors import ConfigError, InstanceError
from roshi.support.rate import Rate
from roshi.support.tasks import cancel

T = TypeVar("T")
A = TypeVarTuple("A")
#: A scan yields its keys in lists.
Pages = AsyncGenerator[list[bytes], None]

#: At a modest rate, so few batches run at once that there is room for requests.
BATCHES_IN_FLIGHT = 3
#: At a higher rate, enough of them run to keep all processes busy.
FAST_BATCHES_IN_FLIGHT = 8
MAX_MODEST_KEYS_PER_S = 20_000
MAX_BATCH_KEYS = 900
_RETRY_DELAY_S = 0.1


@dataclass(frozen=True)
class Pace:
    """How fast a job goes through keys. `keys_per_s` is 0 for no limit."""

    keys_per_s: float = 0
    batch_keys: int = 200

    def __post_init__(self) -> None:
        if not self.keys_per_s >= 0 or self.batch_keys < 1:
            raise ConfigError("the rate must be 0 or more, and the batch size 1 or more")

    async def run(self, source: Pages, work: Callable[[list[bytes]], Coroutine[Any, Any, None]]) -> None:
        """Hand the keys to `work` in batches, a few at a time, at this pace. It closes the source."""
        rate = Rate.from_now(self.keys_per_s, burst_s=0.25) if self.keys_per_s else None
        size = min(self.batch_keys, MAX_BATCH_KEYS)
        if self.keys_per_s:  # a batch is at most a tenth of a second's keys, so that the load is even
            size = max(1, int(min(size, self.keys_per_s / 10)))
        modest = 0 < self.keys_per_s <= MAX_MODEST_KEYS_PER_S
        in_flight = BATCHES_IN_FLIGHT if modest else FAST_BATCHES_IN_FLIGHT
        running: set[asyncio.Task[None]] = set()

        async def wait_until(count: int) -> None:
            while len(running) > count:
                done, _ = await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
                for task in done:
                    running.remove(task)
                    task.result()

        try:
            async for keys in source:
                for at in range(0, len(keys), size):
                    batch = keys[at : at + size]
                    if rate:
                        await rate.wait(len(batch))
                    await wait_until(in_flight - 1)
                    running.add(asyncio.create_task(work(batch)))
            await wait_until(0)
        finally:
            await cancel(running)
            await source.aclose()


async def with_retries(retry_s: float, call: Callable[[*A], Awaitable[T]], *arguments: *A) -> T:
    """Try again while an instance fails, for up to so long from its first failure."""
    deadline = None
    while True:
        try:
            return await call(*arguments)
        except InstanceError as error:
            if not retry_s:
                raise
            deadline = deadline or time.monotonic() + retry_s
            if time.monotonic() >= deadline:
                raise type(error)(error.address, f"{error.cause}, still after {retry_s:g} s") from None
        await asyncio.sleep(_RETRY_DELAY_S)
