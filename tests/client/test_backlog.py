"""The queue of an `AsyncClient`'s requests, with work that ends when the test says so."""

import asyncio
from functools import partial

import pytest

from roshi.client.backlog import Backlog
from tests.harness.waiting import eventually


async def test_work_begins_in_order_and_each_caller_gets_its_own_outcome():
    backlog, begun = Backlog(1, timeout_s=60), []
    ends = [asyncio.get_running_loop().create_future() for _ in range(6)]

    async def work(number):
        begun.append(number)
        return await ends[number]

    calls = [asyncio.create_task(backlog.run(partial(work, number))) for number in range(5)]
    await eventually(lambda: begun == [0])
    calls[1].cancel()  # while it waits
    calls[0].cancel()  # while it runs in its caller's task
    await eventually(lambda: begun == [0, 2])
    calls[2].cancel()  # while it runs in a worker
    for number in (2, 4, 5):
        ends[number].set_result(number)
    ends[3].set_exception(KeyError())
    with pytest.raises(KeyError):
        await calls[3]
    assert [await calls[4], await backlog.run(partial(work, 5))] == [4, 5]
    assert begun == [0, 2, 3, 4, 5]


async def test_no_more_run_at_once_than_allowed_also_after_a_rush():
    backlog, running, seen = Backlog(3, timeout_s=60), set(), []

    async def work(number):
        running.add(number)
        seen.append(len(running))
        await asyncio.sleep(0)
        running.remove(number)
        return number

    for _ in range(3):
        seen.clear()
        assert await asyncio.gather(*(backlog.run(partial(work, n)) for n in range(20))) == [*range(20)]
        assert max(seen) == 3


async def test_each_waiter_gives_up_in_its_own_time():
    backlog, now = Backlog(0, timeout_s=0.05), asyncio.get_running_loop().time

    async def waited_s(delay_s):
        await asyncio.sleep(delay_s)
        started = now()
        assert await backlog.run(pytest.fail) is None
        return now() - started

    assert min(await asyncio.gather(*map(waited_s, (0, 0.02, 0.04, 0.2)))) >= 0.049
