"""HTTP for `Client`, on the standard library's `http.client`.

A select costs about half the CPU on it that it costs on urllib3, whose pool is all that we would gain.
"""

import os
import ssl
import time
from collections import deque
from contextlib import suppress
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from threading import Semaphore

from roshi.client import failures
from roshi.client.endpoints import Endpoint
from roshi.client.messages import MAX_CONNECTIONS, MAX_IDLE_S, PIECE_BYTES, Attempt, Outcome, Response, pieces

#: How a connection shows that the other side has closed it.
_CLOSED = (ConnectionError, ssl.SSLEOFError, ssl.SSLZeroReturnError)


class _Pool:
    """One process's idle connections. A deque needs no lock, which a fork could leave held."""

    def __init__(self) -> None:
        self.pid = os.getpid()
        self.places = Semaphore(MAX_CONNECTIONS)
        self._idle: dict[str, deque[tuple[HTTPConnection, float]]] = {}
        self._closed = False

    def take(self, url: str) -> HTTPConnection | None:
        with suppress(LookupError):
            while True:
                connection, expiry = self._idle[url].pop()
                if time.monotonic() < expiry:
                    return connection
                connection.close()
        return None

    def keep(self, url: str, connection: HTTPConnection) -> None:
        self._idle.setdefault(url, deque()).append((connection, time.monotonic() + MAX_IDLE_S))
        if self._closed:
            self.close()

    def close(self) -> None:
        """Sends nothing, so a child may close its copies of its parent's sockets."""
        self._closed = True
        for url in list(self._idle):
            while connection := self.take(url):
                connection.close()


class SyncTransport:
    def __init__(self, timeout_s: float, tls: ssl.SSLContext | None) -> None:
        self._timeout_s, self._tls = timeout_s, tls
        self._pool = _Pool()

    def close(self) -> None:
        pool, self._pool = self._pool, _Pool()
        pool.close()

    def make(self, attempt: Attempt) -> Outcome:
        if attempt.pause_s:
            time.sleep(attempt.pause_s)
        # Asked on each call, since a fork in C, as in uWSGI, need not run Python's hooks.
        if self._pool.pid != os.getpid():
            self.close()
        pool, endpoint = self._pool, attempt.endpoint
        if not pool.places.acquire(timeout=self._timeout_s):
            return failures.no_connection(endpoint.url)
        try:
            if idle := pool.take(endpoint.url):
                with suppress(*_CLOSED):  # while it was idle, which is no fault of the server's
                    return _exchange(pool, idle, attempt)
            return _exchange(pool, self._connect(endpoint), attempt)
        except (OSError, HTTPException) as error:
            return failures.of_transport(endpoint.url, error)
        finally:
            pool.places.release()

    def _connect(self, endpoint: Endpoint) -> HTTPConnection:
        connection = (
            HTTPSConnection(endpoint.host, endpoint.port, timeout=self._timeout_s, context=self._tls)
            if endpoint.tls
            else HTTPConnection(endpoint.host, endpoint.port, timeout=self._timeout_s)
        )
        try:
            connection.connect()
        except BaseException:
            connection.close()
            raise
        return connection


def _exchange(pool: _Pool, connection: HTTPConnection, attempt: Attempt) -> Response:
    """Only a connection whose answer was read to its end is kept, so no call can get another's."""
    endpoint, body = attempt.endpoint, attempt.body
    try:
        with suppress(*_CLOSED):  # a proxy may refuse a body, with an answer, before all of it is sent
            content = pieces(body) if body and len(body) > PIECE_BYTES else body
            connection.request(attempt.method, endpoint.prefix + attempt.target, content, attempt.headers)
        with connection.getresponse() as answer:
            response = Response(answer.status, answer.headers, answer.read())
    except BaseException:
        connection.close()
        raise
    if connection.sock and response.status == HTTPStatus.OK:
        pool.keep(endpoint.url, connection)
    else:
        connection.close()
    return response
