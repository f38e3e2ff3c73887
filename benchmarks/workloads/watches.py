"""What watches cost, and how soon and how fast their messages come. The server has one worker."""

import contextlib
import itertools
import random
import selectors
import socket
import statistics
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from urllib.parse import urlsplit

from benchmarks.requests import traffic
from benchmarks.requests.protocols import V1
from benchmarks.requests.wrk import Wrk, write_requests
from benchmarks.rig import usage
from benchmarks.rig.errors import RunError
from benchmarks.rig.farm import Farm
from benchmarks.rig.sides import OURS, Side
from benchmarks.workloads.workload import Run, Sample, Setting, Workload
from roshi import Client, RoshiError
from roshi.server.api.watches import MAX_RETRY_MS, MIN_RETRY_MS
from tests.harness.crowd import Crowd, Member, raise_open_files
from tests.harness.lab import Lab
from tests.harness.programs import Server

_TIMEOUT_S = 60
_OPENED_AT_ONCE = 500
#: The writes of a minute, for the watchers that resume.
_WRITES_PER_S, _BACKLOG_S = 200, 60
_KEY = "watched"
_READY, _INSERT, _RESET = b"event: ready\n", b"event: insert\n", b"event: reset\n"
_serials = itertools.count()


class Watchers(contextlib.ExitStack):
    """Bare sockets, which only count their messages, so that they take little of the cores."""

    def __init__(self, url: str) -> None:
        super().__init__()
        self._port, self._selector = urlsplit(url).port, self.enter_context(selectors.DefaultSelector())
        self.ready = self.inserts = 0

    def open(self, queries: Iterable[str]) -> None:
        for opened, query in enumerate(queries, self.ready + 1):
            connection = self.enter_context(socket.create_connection(("127.0.0.1", self._port), _TIMEOUT_S))
            connection.sendall(f"GET /v1/watch?{query} HTTP/1.0\r\n\r\n".encode())
            self._selector.register(connection, selectors.EVENT_READ, bytearray())
            if opened % _OPENED_AT_ONCE == 0:
                self.read_until(self._all_are_ready)
        self.read_until(self._all_are_ready)

    def _all_are_ready(self) -> bool:
        return self.ready >= len(self._selector.get_map())

    def read_until(self, enough: Callable[[], bool]) -> float:
        """Returns the time at which it was enough."""
        deadline = time.perf_counter() + _TIMEOUT_S
        while not enough():
            if time.perf_counter() > deadline:
                raise RunError(f"a message did not come: {self.ready:,} ready, {self.inserts:,} inserts")
            for (connection, _, _, held), _ in self._selector.select(0.05):
                held += (piece := connection.recv(2**18))
                if not piece or _RESET in held:
                    raise RunError(f"a watch was ended or reset: {bytes(held[-300:])}")
                end = held.rfind(b"\n") + 1
                self.ready += held.count(_READY, 0, end)
                self.inserts += held.count(_INSERT, 0, end)
                del held[:end]
        return time.perf_counter()

    def insert(self, client: Client, deliveries: int) -> float:
        """Writes an event. Returns the seconds from its acknowledgement until it was delivered so often."""
        owed, serial = self.inserts + deliveries, next(_serials)
        client.insert([(_KEY, serial, f"member:{serial:09}")])
        acknowledged = time.perf_counter()
        return self.read_until(lambda: self.inserts >= owed) - acknowledged


@dataclass(frozen=True, kw_only=True)
class Watching(Workload):
    """Each round has a server of its own, so that it holds nothing of earlier watches."""

    def start(self, setting: Setting, side: Side, lab: Lab) -> Run:
        raise_open_files()
        side.found(farm := self.farm(setting, lab))

        def run() -> Sample:
            with contextlib.ExitStack() as stack:
                stack.callback((server := side.serve(farm, "--workers=1")).kill)
                client = stack.enter_context(Client(server.url, retries=0))
                return self.measure(farm, server, client, stack.enter_context(Watchers(server.url)))

        return run

    def measure(self, farm: Farm, server: Server, client: Client, watchers: Watchers) -> Sample:
        raise NotImplementedError


class Delay(Watching):
    """Of 300 writes, one at a time with pauses between them."""

    def measure(self, farm: Farm, server: Server, client: Client, watchers: Watchers) -> Sample:
        watchers.open([f"key={_KEY}"])
        delays_ms = []
        for _ in range(300):
            time.sleep(0.005)
            delays_ms.append(watchers.insert(client, 1) * 1e3)
        cuts = statistics.quantiles(delays_ms, n=100)
        return {"p50_ms": cuts[49], "p99_ms": cuts[98]}


class Memory(Watching):
    """The growth of the worker's resident memory, with a watch for each of the data's keys."""

    def measure(self, farm: Farm, server: Server, client: Client, watchers: Watchers) -> Sample:
        watchers.open([f"key={_KEY}"])
        before = usage.resident_bytes(pids := usage.family(server.process.pid))
        watchers.open(f"key={key.decode()}" for key in self.data.key_names())
        return {"bytes_per_watch": (usage.resident_bytes(pids) - before) / self.data.size}


