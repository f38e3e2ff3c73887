"""Clients that send the workload to the servers, and record every request in the history."""

import contextlib
import http.client
import json
import threading
import time

from tests.chaos.history import Event, History, Page, Read, Span, Write
from tests.chaos.workload import Change, requests
from tests.harness.waiting import until

CLIENTS_PER_SERVER = 3
#: A client rests between requests, or the clients would starve the commands of CPU on a small machine.
REST_S = 0.008
REQUEST_TIMEOUT_S = 60
STALL_TIMEOUT_S = 60


class Client:
    """One keep-alive connection. Sending and receiving are apart, so requests can wait in a socket."""

    def __init__(self, traffic, server):
        self._history, self._now, self._server = traffic.history, traffic.now, server
        self._http = http.client.HTTPConnection("127.0.0.1", traffic.ports[server], REQUEST_TIMEOUT_S)

    def close(self):
        self._http.close()

    def perform(self, request):
        self.send(request)
        answer = self.receive()
        if answer.get("older") and request.turn_page:
            self.send(request, answer)
            self.receive()

    def send(self, request, page_before=None):
        self._request, self._below, self._error = request, None, None
        if isinstance(request, Change):
            path = "/v1/delete" if request.deleted else "/v1/insert"
            body = [event._asdict() for event in request.events]
        else:
            path = "/v1/feed" if request.feed else "/v1/select"
            body = {"keys": request.keys, "limit": request.limit}
            if page_before:
                body["before"], self._below = page_before["older"], Event(**page_before["events"][-1])
        self._start = self._now()
        with self._noting_errors():
            self._http.request("POST", path, json.dumps(body).encode())

    def receive(self):
        answer, request = {}, self._request
        if not self._error:
            with self._noting_errors():
                response = self._http.getresponse()
                body = response.read()
                if response.status == 200:
                    answer = json.loads(body)
                else:
                    self._error = f"{response.status} {body.decode().strip()}"
        span = Span(self._start, self._now())
        if isinstance(request, Change):
            self._history.writes.append(Write(span, self._server, *request, self._error))
        else:
            degraded = answer.get("degraded", False) or "unavailable" in answer
            pages = [] if self._error else self._pages(answer)
            self._history.reads.append(Read(span, self._server, pages, degraded, self._error))
        return answer

    def _pages(self, answer):
        def events(rows):
            return [Event(**row) for row in rows]

        keys, limit = self._request.keys, self._request.limit
        if self._request.feed:
            return [Page(keys, limit, events(answer["events"]), self._below)]
        available = (key for key in keys if key not in answer.get("unavailable", ()))
        return [Page([key], limit, events(answer["records"][key])) for key in available]

    @contextlib.contextmanager
    def _noting_errors(self):
        try:
            yield
        except (OSError, http.client.HTTPException) as error:
            self._error = repr(error)
            self._http.close()


class Traffic:
    """Runs while it is entered. Each client keeps to one server, so a paused one stops only its own."""

    def __init__(self, seed, ports):
        self.history, self.ports = History(), ports
        self._origin = time.monotonic()
        self._requests, self._lock = requests(seed), threading.Lock()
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
            return next(self._requests)

    def _drive(self, server):
        try:
            with contextlib.closing(Client(self, server)) as client:
                while not self._stopping.wait(REST_S):
                    client.perform(self._next())
        except Exception as error:
            self._crash = error
