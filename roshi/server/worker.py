"""One worker process: a farm, and the HTTP app in front of it."""

import asyncio
import contextlib
import os
import signal
import socket
from functools import partial
from typing import NamedTuple

import uvloop

from roshi import garbage
from roshi.farm.coordinator import Coordinator
from roshi.farm.settings import FarmSettings
from roshi.pool.settings import PoolSettings
from roshi.server.app import create_app
from roshi.server.connection import Connection
from roshi.server.embedded import serving
from roshi.server.front import Front
from roshi.server.settings import ServerSettings
from roshi.telemetry.reporter import Reporter
from roshi.telemetry.settings import TelemetrySettings
from roshi.telemetry.shared_memory import SharedMemory

_PARENT_CHECK_S = 1.0
STOP_SIGNALS = [signal.SIGTERM, signal.SIGINT]
if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup has it ignored
    STOP_SIGNALS.append(signal.SIGHUP)


class Service(NamedTuple):
    """Everything that `roshi serve` was told."""

    pool: PoolSettings
    farm: FarmSettings
    server: ServerSettings
    telemetry: TelemetrySettings


def work(
    service: Service, memory: SharedMemory, slot: int, listeners: list[socket.socket], parent: int
) -> None:
    """Starts with the stop signals blocked, so that none is lost before we can handle it."""
    for other in listeners[:slot] + listeners[slot + 1 :]:
        other.close()
    signal.set_wakeup_fd(-1)
    uvloop.run(_work(service, memory, slot, listeners[slot], parent))


async def _work(
    service: Service, memory: SharedMemory, slot: int, listener: socket.socket, parent: int
) -> None:
    stop = asyncio.Event()
    for number in STOP_SIGNALS:
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    farm = Coordinator(service.pool, service.farm, keep_looking=True, shared=memory.shared(slot))
    async with Reporter(service.telemetry, memory, slot, farm.pool) as reporter, farm:
        app = create_app(farm, service.server, reporter.render)
        garbage.tune_collector()
        async with serving(
            app, listener, service.server, partial(Connection, Front(farm, service.server, app))
        ):
            while not stop.is_set() and os.getppid() == parent:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), _PARENT_CHECK_S)
