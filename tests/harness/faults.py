"""The ways in which a replica fails.

An outage is a context manager that heals it on leaving. A loss of state is a call, and nothing undoes it.
"""

import contextlib
import shutil
import socket
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import redis

from tests.harness.waiting import until

SLOW_REPLY_S = 0.2
TRICKLE_BYTES_PER_S = 10_000
#: Both end by themselves within a minute or so, should nothing heal them.
_PADDING_KEYS, _LOAD_DELAY_US = 4_000, 5_000
_BUSY_SCRIPT = "for i = 1, 1e10 do end"


@contextlib.contextmanager
def _connection(instance):
    """Logged in beforehand, and good for a command whose reply comes much later."""
    connection = redis.Connection(
        host="127.0.0.1", port=instance.port, password=instance.password, protocol=2, socket_timeout=30
    )
    connection.connect()
    try:
        yield connection
    finally:
        connection.disconnect()


def _ask(connection, *command):
    connection.send_command(*command)
    return connection.read_response()


@contextlib.contextmanager
def _configured(connection, name, value):
    _, before = _ask(connection, "CONFIG", "GET", name)
    _ask(connection, "CONFIG", "SET", name, value)
    yield
    _ask(connection, "CONFIG", "SET", name, before)


@contextlib.contextmanager
def killed(instance, proxy):
    instance.kill()
    yield
    instance.restart()


@contextlib.contextmanager
def frozen(instance, proxy):
    instance.freeze()
    yield
    instance.thaw()


@contextlib.contextmanager
def slow(instance, proxy, delay_s=SLOW_REPLY_S):
    proxy.delay_s = delay_s
    yield
    proxy.delay_s = 0


@contextlib.contextmanager
def trickling(what, instance, proxy, bytes_per_s=TRICKLE_BYTES_PER_S):
    """Slow, but never silent. `what` is "reply" or "command"."""
    setattr(proxy, f"{what}_rate", bytes_per_s)
    yield
    setattr(proxy, f"{what}_rate", 0)


@contextlib.contextmanager
def cut(instance, proxy):
    proxy.cutting = True
    yield
    proxy.cutting = False


@contextlib.contextmanager
def loading(instance, proxy):
    """Reloads its data slowly. Padding in another database makes that last until it is healed."""
    with _connection(instance) as control, _connection(instance) as reloader:
        _ask(reloader, "SELECT", 1)
        _ask(reloader, "DEBUG", "POPULATE", _PADDING_KEYS, "padding", 256)
        _ask(control, "CONFIG", "SET", "loading-process-events-interval-bytes", 1024, "rdbcompression", "no")
        with _configured(control, "key-load-delay", _LOAD_DELAY_US):
            reloader.send_command("DEBUG", "RELOAD")
            until(lambda: b"\nloading:1" in _ask(control, "INFO", "persistence"))
            yield
        reloader.read_response()
        _ask(reloader, "FLUSHDB")


@contextlib.contextmanager
def readonly(instance, proxy):
    """Its master is a port that we hold and never listen on, so nothing replaces its data."""
    with socket.socket() as nobody:
        nobody.bind(("127.0.0.1", 0))
        instance.client.execute_command("REPLICAOF", *nobody.getsockname())
        yield
        instance.client.execute_command("REPLICAOF", "NO", "ONE")


@contextlib.contextmanager
def maxmemory(instance, proxy):
    with _connection(instance) as control, _configured(control, "maxmemory", 1):
        yield


def _is_busy(connection):
    try:
        _ask(connection, "DBSIZE")
    except redis.ResponseError as error:
        return "BUSY" in str(error)
    return False


@contextlib.contextmanager
def busy(instance, proxy):
    with (
        _connection(instance) as control,
        _connection(instance) as runner,
        _configured(control, "busy-reply-threshold", 50),
    ):
        runner.send_command("EVAL", _BUSY_SCRIPT, 0)
        until(lambda: _is_busy(control))
        yield
        _ask(control, "SCRIPT", "KILL")
        with contextlib.suppress(redis.ResponseError):  # the script's reply says that it was killed
            runner.read_response()


@contextlib.contextmanager
def password(instance, proxy):
    """A new password leaves open connections logged in, so they are closed too."""
    with _connection(instance) as control, _configured(control, "requirepass", "another-password"):
        _ask(control, "CLIENT", "KILL", "TYPE", "normal", "SKIPME", "yes")
        instance.client.connection_pool.disconnect()
        yield


def snapshot(instance):
    """Copies its files. Returns a function that crashes it, and restarts it from that copy."""
    copy = instance.folder.with_suffix(".snapshot")
    instance.client.save()
    instance.freeze()
    try:
        shutil.copytree(instance.folder, copy)
    finally:
        instance.thaw()

    def roll_back():
        instance.kill()
        shutil.rmtree(instance.folder)
        copy.rename(instance.folder)
        instance.restart()

    return roll_back


class Kind(NamedTuple):
    """`shows` tells from a server's status of the instance that the fault has really reached it.

    One that `needs_load` shows only while more bytes are sent than it passes.
    """

    inject: Callable
    shows: Callable[[dict], bool]
    needs_proxy: bool = False
    needs_load: bool = False


def _says(*words):
    return lambda status: any(word in (status["problem"] or "") for word in words)


KINDS = {
    "killed": Kind(killed, _says("refused", "connection lost", "reset")),
    "frozen": Kind(frozen, _says("timed out")),
    "slow": Kind(slow, lambda status: (status["latency_ms"] or 0) >= 1000 * SLOW_REPLY_S, needs_proxy=True),
    "thin replies": Kind(partial(trickling, "reply"), _says("behind", "queue"), True, True),
    "thin commands": Kind(partial(trickling, "command"), _says("timed out", "queue"), True, True),
    "cut": Kind(cut, _says("connection lost"), needs_proxy=True),
    "loading": Kind(loading, _says("LOADING")),
    "readonly": Kind(readonly, _says("READONLY", "readonly")),
    "maxmemory": Kind(maxmemory, _says("OOM")),
    "busy": Kind(busy, _says("BUSY")),
    "password": Kind(password, _says("wrong password")),
}
