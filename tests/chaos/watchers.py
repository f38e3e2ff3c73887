"""Clients that watch as the promise tells them to, and record all that they are sent."""

import contextlib
import http.client
import itertools
import json
import random
import socket
import threading

from tests.chaos.history import Connection, Event, Message, Snapshot, Watch
from tests.chaos.promise import check_screen
from tests.chaos.workload import watched_keys
from tests.harness import ballast
from tests.harness.waiting import until

#: One that is cut off stays for up to so long, and is then away for up to so long.
MAX_STAY_S, MAX_AWAY_S = 2.0, 0.5
#: It then leaves at each message by this chance, so also in the middle of a batch.
CUT_CHANCE = 0.2
CATCH_UP_S = 30
_TIMEOUT_S, _RETRY_S = 60, 0.05
_KEYS_PER_READ, _EVERY_EVENT = 500, 1_000


class Watcher(threading.Thread):
    """A `steady` one keeps its connection. Any other is cut off at any message, and changes servers."""

    def __init__(self, traffic, watch, server, seed):
        super().__init__(daemon=True)
        self._traffic, self._now, self.watch, self._first_server = traffic, traffic.now, watch, server
        self._rng, self._stopping = random.Random(f"{watch.name} {seed}"), threading.Event()
        self._socket, self._id, self._must_read, self.crash = None, None, True, None

    def run(self):
        try:
            for number in itertools.count(self._first_server):
                with contextlib.suppress(OSError, http.client.HTTPException):
                    self._stay(number % len(self._traffic.ports))
                if self._stopping.wait(self._rng.uniform(0, MAX_AWAY_S)):
                    return
        except Exception as error:
            self.crash = error

    def stop(self):
        self._stopping.set()
        while self.is_alive():
            with contextlib.suppress(OSError, AttributeError):
                self._socket.shutdown(socket.SHUT_RDWR)
            self.join(_RETRY_S)

    def read(self, server):
        """All the watched keys' events. It tries until no answer is degraded."""
        while not self._stopping.is_set():
            keys, events = [key for key in list(self._traffic.keys) if self.watch.covers(key)], []
            for at in range(0, len(keys), _KEYS_PER_READ):
                body = {"keys": keys[at : at + _KEYS_PER_READ], "limit": _EVERY_EVENT}
                with self._request(server, "select", body, _TIMEOUT_S) as (_, response):
                    answer = json.load(response)
                if response.status != 200 or answer.get("degraded") or "unavailable" in answer:
                    break
                events += (Event(**row) for rows in answer["records"].values() for row in rows)
            else:
                return Snapshot(events)
            self._stopping.wait(_RETRY_S)
        raise ConnectionAbortedError

    @contextlib.contextmanager
    def _request(self, server, path, body, timeout_s):
        port = self._traffic.ports[server]
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout_s)) as connection:
            connection.request("POST", f"/v1/{path}", json.dumps(body))
            with contextlib.closing(connection.sock.dup()) as same, connection.getresponse() as response:
                yield same, response

    def _stay(self, server):
        watch, start = self.watch, self._now()
        body = {"keys": watch.keys} if watch.keys else {"prefix": watch.prefix}
        stay_s = self._rng.uniform(0, MAX_STAY_S)
        timeout_s = _TIMEOUT_S if watch.steady else MAX_STAY_S
        with self._request(server, "watch", body | {"position": self._id}, timeout_s) as (
            self._socket,
            lines,
        ):
            if lines.status != 200:
                raise ConnectionRefusedError
            watch.connections.append(connection := Connection(server, start, []))
            for fields in _blocks(lines):
                self._take(connection, fields)
                if not watch.steady and self._now() > start + stay_s and self._rng.random() < CUT_CHANCE:
                    return

    def _take(self, connection, fields):
        op, data = fields.get("event"), json.loads(fields.get("data", "{}"))
        event = Event(data["key"], data["score"], data.get("member")) if "key" in data else None
        if op == "heartbeat" or (event and event.key.startswith(ballast.PREFIX)):  # which is in no history
            op = event = None
        connection.log.append(Message(self._now(), op, event, "id" in fields, data.get("reason")))
        self._id, self._must_read = fields.get("id", self._id), self._must_read or op == "reset"
        if op == "ready" and self._must_read:
            connection.log.append(self.read(connection.server))
            self._must_read = False


def _blocks(lines):
    fields = {}
    for line in lines:
        if line == b"\n":
            yield fields
            fields = {}
        else:
            name, _, fields[name] = line.decode().rstrip("\n").partition(": ")


@contextlib.contextmanager
def watching(traffic, seed):
    """Gives a function to call once the farm is at rest. It notes what a read gives, for each watcher."""
    history = traffic.history
    history.watches += [
        Watch("steady, of the farm", steady=True),
        Watch("steady, by key", keys=watched_keys(0), steady=True),
        Watch("steady, of a quiet key", keys=["quiet"], steady=True),
        Watch("roaming, of the farm"),
        Watch("roaming, by prefix", prefix="k1"),
        Watch("roaming, by key", keys=watched_keys(1)),
    ]
    watchers = [Watcher(traffic, watch, n, seed) for n, watch in enumerate(history.watches)]

    def finish():
        for watcher in watchers:
            watcher.watch.at_the_end = watcher.read(0)
        with contextlib.suppress(AssertionError):  # the checker says what is missing
            until(lambda: not any(next(check_screen(history, w), None) for w in history.watches), CATCH_UP_S)

    for watcher in watchers:
        watcher.start()
    try:
        yield finish
    finally:
        for watcher in watchers:
            watcher.watch.ended_at = traffic.now()
            watcher.stop()
    for crash in filter(None, (watcher.crash for watcher in watchers)):
        raise crash
