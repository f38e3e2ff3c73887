"""Replication over a long link, its first copy, and a restore."""

import asyncio
import json
import statistics
import time
from dataclasses import dataclass
from pathlib import Path

import msgpack

from benchmarks.rig import commands
from benchmarks.rig.data import Dataset
from benchmarks.rig.errors import RunError
from benchmarks.rig.farm import QUORUM, Farm
from benchmarks.rig.sides import Command, Side
from benchmarks.rig.usage import Meter
from benchmarks.workloads.jobs import Job
from benchmarks.workloads.transfers import Export
from benchmarks.workloads.workload import Run, Sample, Setting, Workload, new_lab
from roshi.events import Event
from roshi.farm.coordinator import Coordinator
from roshi.farm.settings import FarmSettings
from roshi.pool.connections.address import parse_farm
from roshi.pool.settings import PoolSettings
from tests.harness.instances import Instance
from tests.harness.lab import Lab
from tests.harness.ocean import Ocean
from tests.harness.programs import Program
from tests.harness.waiting import until

ROUND_TRIP_S, LIGHT_EVENTS_PER_S, MAX_WAIT_S = 0.08, 1_000, 300


@dataclass(frozen=True)
class Copy(Job):
    """A command that fills an empty farm from another. Each round has a target of its own."""

    def start(self, setting: Setting, side: Side, lab: Lab) -> Run:
        self.prepare(side, source := self.filled(setting, side, lab))

        def run() -> Sample:
            with new_lab() as own:
                target = self.farm(setting, own)
                sample, _ = self.timed(target, self.command(side, source, target))
                target.require_events(self.data.events)
            return sample

        return run

    def prepare(self, side: Side, source: Farm) -> None:
        pass

    def command(self, side: Side, source: Farm, target: Farm) -> Command:
        raise NotImplementedError


@dataclass(frozen=True)
class FirstCopy(Copy):
    def command(self, side: Side, source: Farm, target: Farm) -> Command:
        return side.command("replicate", source, f"--to={target.clusters}", "--once")


@dataclass(frozen=True)
class Restore(Copy):
    def prepare(self, side: Side, source: Farm) -> None:
        commands.complete(side.command("backup", source, _backups(source), "--once"), source.lab.folder)

    def command(self, side: Side, source: Farm, target: Farm) -> Command:
        return side.command("restore", target, _backups(source))


@dataclass(frozen=True)
class KeepingUp(Workload):
    """An import writes to the source at its top rate.

    The time runs from the source's first event, which leaves out the import's check of its file, until the
    target has the last. Each round has two farms of its own. The replication runs beside the source.
    """

    def start(self, setting: Setting, side: Side, lab: Lab) -> Run:
        file = Export(self.name, self.title, self.data).export(side, self.filled(setting, side, lab))[1]
        return lambda: self.round(setting, side, file)

    def round(self, setting: Setting, side: Side, file: Path) -> Sample:
        with new_lab() as lab:
            source, target, replicator = self.pair(setting, side, lab)
            cpu = Meter(roshi=[replicator.process.pid])
            commands.complete(side.command("import", source, str(file)), lab.folder)
            _wait_until_caught_up(target, replicator)
            target.require_events(self.data.events)
            newest = (i.client.xrevrange("roshi:journal", count=1)[0][0] for i in target.clusters.instances)
            seconds = max(map(_seconds, newest)) - min(map(_first_write_s, source.clusters.instances))
            return {"events_per_s": self.data.events / seconds, **cpu.microseconds(self.data.events)}

    def pair(self, setting: Setting, side: Side, lab: Lab) -> tuple[Farm, Farm, Program]:
        source, target, ocean = self.farm(setting, lab), self.farm(setting, lab), Ocean()
        lab.callback(ocean.close)
        side.found(source)
        ocean.round_trip_s = ROUND_TRIP_S
        program, *arguments = side.command(
            "replicate", source, f"--to={ocean.farm(target.clusters, far=True)}"
        )
        _wait_until_caught_up(target, replicator := lab.program(*arguments, program=program))
        return source, target, replicator


@dataclass(frozen=True)
class Lag(KeepingUp):
    """From the acknowledgement of one event by the source to that by the target, less the round trip."""

    def start(self, setting: Setting, side: Side, lab: Lab) -> Run:
        return lambda: self._measure(setting, side)

    def _measure(self, setting: Setting, side: Side) -> Sample:
        with new_lab() as lab:
            source, target, replicator = self.pair(setting, side, lab)
            acknowledged = asyncio.run(_write_steadily(source, self.data.key_names()))
            _wait_until_caught_up(target, replicator)
            arrivals: dict[bytes, list[float]] = {key: [] for key in acknowledged}
            for instance in target.clusters.instances:
                for name, fields in instance.client.xrange("roshi:journal"):
                    for set_name in msgpack.unpackb(fields[b"news"], raw=True)[::3]:
                        arrivals[set_name[:-1]].append(_seconds(name))
        if any(len(times) < QUORUM for times in arrivals.values()):
            raise RunError("the target lacks some events")
        lags = [sorted(arrivals[key])[QUORUM - 1] - at - ROUND_TRIP_S / 2 for key, at in acknowledged.items()]
        cuts = statistics.quantiles(lags, n=100, method="inclusive")
        return {"p50_ms": cuts[49] * 1000, "p99_ms": cuts[98] * 1000}


async def _write_steadily(farm: Farm, keys: list[bytes]) -> dict[bytes, float]:
    """When each key's write was acknowledged."""
    async with Coordinator(PoolSettings(parse_farm(str(farm.clusters))), FarmSettings()) as coordinator:

        async def write(number: int, key: bytes) -> tuple[bytes, float]:
            await asyncio.sleep(number / LIGHT_EVENTS_PER_S)
            await coordinator.writer.write([Event(key, number, b"%016d" % number)], False)
            return key, time.time()

        return dict(await asyncio.gather(*(write(*each) for each in enumerate(keys))))


def _wait_until_caught_up(target: Farm, replicator: Program) -> None:
    def sure_at() -> float:
        if replicator.process.poll() is not None or replicator.log.count("copying all keys") > 1:
            raise RunError(f"the replication did not keep up: {replicator.log[-500:]}")
        fields = target.clusters[0][0].client.hgetall("roshi:topology")
        marks = [json.loads(value) for name, value in fields.items() if name.startswith(b"replicated:")]
        return max((mark["sure_at"] or 0 for mark in marks), default=0)

    now = time.time()
    until(lambda: sure_at() > now, MAX_WAIT_S)


def _first_write_s(instance: Instance) -> float:
    journal = instance.client.xinfo_stream("roshi:journal")
    if journal["length"] < journal["entries-added"]:
        raise RunError("a journal has lost its first entries")
    return _seconds(journal["first-entry"][0])


def _seconds(entry_id: bytes) -> float:
    return int(entry_id.partition(b"-")[0]) / 1000


def _backups(source: Farm) -> str:
    return str(source.lab.folder / "backups")


def workloads() -> list[Workload]:
    rate = {"figure": "events_per_s"}
    return [
        KeepingUp("replicate", "replicate, 80 ms round trip", Dataset(4_000), **rate),
        Lag(
            "replicate-lag",
            "its lag at 1,000 events/s, less the round trip, p99",
            Dataset(5_000, 1),
            figure="p99_ms",
        ),
        FirstCopy("first-copy", "`roshi replicate`, first copy", Dataset(10_000), **rate),
        Restore("restore", "`roshi restore`", Dataset(10_000), **rate),
    ]
