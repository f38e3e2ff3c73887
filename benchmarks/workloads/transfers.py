"""Exports and imports."""

from dataclasses import dataclass
from pathlib import Path

from benchmarks.rig.errors import RunError
from benchmarks.rig.farm import Farm
from benchmarks.rig.sides import Side
from benchmarks.workloads.jobs import Job
from benchmarks.workloads.workload import Run, Sample, Setting, new_lab
from tests.harness.lab import Lab


@dataclass(frozen=True)
class Export(Job):
    def start(self, setting: Setting, side: Side, lab: Lab) -> Run:
        farm = self.filled(setting, side, lab)
        return lambda: self.export(side, farm)[0]

    def export(self, side: Side, farm: Farm) -> tuple[Sample, Path]:
        sample, output = self.timed(farm, side.command("export", farm))
        if (written := output.read_bytes().count(b'"member"')) != self.data.events:
            raise RunError(f"the export has {written:,} of {self.data.events:,} events")
        return sample, output


@dataclass(frozen=True)
class Import(Job):
    """Of the side's own export. Each round has an empty farm of its own, which the import founds."""

    def start(self, setting: Setting, side: Side, lab: Lab) -> Run:
        source = self.source(setting, side, lab)

        def run() -> Sample:
            with new_lab() as own:
                farm = self.farm(setting, own)
                sample, _ = self.timed(farm, side.command("import", farm, str(source)))
                farm.require_events(self.data.events)
            return sample

        return run

    def source(self, setting: Setting, side: Side, lab: Lab) -> Path:
        return Export(self.name, self.title, self.data).export(side, self.filled(setting, side, lab))[1]


@dataclass(frozen=True)
class ImportCsv(Import):
    """Of a table in order of time, as a log has it, so that neighbouring rows have different keys."""

    def source(self, setting: Setting, side: Side, lab: Lab) -> Path:
        events = (event for key in self.data.key_names() for event in self.data.timeline(key))
        rows = (b"%s,%d,%s\n" % event for event in sorted(events, key=lambda event: event[1]))
        (path := lab.folder / "events.csv").write_bytes(b"key,score,member\n" + b"".join(rows))
        return path
