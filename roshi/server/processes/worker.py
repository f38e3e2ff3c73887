"""One worker process: a farm, and the HTTP app in front of it."""

import asyncio
import contextlib
import os
import signal
import socket
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import uvloop

from roshi.farm.coordinator import Coordinator
from roshi.farm.settings import FarmSettings
from roshi.metrics import Metrics
from roshi.pool.placement.instances import Instance
from roshi.pool.settings import PoolSettings
from roshi.pool.topology.record import Topology
from roshi.server.access.tokens import Tokens
from roshi.server.api.app import create_app
from roshi.server.api.router import Router
from roshi.server.api.watches import Watches
from roshi.server.http.connection import Connection
from roshi.server.http.embedded import serving
from roshi.server.processes.pulses import Pulses
from roshi.server.settings import ServerSettings
from roshi.support import followed, garbage
from roshi.telemetry.reporter import Reporter
from roshi.telemetry.settings import TelemetrySettings
from roshi.telemetry.shared_memory import Note, SharedMemory

#: A few are enough, since any one of them leads to the rest.
MAX_INSTANCES_NOTED = 64
_PARENT_CHECK_S = 1.0
_FARM_CHECK_S = 0.005
_FILES_CHECK_S = 1.0
STOP_SIGNALS = [signal.SIGTERM, signal.SIGINT]
#: SIGHUP reloads the files that are followed.
HANDLED_SIGNALS = [*STOP_SIGNALS, signal.SIGHUP]


class Service(NamedTuple):
    """Everything that `roshi serve` was told."""

    pool: PoolSettings
    farm: FarmSettings
    server: ServerSettings
    telemetry: TelemetrySettings
    init: bool


class Shared(NamedTuple):
    """What the supervisor makes before it forks, and so what outlives each worker.

    `last_seen` lists the farm's instances. Once it is set, empty ones have lost state, and a new worker must
    not found another farm on them. It also leads a new worker to a farm that has left its first addresses.
    """

    memory: SharedMemory
    last_seen: Note
    listeners: list[socket.socket]
    parent: int
    pulses: Pulses

    def note_instances(self, topology: Topology) -> None:
        self.last_seen.write(list(topology.instances.values())[-MAX_INSTANCES_NOTED:])


def work(service: Service, shared: Shared, slot: int) -> None:
    """Run a worker. It starts with its signals blocked, so that none is lost before it has handlers."""
    for number, listener in enumerate(shared.listeners):
        if number != slot:
            listener.close()
    signal.set_wakeup_fd(-1)
    uvloop.run(_work(service, shared, slot))


async def _work(service: Service, shared: Shared, slot: int) -> None:
    memory, last_seen, listeners, parent, pulses = shared
    pulses.keep_beating(slot)
    stop = asyncio.Event()
    for number in STOP_SIGNALS:
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, followed.reload_all)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, HANDLED_SIGNALS)
    bootstrap = service.init and not last_seen
    settings = replace(service.farm, max_member_bytes=service.server.limits.max_member_bytes)
    farm = Coordinator(
        service.pool, settings, bootstrap=bootstrap, keep_looking=True, shared=memory.shared(slot)
    )
    farm.pool.remember([Instance(**fields) for fields in last_seen.read() or ()])
    noted = None
    async with Reporter(service.telemetry, memory, slot, farm) as reporter, farm:
        app = create_app(farm, service.server, reporter, stop)
        router = Router(farm, service.server, app)
        _keep_following(router.watches, service.server.tokens, farm.metrics)
        garbage.tune_collector()
        async with serving(
            app, listeners[slot], service.server, partial(Connection, router, service.server, stop)
        ):
            while not stop.is_set() and os.getppid() == parent:
                if farm.pool.known is not noted:
                    noted = farm.pool.topology
                    shared.note_instances(noted)
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), _PARENT_CHECK_S if farm.pool.known else _FARM_CHECK_S)
            if stop.is_set():  # an orphan does not wait: the next server needs the port
                await asyncio.sleep(service.server.shutdown_delay_s)


def _keep_following(watches: Watches, tokens: Tokens, metrics: Metrics) -> None:
    """Reload the files that have changed, and end the watches whose tokens are gone. It repeats itself."""
    asyncio.get_running_loop().call_later(_FILES_CHECK_S, _keep_following, watches, tokens, metrics)
    followed.check_all()
    metrics.access_problems = len(tokens.problems())
    watches.sweep()
