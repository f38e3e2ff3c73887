"""Workloads of HTTP requests."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

from benchmarks.requests import answers
from benchmarks.requests.protocols import Original, Protocol
from benchmarks.requests.traffic import Insert, Operation, Traffic, Write, operations
from benchmarks.requests.wrk import Report, Wrk, write_requests
from benchmarks.rig import commands
from benchmarks.rig.data import MAX_SIZE
from benchmarks.rig.errors import RunError
from benchmarks.rig.farm import QUORUM, SHAPE, Farm, set_sizes
from benchmarks.rig.sides import REDIS, Command, Side
from benchmarks.rig.usage import Meter, Peaks, family
from benchmarks.workloads import ceiling
from benchmarks.workloads.workload import Contender, Run, Sample, Setting, Workload, new_lab
from tests.harness.lab import Lab
from tests.harness.programs import Server

CEILING_ROUNDS = 3
#: Every side may answer 200 to a read that a replica has failed. Only this counter tells.
_PARTIAL_ERRORS = "roshiserver_select_partial_error_count"


def meter(farm: Farm, server: Server) -> Meter:
    return Meter(roshi=family(server.process.pid), redis=farm.pids)


def timed(farm: Farm, server: Server, send: Callable[[], Report], abandoned: int) -> Sample:
    """`abandoned` requests are in flight when wrk stops. They cost CPU time as the answered ones do."""
    commands_before, cpu = farm.statistic("total_commands_processed"), meter(farm, server)
    report = send()
    cpu.settle()
    served = report.requests + abandoned
    sample = {"requests_per_s": report.per_s, "p50_ms": report.p50_ms, "p99_ms": report.p99_ms}
    sample |= cpu.microseconds(served)
    sample["redis_commands"] = (farm.statistic("total_commands_processed") - commands_before) / served
    all_are_up = len(farm.clusters) == len(SHAPE)
    if all_are_up and (failed := server.metrics()[_PARTIAL_ERRORS]):
        raise RunError(f"replicas failed {failed:.0f} reads")
    (peaks := Peaks(server.process.pid)).look()
    return sample | peaks.figures() | {"requests": report.requests}


@dataclass(frozen=True)
class Load(Workload):
    """A side keeps its server for all rounds. If the load writes, each round starts from the same data."""

    traffic: Traffic
    connections: int
    protocol: Protocol = field(default_factory=Original)
    options: tuple[str, ...] = ()
    #: The shortest warm-up and round, for requests so slow that a usual one may end before any answer.
    min_seconds: float = 0
    warm_up_s: float = 0.3
    cache_bytes: int | None = None
    journal: bool = True

    @cached_property
    def operations(self) -> list[Operation]:
        return operations(self.traffic, self.data)

    @cached_property
    def _exchanges(self) -> list[answers.Exchange]:
        return answers.exchanges(self.operations, self.protocol, self.data)

    @cached_property
    def _kinds(self) -> set[type]:
        return set(map(type, self.operations))

    def contenders(self, setting: Setting) -> dict[str, Contender]:
        found = super().contenders(setting)
        # A load on one connection is for latency, about which a pipeline says nothing.
        if setting.ceiling and self.has_original and self.connections > 1:
            found[REDIS] = Contender(partial(self._start_on_redis, setting), CEILING_ROUNDS)
        return found

    def start(self, setting: Setting, side: Side, lab: Lab) -> Run:
        farm, server = self.served(setting, side, lab)
        return partial(self.round, farm, server, self.warmed_up(farm, server), setting.seconds)

    def served(self, setting: Setting, side: Side, lab: Lab) -> tuple[Farm, Server]:
        farm = self.farm(setting, lab)
        if not self.journal:
            side.found(farm)
            commands.complete(
                side.roshi("journal", "set", f"--redis={farm.clusters}", "--off", "--yes"), lab.folder
            )
        server = side.serve(farm, *self.options, cache_bytes=self.cache_bytes)
        farm.fill(self.data)
        return farm, server

    def warmed_up(self, farm: Farm, server: Server) -> Wrk:
        answers.check(server.http, self.protocol, self._exchanges)
        write_requests(requests := farm.lab.folder / "requests", map(self.protocol.request, self.operations))
        return self.warm(farm, server, Wrk(server.url, requests, self.connections, answers.FIRST_FREE_SERIAL))

    def warm(self, farm: Farm, server: Server, wrk: Wrk) -> Wrk:
        wrk.run(max(self.warm_up_s, self.min_seconds))
        meter(farm, server).settle()
        return wrk

    def round(self, farm: Farm, server: Server, wrk: Wrk, seconds: float) -> Sample:
        self._reset(farm)
        sample = timed(farm, server, partial(wrk.run, max(seconds, self.min_seconds)), self.connections)
        self._check_growth(farm, int(sample["requests"]))
        return sample

    def _start_on_redis(self, setting: Setting, lab: Lab) -> Run:
        (farm := self.farm(setting, lab)).fill(self.data)

        def run() -> Sample:
            self._reset(farm)
            return ceiling.requests(farm, self.operations, setting.seconds)

        return run

    def _reset(self, farm: Farm) -> None:
        if any(issubclass(kind, Write) for kind in self._kinds):
            farm.reset()

    def _check_growth(self, farm: Farm, answered: int) -> None:
        """A load of inserts must have added all its events, on a quorum, unless keys were full."""
        if self._kinds != {Insert}:
            return
        sizes = set_sizes(farm.clusters.instances)
        added = sum(sizes) - len(farm.clusters) * self.data.events
        owed = QUORUM * answered * len(self.operations[0].keys)
        if added < owed and max(sizes) < MAX_SIZE:
            raise RunError(f"the acknowledged inserts come to {owed:,} copies, and {added:,} were stored")


@dataclass(frozen=True, kw_only=True)
class During(Load):
    """The load at rest, and then for as long as a job runs. Each round has a farm of its own."""

    job: Callable[[Side, Farm], Command]

    def start(self, setting: Setting, side: Side, lab: Lab) -> Run:
        return partial(self._run, setting, side)

    def _run(self, setting: Setting, side: Side) -> Sample:
        with new_lab() as lab:
            farm, server = self.served(setting, side, lab)
            wrk, command = self.warmed_up(farm, server), self.job(side, farm)
            at_rest = wrk.run(2 * setting.seconds)
            with commands.Running(command, lab.folder) as job:
                sample = timed(
                    farm, server, partial(wrk.run, commands.TIMEOUT_S, job.ended), self.connections
                )
                seconds = job.finish()["seconds"]
        kept = {figure: sample[figure] for figure in ("requests_per_s", "p99_ms")}
        share = sample["requests_per_s"] / at_rest.per_s
        return kept | {"at_rest_per_s": at_rest.per_s, "share_of_rest": share, "seconds": seconds}
