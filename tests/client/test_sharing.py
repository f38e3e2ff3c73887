"""One client or farm in several processes, threads and event loops: nobody gets another's answer."""

import asyncio
import gc
import itertools
import os
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from http.client import HTTPConnection
from pathlib import Path

import pytest
import uvloop

from roshi import AsyncClient, Client, ConfigError, Farm, Selection, UnavailableError
from roshi.client.messages import MAX_CONNECTIONS
from tests.harness.ports import free_port
from tests.harness.programs import run
from tests.harness.waiting import eventually

USERS = 50


@pytest.fixture(scope="module", autouse=True)
def inboxes(server):
    with Client(server.url) as client:
        client.insert((f"inbox:{user}", 1, user) for user in range(USERS))


def is_own(found, user):
    return [event.member for events in found.records.values() for event in events] == [b"%d" % user]


async def read_all(reader, times=1):
    users = [*range(USERS)] * times
    found = await asyncio.gather(*(reader.select(f"inbox:{user}") for user in users))
    return all(map(is_own, found, users))


def test_gunicorns_workers_never_get_each_others_answers(lab, server):
    port = free_port()
    options = ("--preload", "--workers", 4, "--bind", f"127.0.0.1:{port}", "--chdir", Path(__file__).parent)
    env = {"INBOX_URL": server.url, "HOME": str(lab.folder), "XDG_RUNTIME_DIR": str(lab.folder)}
    lab.http_program(*options, "inbox_app:app", program="gunicorn", port=port, env=env).wait_until_serving(
        "/k"
    )

    def ask(user):
        with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
            connection.request("GET", f"/inbox:{user}")
            return connection.getresponse().read().decode().split()

    users = [number % USERS for number in range(5_000)]
    with ThreadPoolExecutor(8) as threads:
        answers = list(threads.map(ask, users))
    assert sum(answer[1:] != [str(user)] for answer, user in zip(answers, users, strict=True)) == 0
    assert len({worker for worker, *_ in answers}) > 1


def test_threads_share_a_client(client):
    users = [*range(USERS)] * 6
    with ThreadPoolExecutor(MAX_CONNECTIONS + 20) as threads:
        assert all(threads.map(lambda user: is_own(client.select(f"inbox:{user}"), user), users))


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_signal_handler_that_raises_at_any_point_shifts_no_answer_and_keeps_no_place(server, monkeypatch):
    """Celery's time limits do. Python runs a handler as a function begins, or as a built-in returns."""
    monkeypatch.setattr("roshi.client.sync_transport.MAX_CONNECTIONS", 1)

    def interrupt(frame, event, _):
        ours = "/roshi/client/" in frame.f_code.co_filename or "/urllib3/" in frame.f_code.co_filename
        if ours and event in ("call", "c_return") and next(points) == chosen:
            raise KeyboardInterrupt

    with Client(server.url, retries=0) as client:
        for chosen in itertools.count():
            points = itertools.count()
            assert is_own(client.select("inbox:1"), 1)
            with suppress(KeyboardInterrupt):
                sys.setprofile(interrupt)
                client.select("inbox:2")
            sys.setprofile(None)
            if next(points) <= chosen:
                break
    assert chosen > 30
    gc.collect()


#: More greenlets than connections. The client is made, and used, before the patch.
UNDER_GEVENT = """
import sys
from roshi import Client
from roshi.client import sync_transport
from tests.client.test_sharing import USERS, is_own

sync_transport.MAX_CONNECTIONS = 2
client = Client(sys.argv[1], retries=0)
client.select("k")

import gevent.monkey
gevent.monkey.patch_all()

def read(user):
    return is_own(client.select(f"inbox:{user}"), user)

calls = [gevent.spawn(read, user) for user in range(USERS)]
gevent.sleep(0)
gevent.killall(calls[::2])
print(all(call.get() for call in calls[1::2]), all(map(read, range(USERS))))
"""


def test_greenlets_wait_for_their_turn_and_those_that_are_killed_harm_no_other(server):
    done = run("-c", UNDER_GEVENT, server.url, program=sys.executable, cwd=Path(__file__).parents[2])
    assert done.stdout == "True True\n"


ABANDONING_LOOPS = """
import asyncio, gc, os, sys
from roshi import AsyncClient
from roshi.client import async_transport

async_transport.MAX_LOOPS = 2
client, kept = AsyncClient(sys.argv[1], retries=0), asyncio.new_event_loop()
for _ in range(2):
    for _ in range(10):
        for loop in (kept, asyncio.new_event_loop()):
            loop.run_until_complete(client.select("k"))
    while gc.collect():
        pass
    print(len(os.listdir("/dev/fd")), flush=True)
os._exit(0)
"""


def test_loops_that_nobody_closes_do_not_pile_up(server):
    first, second = map(int, run("-c", ABANDONING_LOOPS, server.url, program=sys.executable).stdout.split())
    assert second < first + 10


