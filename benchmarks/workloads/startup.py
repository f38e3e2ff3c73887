"""Short commands, whose time is mostly that of starting."""

from dataclasses import dataclass

from benchmarks.rig import commands
from benchmarks.rig.errors import RunError
from benchmarks.rig.sides import Command, Side
from benchmarks.workloads.workload import Run, Sample, Setting, Workload
from tests.harness.lab import Lab


def _runs(command: Command, expected: bytes, lab: Lab) -> Run:
    def run() -> Sample:
        sample, output = commands.complete(command, lab.folder)
        if expected not in output.read_bytes():
            raise RunError(f"the output lacks {expected.decode()}: {output.read_text():.300}")
        return sample

    run()  # the first run compiles the modules
    return run


@dataclass(frozen=True)
class Help(Workload):
    def start(self, setting: Setting, side: Side, lab: Lab) -> Run:
        return _runs(side.roshi("--help"), b"reshard", lab)


@dataclass(frozen=True)
class Select(Workload):
    def start(self, setting: Setting, side: Side, lab: Lab) -> Run:
        server = side.serve(farm := self.farm(setting, lab))
        farm.fill(self.data)
        key, _, newest = self.data.timeline(self.data.key_names()[0])[0]
        return _runs(side.roshi("select", key.decode(), f"--url={server.url}"), newest, lab)
