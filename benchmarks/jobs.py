"""Workloads over a whole farm. Each is one command with no rate limit, timed from its start to its exit."""

import re
from dataclasses import dataclass

from benchmarks import ceiling
from benchmarks.commands import Running
from benchmarks.errors import RunError
from benchmarks.farm import digests, set_sizes
from benchmarks.sides import Native, Side
from benchmarks.workload import Sample, Setting, Workload


@dataclass(frozen=True)
class Walk(Workload):
    def run(self, setting: Setting, side: Side) -> Sample:
        farm = setting.farm
        farm.reset(self.data)
        with Running(side.walker(farm, self.data.size), setting.folder) as walker:
            sample = walker.finish()
        # A healthy farm looks the same after a walk as after none, so Redis is asked what was read.
        for cluster in farm.clusters:
            hits = sum(instance.client.info("stats")["keyspace_hits"] for instance in cluster)
            if hits < self.data.size:
                raise RunError(f"the walk read {hits:,} of a cluster's {self.data.size:,} keys")
        return sample | {"keys_per_s": self.data.size / sample["seconds"]}

    def run_on_redis(self, setting: Setting) -> Sample:
        setting.farm.reset(self.data)
        return ceiling.walk(setting.farm)


@dataclass(frozen=True)
class Rebuild(Workload):
    def run(self, setting: Setting, side: Side) -> Sample:
        farm = setting.farm
        farm.reset(self.data)
        wiped, twin = farm.clusters[0][0], farm.clusters[1][0]
        expected = digests(twin)
        wiped.client.flushall()
        with Running(side.walker(farm, self.data.size), setting.folder) as walker:
            sample = walker.finish()
        if wrong := {name for name, _ in digests(wiped).items() ^ expected.items()}:
            raise RunError(f"{len(wrong):,} sets of the rebuilt instance differ from its twin's")
        return sample | {"keys_per_s": self.data.size / sample["seconds"]}

    def run_on_redis(self, setting: Setting) -> Sample:
        setting.farm.reset(self.data)
        return ceiling.walk(setting.farm, wiped=setting.farm.clusters[0][0])


@dataclass(frozen=True)
class Export(Workload):
    def run(self, setting: Setting, side: Side) -> Sample:
        setting.farm.reset(self.data)
        with Running(Native().command("export", setting.farm), setting.folder) as export:
            sample = export.finish()
        with export.output.open("rb") as lines:
            written = sum(b'"member"' in line for line in lines)
        if written != self.data.events:
            raise RunError(f"the export has {written:,} of {self.data.events:,} events")
        return sample | {"keys_per_s": self.data.size / sample["seconds"]}


@dataclass(frozen=True)
class Reshard(Workload):
    """Every cluster gains an instance. The rate is that of the keys that moved."""

    def run(self, setting: Setting, side: Side) -> Sample:
        farm = setting.farm
        farm.reset(self.data)
        with Running(Native().resharder(farm, "--rate=0"), setting.folder) as reshard:
            sample = reshard.finish()
        for cluster in farm.grown():
            if (held := sum(set_sizes(cluster))) != self.data.events:
                raise RunError(f"after the reshard a cluster holds {held:,} of {self.data.events:,} events")
        if not (moved := re.search(r'"keys_moved": *([1-9]\d*)', reshard.output.read_text())):
            raise RunError("the reshard moved no keys")
        return sample | {"keys_per_s": int(moved[1]) / sample["seconds"]}
