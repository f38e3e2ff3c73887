"""The parent process: it checks the settings, holds the port, and keeps the workers running.

uvicorn's own supervisor spawns fresh interpreters on one shared socket. Forking lets the workers
share their metrics and rate limits, and a socket each spreads long-lived connections evenly.
"""

import asyncio
import contextlib
import logging
import multiprocessing
import os
import resource
import signal
import socket
import time
from collections.abc import Callable
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess

from roshi.errors import ConfigError
from roshi.farm.coordinator import CLOSE_DEADLINE_S, Coordinator
from roshi.pool.topology.record import Topology
from roshi.server.http.sockets import is_loopback, listen, url_of
from roshi.server.processes.pulses import Pulses
from roshi.server.processes.worker import HANDLED_SIGNALS, STOP_SIGNALS, Service, Shared, work
from roshi.server.settings import Limits, ServerSettings
from roshi.support import followed
from roshi.support.text import plural, quoted
from roshi.telemetry import statsd
from roshi.telemetry.shared_memory import Note, SharedMemory

log = logging.getLogger("roshi")

#: A worker that keeps dying is restarted no more often than this.
RESTART_INTERVAL_S = 1.0
_POLL_S = 0.1
_KILL_MARGIN_S = 2.0
MAX_FILES = 2**20
FILES_PER_INSTANCE = 3
#: For listeners, pipes and logs.
SPARE_FILES = 64
#: macOS has no hard limit, and yet may refuse more than this.
_OPEN_MAX = 10_240


def serve(service: Service, on_listening: Callable[[str], None] = lambda url: None) -> None:
    """Run a server. It returns after SIGTERM or SIGINT, once the workers have ended."""
    settings, reloader = service.server, _Reloader()
    listeners = listen(settings.host, settings.port, settings.workers)
    _check_exposure(settings, listeners[0])
    if service.telemetry.statsd:  # a wrong address ends the command with one line, and crashes no worker
        statsd.connect(service.telemetry.statsd).close()
    pulses = Pulses(settings.workers, settings.worker_timeout_s)
    shared = Shared(SharedMemory(settings.workers), Note(), listeners, os.getpid(), pulses)
    if topology := _find_farm(service):
        shared.note_instances(topology)
        zone = service.farm.zone
        if zone and all(instance.zone != zone for instance in topology.instances.values()):
            log.warning("no instance is in the zone %s, so --zone has no effect", quoted(zone))
    _raise_file_limit(settings.limits, len(service.pool.spec.instances))
    stop_signals: list[int] = []
    for number in STOP_SIGNALS:
        signal.signal(number, lambda number, frame: stop_signals.append(number))
    workers = [_start(service, shared, slot) for slot in range(settings.workers)]
    try:
        url = url_of(listeners[0], tls=settings.tls is not None)
        log.info("serving %s with %s", url, plural(len(workers), "worker"))
        on_listening(url)
        restarted_at = [0.0] * len(workers)
        while not stop_signals:
            wait([worker.sentinel for worker in workers if worker.is_alive()], _POLL_S)
            reloader.follow(workers)
            pulses.kill_silent(workers)
            for slot, worker in enumerate(workers):
                if worker.is_alive() or stop_signals:
                    continue
                if time.monotonic() - restarted_at[slot] > RESTART_INTERVAL_S:
                    log.warning("worker %s ended with code %s: starting another", worker.pid, worker.exitcode)
                    workers[slot] = _start(service, shared, slot)
                    restarted_at[slot] = time.monotonic()
    finally:
        for listener in listeners:
            listener.close()
        timeout_s = settings.shutdown_delay_s + settings.shutdown_s + CLOSE_DEADLINE_S + _KILL_MARGIN_S
        _stop(workers, pulses, timeout_s)


class _Reloader:
    """Keeps the supervisor's tokens and certificates up to date, since a new worker inherits them.

    It also passes SIGHUP on to the workers, unless the program has a handler of its own.
    """

    def __init__(self) -> None:
        self._asked = False
        if not callable(signal.getsignal(signal.SIGHUP)):
            signal.signal(signal.SIGHUP, self._ask)

    def _ask(self, *_: object) -> None:
        self._asked = True

    def follow(self, workers: list[BaseProcess]) -> None:
        if self._asked:
            self._asked = False
            log.info("SIGHUP: reloading tokens, secrets and certificates")
            followed.reload_all()
            for worker in workers:
                if worker.pid and worker.is_alive():
                    os.kill(worker.pid, signal.SIGHUP)
        followed.check_all()


def _check_exposure(settings: ServerSettings, listener: socket.socket) -> None:
    """Refuse to serve other machines with no token, unless that was asked for."""
    if settings.tokens.closed or is_loopback(listener):
        return
    if not settings.no_auth:
        raise ConfigError(
            "a server with no token listens only on loopback: give it tokens with --token-file, "
            "or pass --no-auth to let everyone who reaches the port read and write"
        )
    log.warning("listening beyond loopback with no token: anyone who reaches the port can read and write")


def _raise_file_limit(limits: Limits, instances: int) -> None:
    """Let each worker open as many files as the system allows. Every connection takes one, even if idle."""
    needed = limits.max_watches + limits.max_requests + FILES_PER_INSTANCE * instances + SPARE_FILES
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return
    most = MAX_FILES if hard == resource.RLIM_INFINITY else min(hard, MAX_FILES)
    for wanted in (most, needed, _OPEN_MAX):
        if wanted > soft:
            with contextlib.suppress(ValueError, OverflowError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                soft = wanted
    if soft < needed:
        log.warning(
            "a worker may open %d files, but --max-watches and --max-requests need %d: "
            "lower those, or raise the hard limit (ulimit -Hn)",
            soft,
            needed,
        )


def _find_farm(service: Service) -> Topology | None:
    """Return the topology, if the instances hold one. It raises if the settings do not fit it."""

    async def open_farm() -> Topology | None:
        async with Coordinator(service.pool, service.farm, bootstrap=False, keep_looking=True) as farm:
            return farm.pool.known

    logging.disable()  # the workers will say it all
    try:
        return asyncio.run(open_farm())
    finally:
        logging.disable(logging.NOTSET)


def _start(service: Service, shared: Shared, slot: int) -> BaseProcess:
    worker = multiprocessing.get_context("fork").Process(target=work, args=(service, shared, slot))
    signal.pthread_sigmask(signal.SIG_BLOCK, HANDLED_SIGNALS)
    try:
        worker.start()
    finally:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, HANDLED_SIGNALS)
    return worker


def _stop(workers: list[BaseProcess], pulses: Pulses, timeout_s: float) -> None:
    deadline = time.monotonic() + timeout_s
    for worker in workers:
        worker.terminate()
    while time.monotonic() < deadline:
        alive = [worker.sentinel for worker in workers if worker.is_alive()]
        if not alive:
            break
        wait(alive, _POLL_S)
        pulses.kill_silent(workers)  # or its socket would go on taking connections
    for worker in workers:
        if worker.is_alive():
            log.error("worker %s did not end in time: killing it", worker.pid)
            worker.kill()
            worker.join()
