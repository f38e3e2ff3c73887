"""Loads on members with parts: a page of groups, a badge, and a home feed that hides some actors."""

import time
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

from benchmarks.requests import answers
from benchmarks.requests.protocols import V1, Protocol, Request, compact
from benchmarks.requests.traffic import PAGE, Read
from benchmarks.requests.wrk import Wrk, write_requests
from benchmarks.rig.data import Dataset, Event
from benchmarks.rig.errors import RunError
from benchmarks.rig.farm import Farm
from benchmarks.rig.sides import Side
from benchmarks.workloads.feeds import READERS, HomeFeeds, followed_by
from benchmarks.workloads.loads import Load, timed
from benchmarks.workloads.workload import Run, Sample, Setting, Workload
from roshi import Client
from tests.harness.lab import Lab
from tests.harness.programs import Server

PARTS, GROUP_BY = "verb/object/actor", ["verb", "object"]
GROUPS = 20
#: So many of an inbox's newest events are unread.
UNREAD = 50
#: Each reader has blocked so many of the actors.
ACTORS, BLOCKS = 1_000, 50
_VERBS = (b"like", b"like", b"like", b"repost", b"reply")
_EVENTS_PER_OBJECT = 15
_TIMEOUT_S = 120


@dataclass(frozen=True)
class Inboxes(Dataset):
    """Keys whose members are a verb, an object and an actor. A group has five events on average."""

    def member(self, key: bytes, serial: int) -> bytes:
        number = int(key.partition(b":")[2])
        post = number * self.events_per_key + serial // _EVENTS_PER_OBJECT
        return b"%b/p%d/u%d" % (_VERBS[serial % len(_VERBS)], post, (number + 7 * serial) % ACTORS)


def _group_sizes(timeline: list[Event]) -> list[int]:
    return list(Counter(member.rpartition(b"/")[0] for _, _, member in timeline).values())


@dataclass(frozen=True, kw_only=True)
class _InboxLoad(Load):
    """The same read of each key in turn, with no writes. With `plain`, it is the read to compare with."""

    plain: bool = False
    traffic: None = None
    protocol: Protocol = field(default_factory=V1)

    def prepared(self, client: Client, key: str) -> tuple[str, dict[str, Any]]:
        """Store what the read of a key needs, and return the read's endpoint and fields."""
        raise NotImplementedError

    def is_right(self, answer: Any, key: bytes) -> bool:
        raise NotImplementedError

    def warmed_up(self, farm: Farm, server: Server) -> Wrk:
        requests = []
        with Client(server.url) as client:
            for key in self.data.key_names():
                name, fields = self.prepared(client, key.decode())
                if not self.is_right(answer := server.http.post(f"/v1/{name}", json=fields).json(), key):
                    raise RunError(f"wrong answer to {name} {fields}: {answer!s:.300}")
                requests.append(Request("POST", f"/v1/{name}", compact(fields)))
        write_requests(path := farm.lab.folder / "requests", requests)
        return self.warm(farm, server, Wrk(server.url, path, self.connections, answers.FIRST_FREE_SERIAL))

    def round(self, farm: Farm, server: Server, wrk: Wrk, seconds: float) -> Sample:
        return timed(farm, server, lambda: wrk.run(seconds), self.connections)


@dataclass(frozen=True, kw_only=True)
class GroupPages(_InboxLoad):
    """The first page of an inbox's groups, with their unread counts; or else a select of the whole inbox."""

    connections: int = 16

    def prepared(self, client: Client, key: str) -> tuple[str, dict[str, Any]]:
        if self.plain:
            return "select", {"keys": [key], "limit": self.data.events_per_key}
        newest = self.data.timeline(key.encode())[:UNREAD]
        client.insert((f"unread:{key}", score, member) for _, score, member in newest)
        fields = {"keys": [key], "parts": PARTS, "group_by": GROUP_BY, "unread_in": f"unread:{key}"}
        return "groups", fields | {"limit": GROUPS}

    def is_right(self, answer: Any, key: bytes) -> bool:
        if self.plain:
            return len(answer["records"][key.decode()]) == self.data.events_per_key
        counts = [group["count"] for group in answer["groups"] if group["unread"]]
        return counts == _group_sizes(self.data.timeline(key))[:GROUPS]


@dataclass(frozen=True, kw_only=True)
class Badges(_InboxLoad):
    """The number of unread groups once all of an inbox is read; or else a count of a key that is empty."""

    connections: int = 64

    def prepared(self, client: Client, key: str) -> tuple[str, dict[str, Any]]:
        if self.plain:
            return "count", {"keys": [f"empty:{key}"]}
        client.insert((f"unread:{key}", *event[1:]) for event in self.data.timeline(key.encode()))
        client.remove(f"unread:{key}")
        fields = {"keys": [f"unread:{key}"], "parts": PARTS, "group_by": GROUP_BY}
        return "count", fields | {"hide": {"actor": [f"blocks:{key}"]}}

    def is_right(self, answer: Any, key: bytes) -> bool:
        return list(answer["counts"].values()) == [0]


@dataclass(frozen=True, kw_only=True)
class HidingHomeFeeds(HomeFeeds):
    """Home feeds that leave out the actors whom their reader has blocked, unless they are `plain`."""

    plain: bool = False

    def warmed_up(self, farm: Farm, server: Server) -> Wrk:
        with Client(server.url) as client:
            client.insert((f"blocks:{n}", 1, actor) for n in range(READERS) for actor in _blocked_by(n))
        return super().warmed_up(farm, server)

    def request(self, number: int, feed: Read) -> Request:
        request = super().request(number, feed)
        if self.plain:
            return request
        hide = compact({"parts": PARTS, "hide": {"actor": [f"blocks:{number % READERS}"]}})
        return request._replace(body=f"{hide[:-1]},{request.body[1:]}")

    def first_page(self) -> list[Event]:
        blocked = set() if self.plain else set(_blocked_by(0))

        def shown(key: bytes) -> list[Event]:
            return [event for event in self.data.timeline(key) if event[2].split(b"/")[2] not in blocked]

        return answers.answer(Read(followed_by(self.data, 0), PAGE, merged=True), shown)


def _blocked_by(reader: int) -> list[bytes]:
    return [b"u%d" % ((reader + n * ACTORS // BLOCKS) % ACTORS) for n in range(BLOCKS)]


@dataclass(frozen=True, kw_only=True)
class LargeInbox(Workload):
    """A page of groups from one inbox, with no cache. It has the data's length over `shorter`."""

    shorter: int = 1
    figure: str = "events_per_s"

    def start(self, setting: Setting, side: Side, lab: Lab) -> Run:
        data = replace(self.data, events_per_key=self.data.events_per_key // self.shorter)
        server = side.serve(replace(self, data=data).filled(setting, side, lab), cache_bytes=0)
        client = lab.enter_context(Client(server.url, retries=0, timeout_s=_TIMEOUT_S))
        key = data.key_names()[0]
        expected = _group_sizes(data.timeline(key))[:GROUPS]

        def run() -> Sample:
            calls, started = 0, time.perf_counter()
            while not calls or time.perf_counter() - started < setting.seconds:
                page = client.groups(key, parts=PARTS, group_by=GROUP_BY, limit=GROUPS)
                if [group.count for group in page.groups] != expected:
                    raise RunError(f"wrong groups: {page!s:.300}")
                calls += 1
            call_s = (time.perf_counter() - started) / calls
            return {"events_per_s": data.events_per_key / call_s, "call_ms": call_s * 1e3}

        return run
