"""HTTP for `Client`: connections that are kept between calls, and belong to one process."""

import os
import queue
import socket
import ssl
import time
from collections import defaultdict, deque
from http import HTTPStatus

from roshi.client import failures
from roshi.client.connection import Connection, our_errors
from roshi.client.messages import MAX_CONNECTIONS, MAX_IDLE_S, Attempt, Outcome, Response
from roshi.errors import RoshiError


def _owner() -> tuple[int, type]:
    """What connections belong to: a process, and its kind of socket, which gevent may replace."""
    return os.getpid(), socket.socket


def _adopt(tls: ssl.SSLContext) -> None:
    """A context made before gevent's patch cannot wrap a socket until it has gevent's subclass."""
    if type(tls) is ssl.SSLContext.__base__:
        tls.__class__ = ssl.SSLContext


class _Connections:
    """One process's idle connections. Threads share it: a deque's ends need no lock."""

    def __init__(self) -> None:
        self.owner = _owner()
        #: One item for each call that may begin. Unlike a Semaphore, this queue is written in C.
        #: The class is looked up now, since gevent may have replaced it after this module was imported.
        self.places: queue.SimpleQueue[None] = queue.SimpleQueue()
        for _ in range(MAX_CONNECTIONS):
            self.places.put(None)
        self._idle: dict[str, deque[tuple[Connection, float]]] = defaultdict(deque)
        self._closed = False

    def take(self, url: str) -> Connection | None:
        while True:
            try:
                connection, expiry = self._idle[url].pop()
            except IndexError:
                return None
            if time.monotonic() < expiry:
                return connection
            connection.close()

    def keep(self, url: str, connection: Connection) -> None:
        self._idle[url].append((connection, time.monotonic() + MAX_IDLE_S))
        if self._closed:
            self.close()

    def close(self) -> None:
        self._closed = True
        for url in list(self._idle):
            while connection := self.take(url):
                connection.close()


class SyncTransport:
    def __init__(self, timeout_s: float, tls: ssl.SSLContext | None) -> None:
        self._timeout_s, self._tls = timeout_s, tls
        self._pool = _Connections()

    def close(self) -> None:
        pool, self._pool = self._pool, _Connections()
        pool.close()

    def make(self, attempt: Attempt) -> Outcome:
        if attempt.pause_s:
            time.sleep(attempt.pause_s)
        # Asked on each call, since a fork in C, as in uWSGI, need not run Python's hooks.
        if self._pool.owner != _owner():
            self.close()
        pool, endpoint = self._pool, attempt.endpoint
        place: list[None] = []
        try:
            # Taken and noted in one step of C, or a signal handler that raises could lose it in between.
            place.extend(map(pool.places.get, [True], [self._timeout_s]))
            with our_errors(endpoint.url):
                if (idle := pool.take(endpoint.url)) and (response := _reuse(pool, idle, attempt)):
                    return response
                if self._tls:
                    _adopt(self._tls)
                return _exchange(pool, Connection(endpoint, self._timeout_s, self._tls), attempt)
        except queue.Empty:
            return failures.no_connection(endpoint.url)
        except RoshiError as error:
            return error
        finally:
            if place:
                pool.places.put(None)


def _reuse(pool: _Connections, idle: Connection, attempt: Attempt) -> Response | None:
    """None if the server had given the connection up, which is no fault of its."""
    try:
        response = _exchange(pool, idle, attempt)
    except TimeoutError:
        raise
    except OSError:
        return None
    return None if response.status == HTTPStatus.REQUEST_TIMEOUT else response


def _exchange(pool: _Connections, connection: Connection, attempt: Attempt) -> Response:
    """After a refusal, part of the body may be unsent or unread, so that connection ends too."""
    try:
        response = connection.exchange(attempt)
    except BaseException:
        connection.close()
        raise
    if response.status != HTTPStatus.OK:
        connection.close()
    elif not response.stream:
        pool.keep(attempt.endpoint.url, connection)
    return response
