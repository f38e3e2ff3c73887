"""Clients that send the workload to the servers, and record every request in the history."""

import collections
import contextlib
import http.client
import itertools
import json
import math
import threading
import time

from tests.chaos.history import (
    EVERY_MEMBER,
    Count,
    Event,
    Groups,
    History,
    Lookup,
    Page,
    Read,
    Removed,
    Span,
    Write,
)
from tests.chaos.workload import AGING, Change, Home, Inbox, Lookups, requests
from tests.harness.waiting import until

CLIENTS_PER_SERVER = 3
#: The share of the requests that are taken from those mixed in, while there are any.
MIXED_IN_SHARE = 1 / 3
HOME_READS = 3
PARTS, GROUPS_PER_PAGE = "object/actor", 3
REQUEST_TIMEOUT_S = 60
STALL_TIMEOUT_S = 60


class Client:
    """One keep-alive connection. Sending and receiving are apart, so requests can wait in a socket."""

    def __init__(self, traffic, server):
        self._history, self._now, self._server = traffic.history, traffic.now, server
        self._keys, self._home, self._versions = traffic.keys, None, itertools.count(1)
        self._lists = [f"{name}:{next(traffic.client_numbers)}" for name in ("follows", "mutes", "hidden")]
        self._http = http.client.HTTPConnection("127.0.0.1", traffic.ports[server], REQUEST_TIMEOUT_S)

    def close(self):
        self._http.close()

    def perform(self, request):
        if isinstance(request, Home):
            self._read_home(request)
            return
        if isinstance(request, Inbox):
            self._use_inbox(request)
            return
        self.send(request)
        answer = self.receive()
        if answer.get("older") and answer["events"] and request.turn_page:
            self.send(request, answer)
            self.receive()

    def _read_home(self, home):
        """A clear replaces the lists whole, so no earlier write to them counts, even one that failed."""
        version, members = next(self._versions), (home.feed.keys + home.muted, home.muted, home.hidden)
        rows = [
            Event(key, version + 0.5, m) for key, some in zip(self._lists, members, strict=True) for m in some
        ]
        for change in (
            Change("clear", [Event(key, version, EVERY_MEMBER) for key in self._lists]),
            Change("insert", rows),
        ):
            self.perform(change)
            if self._error:
                return
        self._home = home
        for _ in range(HOME_READS):
            self.perform(home.feed)
        self._home = None

    def _use_inbox(self, inbox):
        """A cache holds the unread key after its first read, so that key's groups are read too."""
        self.perform(inbox.delivery)
        if self._error:
            return
        for key in (inbox.key, inbox.unread, inbox.unread):
            self._read_groups(inbox, key)
        matching = [Event(inbox.unread, *row) for row in inbox.rows if row[1].startswith(inbox.read_object)]
        body = {"key": inbox.unread, "parts": PARTS, "where": {"object": inbox.read_object}}
        start, answer = self._now(), self._call("remove", body)
        span = Span(start, self._now())
        self._history.writes.append(Write(span, self._server, True, matching, self._error))
        if not self._error:
            removed = Removed(inbox.unread, answer["removed"], len(matching))
            self._history.reads.append(Read(span, self._server, [removed]))
        for key in (inbox.unread, inbox.key):
            self._read_groups(inbox, key)

    def _read_groups(self, inbox, key):
        body = {"keys": [key], "parts": PARTS, "group_by": "object", "hide": {"actor": inbox.blocks}}
        body |= {"unread_in": inbox.unread, "limit": GROUPS_PER_PAGE}
        start, pages = self._now(), [self._call("groups", body)]
        while pages[-1].get("older"):
            pages.append(self._call("groups", body | {"before": pages[-1]["older"]}))
        rows = [row for page in pages for row in page.get("groups", ())]
        groups = [(row["group"]["object"], row["count"], row["unread"]) for row in rows]
        answers = [] if self._error else [Groups(key, inbox.unread, inbox.blocked_actor, groups)]
        degraded = any(page.get("degraded") for page in pages)
        self._history.reads.append(
            Read(Span(start, self._now()), self._server, answers, degraded, self._error)
        )

    def _call(self, path, body):
        self._post(path, body)
        return self._answer()

    def _post(self, path, body):
        self._error = None
        with self._noting_errors():
            self._http.request("POST", f"/v1/{path}", json.dumps(body).encode())

    def _answer(self):
        """It is empty after an error."""
        if not self._error:
            with self._noting_errors():
                response = self._http.getresponse()
                body = response.read()
                if response.status == 200:
                    return json.loads(body)
                self._error = f"{response.status} {body.decode().strip()}"
        return {}

    def send(self, request, page_before=None):
        # In a burst, there is time for only one request of a series.
        if isinstance(request, Home):
            request = request.feed
        elif isinstance(request, Inbox):
            request = request.delivery
        self._request, self._below = request, None
        if isinstance(request, Change):
            self._keys.update(event.key for event in request.events)
            path, body = request.kind, [event._asdict() for event in request.events]
            if request.kind == "clear":
                # An aging key's scores lie decades ahead on purpose, where a clear must be forced.
                body = [
                    {"key": key, "score": score, "force": key.startswith(AGING)}
                    for key, score, _ in request.events
                ]
        elif isinstance(request, Lookups):
            path, body = "lookup", [{"key": key, "member": member} for key, member in request.pairs]
        else:
            path, body = request.kind, {"keys": request.keys}
            if home := self._home:
                follows, mutes, hidden = self._lists
                body = {"keys_from": follows, "except_from": [mutes], "hide_from": [hidden]}
                body |= {"distinct": home.distinct, "max_per_key": home.max_per_key}
            body |= {"limit": request.limit} if request.limit else {}
            body |= {name: score for name, score in request.scores._asdict().items() if math.isfinite(score)}
            if page_before:
                body["before"], self._below = page_before["older"], Event(**page_before["events"][-1])
        self._start = self._now()
        self._post(path, body)

    def receive(self):
        answer, request = self._answer(), self._request
        span = Span(self._start, self._now())
        if isinstance(request, Change):
            self._history.writes.append(
                Write(span, self._server, request.kind != "insert", request.events, self._error)
            )
        else:
            degraded = answer.get("degraded", False) or "unavailable" in answer
            answers = [] if self._error else self._answers(answer)
            self._history.reads.append(Read(span, self._server, answers, degraded, self._error))
        return answer

    def _answers(self, answer):
        def events(rows):
            return [Event(**row) for row in rows]

        if isinstance(self._request, Lookups):
            found = zip(self._request.pairs, answer["scores"], strict=True)
            return [Lookup(*pair, score) for pair, score in found if score != "unavailable"]
        kind, keys, limit, _, scores = self._request
        if kind == "feed":
            home = self._home
            filters = (home.hidden, home.distinct, home.max_per_key) if home else ()
            return [Page(keys, limit, events(answer["events"]), self._below, scores, *filters)]
        available = (key for key in keys if key not in answer.get("unavailable", ()))
        if kind == "count":
            return [Count(key, answer["counts"][key], limit, scores) for key in available]
        return [Page([key], limit, events(answer["records"][key]), None, scores) for key in available]

    @contextlib.contextmanager
    def _noting_errors(self):
        try:
            yield
        except (OSError, http.client.HTTPException) as error:
            self._error = repr(error)
            self._http.close()


