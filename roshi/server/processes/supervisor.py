"""The parent process: it checks the settings, holds the port, and keeps the workers running.

uvicorn's own supervisor spawns fresh interpreters on one shared socket. Forking lets the workers
share their metrics and rate limits, and a socket each spreads long-lived connections evenly.
"""

import asyncio
import logging
import multiprocessing
import os
import signal
import time
from collections.abc import Callable
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess

from roshi.errors import ConfigError
from roshi.farm.coordinator import CLOSE_DEADLINE_S, Coordinator
from roshi.pool.topology.record import Topology
from roshi.server.http.sockets import is_loopback, listen, url_of
from roshi.server.processes import open_files
from roshi.server.processes.pulses import Pulses
from roshi.server.processes.reloading import Reloader
from roshi.server.processes.worker import HANDLED_SIGNALS, STOP_SIGNALS, Service, Shared, work
from roshi.support.text import plural, quoted
from roshi.telemetry import statsd
from roshi.telemetry.shared_memory import Note, SharedMemory

log = logging.getLogger("roshi")

#: A worker that keeps dying is restarted no more often than this.
RESTART_INTERVAL_S = 1.0
_POLL_S = 0.1
_KILL_MARGIN_S = 2.0


def serve(service: Service, on_listening: Callable[[str], None] = lambda url: None) -> None:
    """Returns after SIGTERM or SIGINT, when the workers have ended."""
    settings, reloader = service.server, Reloader()
    listeners = listen(settings.host, settings.port, settings.workers)
    if not settings.tokens.closed and not is_loopback(listeners[0]):
        if not settings.no_auth:
            raise ConfigError(
                "a server with no token listens only on loopback: give it tokens with --token-file, "
                "or pass --no-auth to let everyone who reaches the port read and write"
            )
        log.warning("listening beyond loopback with no token: anyone who reaches the port can read and write")
    if service.telemetry.statsd:  # a wrong address ends the command with one line, and crashes no worker
        statsd.connect(service.telemetry.statsd).close()
    pulses = Pulses(settings.workers, settings.worker_timeout_s)
    shared = Shared(SharedMemory(settings.workers), Note(), listeners, os.getpid(), pulses)
    if topology := _find_farm(service):
        shared.note_instances(topology)
        if (zone := service.farm.zone) and all(i.zone != zone for i in topology.instances.values()):
            log.warning("no instance is in the zone %s, so --zone has no effect", quoted(zone))
    open_files.raise_limit(settings.limits, len(service.pool.spec.instances))
    stopping: list[int] = []
    for number in STOP_SIGNALS:
        signal.signal(number, lambda number, frame: stopping.append(number))
    workers = [_start(service, shared, slot) for slot in range(settings.workers)]
    try:
        url = url_of(listeners[0], tls=settings.tls is not None)
        log.info("serving %s with %s", url, plural(len(workers), "worker"))
        on_listening(url)
        started = [0.0] * len(workers)
        while not stopping:
            wait([worker.sentinel for worker in workers if worker.is_alive()], _POLL_S)
            reloader.follow(workers)
            pulses.kill_silent(workers)
            for slot, worker in enumerate(workers):
                if (
                    not (worker.is_alive() or stopping)
                    and time.monotonic() - started[slot] > RESTART_INTERVAL_S
                ):
                    log.warning("worker %s ended with code %s: starting another", worker.pid, worker.exitcode)
                    workers[slot], started[slot] = _start(service, shared, slot), time.monotonic()
    finally:
        for listener in listeners:
            listener.close()
        timeout_s = settings.shutdown_delay_s + settings.shutdown_s + CLOSE_DEADLINE_S + _KILL_MARGIN_S
        _stop(workers, pulses, timeout_s)


def _find_farm(service: Service) -> Topology | None:
    """The topology, if the instances hold one. Raises if the settings do not fit it."""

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
    while (alive := [w.sentinel for w in workers if w.is_alive()]) and time.monotonic() < deadline:
        wait(alive, _POLL_S)
        pulses.kill_silent(workers)  # a silent one's socket takes its share of new connections
    for worker in workers:
        if worker.is_alive():
            log.error("worker %s did not end in time: killing it", worker.pid)
            worker.kill()
            worker.join()
