"""This module sends the requests of `Client`, through one of urllib3's pools for each server."""

import os
import socket
import ssl
import time
from collections.abc import Generator
from http import HTTPStatus
from http.client import HTTPException, IncompleteRead

from urllib3 import BaseHTTPResponse, HTTPConnectionPool, HTTPSConnectionPool, Timeout, exceptions

from roshi.client import failures
from roshi.client.messages import MAX_CONNECTIONS, PIECE_BYTES, Attempt, Outcome, Response, pieces
from roshi.client.urls import Server
from roshi.errors import RoshiError


class SyncTransport:
    """The connections of a `Client`."""

    def __init__(self, timeout_s: float, tls: ssl.SSLContext | None) -> None:
        self._timeout_s = timeout_s
        self._tls = tls
        #: The pools, by process id, class of socket and URL. gevent's patch replaces the class of socket.
        #: A child leaves its parent's pools untouched, since a thread may have held their locks at the fork.
        self._pools: dict[tuple[int, type, str], HTTPConnectionPool] = {}

    def close(self) -> None:
        for owner in list(self._pools):
            pid, _, _ = owner
            if pid == os.getpid() and (pool := self._pools.pop(owner, None)):
                pool.close()

    def make(self, attempt: Attempt) -> Outcome:
        if attempt.pause_s:
            time.sleep(attempt.pause_s)
        try:
            return self._send(attempt)
        except exceptions.HTTPError as error:
            if not _lost_its_connection(error):
                return _our_error(attempt.server.url, error)
        # The server may have closed the connection while it was idle, which is no fault.
        try:
            return self._send(attempt)
        except exceptions.HTTPError as error:
            return _our_error(attempt.server.url, error)

    def _send(self, attempt: Attempt) -> Response:
        if attempt.quiet_s is not None:  # a watch does not count against the limit on connections
            return self._exchange(self._new_pool(attempt.server, attempt.quiet_s), attempt)
        # The pid is asked on each call, since a fork in C, as in uWSGI, need not run Python's hooks.
        owner = (os.getpid(), socket.socket, attempt.server.url)
        pool = self._pools.get(owner) or self._pools.setdefault(owner, self._new_pool(attempt.server))
        try:
            return self._exchange(pool, attempt)
        except exceptions.HTTPError:
            raise
        except BaseException:
            # An interruption, as by a signal handler, can leave the pool a connection short for good.
            self._pools.pop(owner, None)
            raise

    def _new_pool(self, server: Server, quiet_s: float = 0) -> HTTPConnectionPool:
        timeout = Timeout(connect=self._timeout_s, read=self._timeout_s + quiet_s)
        if not server.tls:
            return HTTPConnectionPool(server.host, server.port, timeout, MAX_CONNECTIONS, block=True)
        # A context that was made before gevent's patch cannot wrap a socket until it has gevent's subclass.
        if self._tls and type(self._tls) is ssl.SSLContext.__base__:
            self._tls.__class__ = ssl.SSLContext
        return HTTPSConnectionPool(
            server.host, server.port, timeout, MAX_CONNECTIONS, block=True, ssl_context=self._tls
        )

    def _exchange(self, pool: HTTPConnectionPool, attempt: Attempt) -> Response:
        answer = pool.urlopen(
            attempt.method,
            attempt.server.prefix + attempt.target,
            body=pieces(attempt.body) if attempt.body else None,
            headers=attempt.headers(),
            retries=False,
            redirect=False,
            pool_timeout=self._timeout_s,  # type: ignore[arg-type]
            preload_content=False,
        )
        if attempt.streams(answer.status, answer.headers):
            return Response(answer.status, answer.headers, b"", _stream(answer, attempt.server.url))
        if answer.status < HTTPStatus.OK:
            # urllib3 takes an interim answer for the final one, which would then reach the next call.
            answer.close()
            answer.release_conn()
            return Response(answer.status, answer.headers, b"")
        try:
            return Response(answer.status, answer.headers, answer.read())
        finally:
            answer.release_conn()


def _stream(answer: BaseHTTPResponse, url: str) -> Generator[bytes, None, None]:
    with answer:
        try:
            while piece := answer.read1(PIECE_BYTES, decode_content=True):
                yield piece
        except exceptions.HTTPError as error:
            raise _our_error(url, error) from None


def _cause(error: exceptions.HTTPError) -> BaseException:
    """Find the error that urllib3 has wrapped, which it often gives as its own error's last argument."""
    if error.args and isinstance(error.args[-1], BaseException):
        return error.args[-1]
    return error


def _lost_its_connection(error: exceptions.HTTPError) -> bool:
    """Say whether a kept connection had ended, or its pool was closed or interrupted during the call."""
    return isinstance(_cause(error), ConnectionError | exceptions.ClosedPoolError | exceptions.FullPoolError)


def _our_error(url: str, error: exceptions.HTTPError) -> RoshiError:
    cause = _cause(error)
    if isinstance(error, exceptions.EmptyPoolError):
        return failures.no_connection(url)
    if isinstance(cause, HTTPException) and not isinstance(cause, ConnectionError | IncompleteRead):
        return failures.not_http(url)
    return failures.of_transport(url, cause)