def test_an_async_client_serves_one_loop_after_another_and_leaves_nothing_open(server, caplog):
    client = AsyncClient(server.url, retries=0)

    async def in_a_block():
        async with client:
            return await read_all(client)

    uvloop.run(asyncio.sleep(0))  # libuv opens a few descriptors once, for good
    gc.collect()
    descriptors = len(os.listdir("/dev/fd"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert asyncio.run(read_all(client)) and uvloop.run(read_all(client, times=3))
        assert asyncio.run(in_a_block()) and asyncio.run(in_a_block())
        with ThreadPoolExecutor(3) as threads:
            assert all(threads.map(lambda _: asyncio.run(read_all(client)), range(3)))
        assert len(os.listdir("/dev/fd")) <= descriptors
        client = None
        gc.collect()
    assert (caught, caplog.text) == ([], "")


async def test_cancelled_calls_shift_no_answer_and_keep_no_place(server):
    async with AsyncClient(server.url, retries=0) as client:
        for turns in range(12):
            calls = [asyncio.create_task(client.select(f"inbox:{user % USERS}")) for user in range(150)]
            for _ in range(turns):
                # Until one is done, those past MAX_CONNECTIONS are unsent, so some are left to cancel.
                if not any(call.done() for call in calls):
                    await asyncio.sleep(0)
            assert sum(call.cancel() for call in calls[::2])
            found = await asyncio.gather(*calls[1::2])
            assert all(is_own(each, user % USERS) for each, user in zip(found, range(1, 150, 2), strict=True))
        assert await read_all(client, times=10)


async def test_closing_a_busy_client_fails_its_calls_with_our_own_error(server):
    client = AsyncClient(server.url, retries=0)
    assert await read_all(client)
    calls = [asyncio.create_task(client.select("inbox:1")) for _ in range(2 * MAX_CONNECTIONS)]
    await asyncio.sleep(0)
    await client.aclose()
    outcomes = await asyncio.gather(*calls, return_exceptions=True)
    assert {type(outcome) for outcome in outcomes} - {Selection} == {UnavailableError}
    async with client:
        assert await read_all(client)


#: The parent reads, forks, and reads on while the child does the same, first in the loop that it inherited.
FORKING = """
import asyncio, os, sys, time
from roshi import AsyncClient, ConfigError, Farm
from tests.client.test_sharing import read_all

reader = AsyncClient(sys.argv[1], retries=0) if "//" in sys.argv[1] else Farm.connect(sys.argv[1], init=True)
loop = asyncio.new_event_loop()
loop.run_until_complete(reader.__aenter__())
assert loop.run_until_complete(read_all(reader))

async def afresh():
    async with reader:
        return await read_all(reader, times=5)

if not os.fork():
    try:
        loop.run_until_complete(reader.select("inbox:0"))
    except ConfigError as error:
        print("child:", error)
    loop.run_until_complete(reader.__aexit__())
    print("child, in a new loop:", asyncio.run(afresh()), flush=True)
    os._exit(0)
while not os.waitpid(-1, os.WNOHANG)[0]:
    assert loop.run_until_complete(read_all(reader))
print("parent:", loop.run_until_complete(read_all(reader)))
loop.run_until_complete(reader.__aexit__())
"""


@pytest.mark.parametrize("kind", ["AsyncClient", "Farm"])
def test_a_forked_child_is_refused_its_parents_loop_and_works_in_its_own(server, clusters, kind):
    where = server.url if kind == "AsyncClient" else clusters
    done = run("-c", FORKING, where, program=sys.executable, cwd=Path(__file__).parents[2])
    refusal, *rest = done.stdout.splitlines()
    assert "before" in refusal and "fork" in refusal
    assert rest == ["child, in a new loop: True", "parent: True"]


#: The fork comes while Redis holds an answer back. The child's copy of the call is the first to wait for it.
FORKING_IN_MID_CALL = """
import asyncio, os, sys, redis
from roshi import Farm
from tests.client.test_sharing import is_own

loop, farm = asyncio.new_event_loop(), Farm.connect(sys.argv[1], init=True, timeout_s=5)
loop.run_until_complete(farm.__aenter__())
redis.Redis.from_url(f"redis://{sys.argv[1]}", protocol=2).client_pause(300)
call = loop.create_task(farm.select("inbox:1"))
assert not loop.run_until_complete(asyncio.wait([call], timeout=0.01))[0]
if not os.fork():
    loop.run_until_complete(asyncio.wait([call]))
    os._exit(0)
os.wait()
later = loop.create_task(farm.select("inbox:2"))
print(is_own(loop.run_until_complete(call), 1), is_own(loop.run_until_complete(later), 2))
loop.run_until_complete(farm.__aexit__())
"""


def test_a_child_that_runs_on_in_its_parents_loop_takes_none_of_its_replies(clusters):
    done = run("-c", FORKING_IN_MID_CALL, clusters, program=sys.executable, cwd=Path(__file__).parents[2])
    assert done.stdout == "True True\n"


def test_a_farm_serves_the_loop_that_opened_it_and_can_be_opened_again(clusters):
    farm = Farm.connect(str(clusters), init=True)

    async def use():
        async with farm:
            with pytest.raises(ConfigError, match="another event loop"):
                await asyncio.to_thread(asyncio.run, farm.select("k"))
            with pytest.raises(ConfigError, match="open already"):
                await farm.__aenter__()
            return await read_all(farm)

    for _ in range(2):
        with pytest.raises(UnavailableError, match="not open"):
            asyncio.run(farm.select("k"))
        assert asyncio.run(use())


async def test_a_farm_opens_once_for_two_tasks_and_owes_nothing_once_it_is_closed(clusters):
    farm, before = Farm.connect(str(clusters), init=True), asyncio.all_tasks()
    first, second = await asyncio.gather(farm.__aenter__(), farm.__aenter__(), return_exceptions=True)
    assert (first, type(second)) == (farm, ConfigError)
    await farm.__aexit__()
    await farm.drain()
    await eventually(lambda: asyncio.all_tasks() == before)
