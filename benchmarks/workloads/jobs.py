"""Workloads over a whole farm. Each is one command with no rate limit, timed from its start to its exit."""

import json
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from benchmarks.rig import commands
from benchmarks.rig.errors import RunError
from benchmarks.rig.farm import Farm, digests
from benchmarks.rig.sides import ORIGINAL, REDIS, Command, Side
from benchmarks.rig.usage import Meter
from benchmarks.workloads import ceiling
from benchmarks.workloads.workload import Contender, Run, Sample, Setting, Workload, new_lab
from tests.harness.instances import Instance
from tests.harness.lab import Lab


@dataclass(frozen=True)
class Job(Workload):
    def timed(self, farm: Farm, command: Command) -> tuple[Sample, Path]:
        """Its figures, with rates and CPU time by the farm's keys, and the file with its stdout."""
        cpu, keys = Meter(redis=farm.pids), self.data.size
        sample, output = commands.complete(command, farm.lab.folder)
        sample |= cpu.microseconds(keys) | {"roshi_us": sample["cpu_seconds"] / keys * 1e6}
        rates = {"keys_per_s": keys, "events_per_s": self.data.events}
        return sample | {figure: count / sample["seconds"] for figure, count in rates.items()}, output


@dataclass(frozen=True)
class Walk(Job):
    def contenders(self, setting: Setting) -> dict[str, Contender]:
        found = super().contenders(setting)
        if ORIGINAL in found:  # it takes ten times as long as the others, far outside any spread
            found[ORIGINAL] = found[ORIGINAL]._replace(max_rounds=1)
        if setting.ceiling and self.has_original:
            found[REDIS] = Contender(partial(self._start_on_redis, setting), 1)
        return found

    def start(self, setting: Setting, side: Side, lab: Lab) -> Run:
        farm = self.filled(setting, side, lab)

        def run() -> Sample:
            for instance in farm.clusters.instances:
                instance.client.config_resetstat()
            sample, _ = self.timed(farm, side.walker(farm, self.data.size))
            # A healthy farm looks the same after a walk as after none, so Redis is asked what was read.
            for cluster in farm.clusters:
                hits = sum(instance.client.info("stats")["keyspace_hits"] for instance in cluster)
                if hits < self.data.size:
                    raise RunError(f"the walk read {hits:,} of a cluster's {self.data.size:,} keys")
            return sample

        return run

    def wiped(self, farm: Farm) -> Instance | None:
        return None

    def _start_on_redis(self, setting: Setting, lab: Lab) -> Run:
        (farm := self.farm(setting, lab)).fill(self.data)
        return partial(ceiling.walk, farm, self.wiped(farm))


@dataclass(frozen=True)
class Rebuild(Walk):
    def wiped(self, farm: Farm) -> Instance:
        return farm.clusters[0][0]

    def start(self, setting: Setting, side: Side, lab: Lab) -> Run:
        farm = self.filled(setting, side, lab)
        expected = digests(wiped := self.wiped(farm))

        def run() -> Sample:
            wiped.client.flushall()
            sample, _ = self.timed(farm, side.walker(farm, self.data.size))
            if wrong := {name for name, _ in digests(wiped).items() ^ expected.items()}:
                raise RunError(f"{len(wrong):,} sets of the rebuilt instance differ from what it held")
            return sample

        return run


@dataclass(frozen=True)
class Reshard(Job):
    """Every cluster gains an instance. Each round has a farm of its own.

    No figure includes the closing wait for servers. `steps_seconds` is the command's own account of its
    steps, which also leaves out its start and its checks. The rate is that of the keys that moved.
    """

    def start(self, setting: Setting, side: Side, lab: Lab) -> Run:
        return partial(self._run, setting, side)

    def _run(self, setting: Setting, side: Side) -> Sample:
        with new_lab() as lab:
            farm = self.filled(setting, side, lab)
            command = side.resharder(farm, target := farm.grown(3), "--rate=0")
            farm.clusters = target
            sample, output = self.timed(farm, command)
            farm.require_events(self.data.events)
            said = json.loads(output.read_text())
        if not said.get("keys_moved"):
            raise RunError("the reshard moved no keys")
        closing = said.get("closing_seconds", 0)
        seconds, steps = sample["seconds"] - closing, said["seconds"] - closing
        del sample["events_per_s"]
        return sample | {"seconds": seconds, "steps_seconds": steps, "keys_per_s": said["keys_moved"] / steps}
