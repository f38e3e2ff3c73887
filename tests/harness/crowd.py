"""Thousands of watchers on bare sockets, in one thread, so that they take little of the cores."""

import contextlib
import heapq
import json
import resource
import selectors
import socket
import time
from dataclasses import dataclass, field

_TIMEOUT_S = 60
_CONNECTS_PER_TURN = 100


def raise_open_files():
    """For this process, and for the servers that it starts afterwards."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


@dataclass(eq=False)
class Member:
    """A watcher as `EventSource` is one: when its stream ends, it goes to its `port` after the `retry:`.

    `query` chooses its keys. `inserted` has the members that it was sent, and `positions` each id.
    """

    query: str
    port: int
    positions: list[str] = field(default_factory=list)
    inserted: list[str] = field(default_factory=list)
    resets: int = 0
    connections: int = 0
    is_ready: bool = False
    retry_s: float = 0
    unread: bytes = b""


class Crowd(contextlib.ExitStack):
    """Its members read only during `until`."""

    def __init__(self):
        super().__init__()
        self.members, self.ready = [], 0
        self._selector = self.enter_context(selectors.DefaultSelector())
        self._due = []
        self.callback(self._close)

    def add(self, member, after_s=0.0):
        self.members.append(member)
        self._come(member, after_s)

    def are_ready(self):
        return self.ready == len(self.members)

    def until(self, condition):
        deadline = time.monotonic() + _TIMEOUT_S
        while not condition():
            assert time.monotonic() < deadline, f"{self.ready} of {len(self.members)} watchers are ready"
            for _ in range(_CONNECTS_PER_TURN):
                if self._due and self._due[0][0] <= time.monotonic():
                    self._connect(heapq.heappop(self._due)[2])
            for key, _ in self._selector.select(0.005):
                self._read(key.fileobj, key.data)

    def _come(self, member, after_s):
        heapq.heappush(self._due, (time.monotonic() + after_s, id(member), member))

    def _connect(self, member):
        try:
            connection = socket.create_connection(("127.0.0.1", member.port), _TIMEOUT_S)
        except ConnectionRefusedError:
            self._come(member, member.retry_s)
            return
        resume = f"Last-Event-ID: {member.positions[-1]}\r\n" if member.positions else ""
        connection.sendall(f"GET /v1/watch?{member.query} HTTP/1.0\r\n{resume}\r\n".encode())
        member.connections, member.unread = member.connections + 1, b""
        self._selector.register(connection, selectors.EVENT_READ, member)

    def _read(self, connection, member):
        piece = connection.recv(2**18)
        if not piece:
            self._selector.unregister(connection)
            connection.close()
            self._set_ready(member, False)
            self._come(member, member.retry_s)
            return
        member.unread += piece
        if member.unread.startswith(b"HTTP/"):
            assert member.unread.split()[1] == b"200", member.unread
            member.unread = member.unread.partition(b"\r\n\r\n")[2]
        *blocks, member.unread = member.unread.split(b"\n\n")
        for block in blocks:
            self._take(
                member, dict(line.split(": ", 1) for line in block.decode().split("\n") if ": " in line)
            )

    def _take(self, member, fields):
        if "retry" in fields:
            member.retry_s = int(fields["retry"]) / 1000
        if "id" in fields:
            member.positions.append(fields["id"])
        op = fields.get("event")
        if op == "insert":
            member.inserted.append(json.loads(fields["data"])["member"])
        elif op == "reset":
            member.resets += 1
        elif op in ("ready", "degraded"):
            self._set_ready(member, op == "ready")

    def _set_ready(self, member, is_ready):
        self.ready += is_ready - member.is_ready
        member.is_ready = is_ready

    def _close(self):
        for key in list(self._selector.get_map().values()):
            key.fileobj.close()
