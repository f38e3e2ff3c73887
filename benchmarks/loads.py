"""Workloads of HTTP requests."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

from benchmarks import answers, ceiling, commands
from benchmarks.data import MAX_SIZE
from benchmarks.errors import RunError
from benchmarks.farm import QUORUM, Farm, set_sizes
from benchmarks.memory import Peaks
from benchmarks.protocols import Original, Protocol
from benchmarks.sides import Command, Side
from benchmarks.traffic import Insert, Operation, Traffic, operations
from benchmarks.workload import Sample, Setting, Workload
from benchmarks.wrk import Report, Wrk, write_requests
from tests.harness.ports import free_port
from tests.harness.programs import Server

WARM_UP_S = 1
#: Both sides may answer 200 to a read that a replica has failed. Only this counter tells.
_PARTIAL_ERRORS = "roshiserver_select_partial_error_count"


@dataclass(frozen=True)
class Load(Workload):
    """With `during`, the load is timed for as long as that command runs."""

    traffic: Traffic
    connections: int
    protocol: Protocol = field(default_factory=Original)
    options: tuple[str, ...] = ()
    during: Callable[[Farm], Command] | None = None

    @cached_property
    def _operations(self) -> list[Operation]:
        return operations(self.traffic, self.data)

    @cached_property
    def _exchanges(self) -> list[answers.Exchange]:
        return answers.exchanges(self._operations, self.protocol, self.data)

    def run(self, setting: Setting, side: Side) -> Sample:
        if not (requests := setting.folder / f"{self.name}.requests").exists():
            write_requests(requests, map(self.protocol.request, self._operations))
        setting.farm.reset(self.data)
        with self._serving(setting, side) as server:
            answers.check(server.http, self.protocol, self._exchanges)
            wrk = Wrk(server.url, requests, self.connections, answers.FIRST_FREE_SERIAL)
            warm_up = wrk.run(WARM_UP_S)
            time.sleep(warm_up.p99_ms / 1e3)  # the server is still at work on what wrk left in flight
            report = self._timed(setting, wrk)
            (peaks := Peaks(server.process.pid)).look()
            if failed := server.metrics()[_PARTIAL_ERRORS]:
                raise RunError(f"replicas failed {failed:.0f} reads")
            self._check_growth(setting.farm, wrk.answered)
        timing = {"requests_per_s": report.per_s, "p50_ms": report.p50_ms, "p99_ms": report.p99_ms}
        return timing | peaks.figures()

    def run_on_redis(self, setting: Setting) -> Sample | None:
        if self.connections == 1:  # a load for latency, about which a pipeline says nothing
            return None
        setting.farm.reset(self.data)
        return ceiling.requests(setting.farm, self._operations, min(setting.seconds, 2))

    @contextlib.contextmanager
    def _serving(self, setting: Setting, side: Side) -> Iterator[Server]:
        port = free_port()
        command = [*side.server(setting.farm, port), *self.options]
        server = Server(
            command, setting.folder / "server.log", f"http://127.0.0.1:{port}", setting.environment
        )
        try:
            yield server.wait_until_serving("/metrics")
        finally:
            server.kill()

    def _timed(self, setting: Setting, wrk: Wrk) -> Report:
        if not self.during:
            return wrk.run(setting.seconds)
        with commands.Running(self.during(setting.farm), setting.folder) as command:
            report = wrk.run(commands.TIMEOUT_S, enough=command.ended)
            command.finish()
        return report

    def _check_growth(self, farm: Farm, answered: int) -> None:
        """A load of inserts must have added all its events, on a quorum, unless keys were full."""
        if not all(isinstance(operation, Insert) for operation in self._operations):
            return
        sizes = set_sizes(farm.clusters.instances)
        added = sum(sizes) - len(farm.clusters) * self.data.events
        owed = QUORUM * answered * len(self._operations[0].keys)
        if added < owed and max(sizes) < MAX_SIZE:
            raise RunError(f"the acknowledged inserts come to {owed:,} copies, and {added:,} were stored")