class FanOut(Watching):
    """As many watches as the data has keys, all of one key. A write waits for the one before it to arrive."""

    def measure(self, farm: Farm, server: Server, client: Client, watchers: Watchers) -> Sample:
        watchers.open([f"key={_KEY}"] * self.data.size)
        before = usage.cpu_seconds(pids := usage.family(server.process.pid))
        for _ in range(10):
            watchers.insert(client, self.data.size)
        return {"deliveries_per_cpu_s": watchers.inserts / (usage.cpu_seconds(pids) - before)}


class WholeFarm(Watching):
    """Inserts of 100 events come as fast as they can for 2 s. The time ends when the watch has them all."""

    def measure(self, farm: Farm, server: Server, client: Client, watchers: Watchers) -> Sample:
        farm.reset()
        inserts = traffic.operations(traffic.inserts(100), self.data)
        write_requests(requests := farm.lab.folder / "requests", map(V1().request, inserts))
        watchers.open(["prefix="])
        with ThreadPoolExecutor(1) as thread:
            load = thread.submit(Wrk(server.url, requests, 16, 0).run, 2)
            ended = watchers.read_until(load.done)
        events = (report := load.result()).requests * len(inserts[0].keys)
        lag_s = watchers.read_until(lambda: watchers.inserts >= events) - ended
        return {"events_per_s": events / (report.requests / report.per_s + lag_s), "lag_ms": lag_s * 1e3}


@dataclass(frozen=True, kw_only=True)
class Resume(Workload):
    """A watcher of each key resumes on one new worker, at a random time within the server's `retry:`.

    Their positions are spread over a minute's worth of writes. Meanwhile that worker and another server each
    take requests. `redis_bytes_ratio` is all that the instances send, against what they send for one watcher
    with the oldest of the positions.
    """

    sides: tuple[str, ...] = (OURS,)

    def start(self, setting: Setting, side: Side, lab: Lab) -> Run:
        raise_open_files()
        side.found(farm := self.farm(setting, lab))
        other = side.serve(farm, "--workers=1")

        def run() -> Sample:
            positions, owed = self._write_backlog(other)
            rng, keys = random.Random(1), [key.decode() for key in self.data.key_names()]
            starts = {key: rng.randrange(len(positions)) for key in keys}
            _, bytes_for_one, _ = self._resume(side, farm, other, {keys[0]: positions[0]}, {})
            due = {key: {m for at, m in owed[key] if at > start} for key, start in starts.items()}
            resumed = {key: positions[start] for key, start in starts.items()}
            seconds, bytes_for_all, failed = self._resume(side, farm, other, resumed, due)
            return {
                "seconds": seconds,
                "failed_requests": failed,
                "redis_bytes_ratio": bytes_for_all / bytes_for_one,
            }

        return run

    def _write_backlog(self, server: Server) -> tuple[list[str], dict[str, list[tuple[int, str]]]]:
        """Return some positions, and each key's members with the number of positions that lie before each."""
        rng, keys = random.Random(0), [key.decode() for key in self.data.key_names()]
        owed: dict[str, list[tuple[int, str]]] = {key: [] for key in keys}
        with Crowd() as crowd, Client(server.url) as client:
            crowd.add(witness := Member("prefix=", urlsplit(server.url).port))
            crowd.until(crowd.are_ready)
            for count in range(1, round(_WRITES_PER_S * _BACKLOG_S * self.data.size / 10_000) + 1):
                key, member = rng.choice(keys), f"member:{next(_serials):09}"
                owed[key].append((len(witness.positions), member))
                client.insert([(key, count, member)])
                if count % 50 == 0:
                    crowd.until(lambda: len(witness.inserted) >= count)  # noqa: B023
        return witness.positions, owed

    def _resume(
        self, side: Side, farm: Farm, other: Server, positions: dict[str, str], due: dict[str, set[str]]
    ) -> tuple[float, int, int]:
        """Return the seconds until all are ready, the instances' bytes sent, and the requests that failed."""
        rng, done = random.Random(2), threading.Event()
        with contextlib.ExitStack() as stack:
            stack.callback((server := side.serve(farm, "--workers=1")).kill)
            crowd, threads = stack.enter_context(Crowd()), stack.enter_context(ThreadPoolExecutor(2))
            stack.callback(done.set)
            bytes_before, began = farm.statistic("total_net_output_bytes"), time.perf_counter()
            loads = [threads.submit(_failed_requests, each.url, done) for each in (server, other)]
            for key, position in positions.items():
                retry_s = rng.uniform(MIN_RETRY_MS, MAX_RETRY_MS) / 1000
                crowd.add(Member(f"key={key}", urlsplit(server.url).port, [position]), retry_s)
            crowd.until(crowd.are_ready)
            seconds = time.perf_counter() - began
            sent = farm.statistic("total_net_output_bytes") - bytes_before
            done.set()
            for key, member in zip(positions, crowd.members, strict=True):
                if member.resets or not due.get(key, set()).issubset(member.inserted):
                    raise RunError(f"the watcher of {key} was reset, or has missed a change")
            return seconds, sent, sum(load.result() for load in loads)


def _failed_requests(url: str, done: threading.Event) -> int:
    """Send half of the usual rate of writes until `done`, and count those that fail."""
    failed = 0
    with Client(url, retries=0) as client:
        while not done.wait(2 / _WRITES_PER_S):
            serial = next(_serials)
            try:
                client.insert([(_KEY, serial, f"member:{serial:09}")])
            except RoshiError:
                failed += 1
    return failed