class Traffic:
    """Runs while it is entered. Each client keeps to one server, so a paused one stops only its own."""

    def __init__(self, seed, ports, rest_s):
        self.history, self.ports, self._rest_s = History(), ports, rest_s
        #: Every key that a write was sent to.
        self.keys, self.client_numbers = set(), itertools.count()
        self._origin = time.monotonic()
        self._requests, self._lock = requests(seed), threading.Lock()
        self._mixed_in, self._credit = collections.deque(), 0.0
        self._stopping = threading.Event()
        self._crash = None
        self._threads = [
            threading.Thread(target=self._drive, args=(server,), daemon=True)
            for server in range(len(ports))
            for _ in range(CLIENTS_PER_SERVER)
        ]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        for thread in self._threads:
            thread.join()
        if self._crash:
            raise self._crash

    def now(self):
        return time.monotonic() - self._origin

    def wait_for(self, operations):
        goal = len(self.history) + operations
        until(lambda: self._crash or len(self.history) >= goal, STALL_TIMEOUT_S)

    def wait_for_acknowledgements(self, count):
        """Until so many writes in a row have succeeded."""
        writes, start = self.history.writes, len(self.history.writes)

        def acknowledged():
            return len(writes) >= start + count and not any(write.error for write in writes[-count:])

        until(lambda: self._crash or acknowledged(), STALL_TIMEOUT_S)

    def perform(self, some_requests):
        """One after another, beside the other clients."""
        with contextlib.closing(Client(self, 0)) as client:
            for request in some_requests:
                client.perform(request)

    @contextlib.contextmanager
    def mixing_in(self, some_requests):
        """The clients send these among their own, and have taken the last by the end of the block."""
        self._mixed_in.extend(some_requests)
        yield
        until(lambda: self._crash or not self._mixed_in, STALL_TIMEOUT_S)

    @contextlib.contextmanager
    def burst(self, server, size):
        """Gives a function that sends many requests at once. Their answers are read on leaving.

        Each connection is used once first, since a paused server would be slow to accept it.
        """
        with contextlib.ExitStack() as stack:
            clients = [stack.enter_context(contextlib.closing(Client(self, server))) for _ in range(size)]
            for client in clients:
                client.perform(self._next())
            yield lambda: [client.send(self._next()) for client in clients]
            for client in clients:
                client.receive()

    def _next(self):
        with self._lock:
            self._credit += MIXED_IN_SHARE if self._mixed_in else 0
            if self._credit >= 1:
                self._credit -= 1
                return self._mixed_in.popleft()
            return next(self._requests)

    def _drive(self, server):
        try:
            with contextlib.closing(Client(self, server)) as client:
                while not self._stopping.wait(self._rest_s):
                    client.perform(self._next())
        except Exception as error:
            self._crash = error
