"""What an event costs in Redis's memory."""

from dataclasses import dataclass

from benchmarks.rig.dumps import zadd
from benchmarks.rig.pipeline import Pipelines
from benchmarks.rig.sides import Side
from benchmarks.workloads.workload import Run, Sample, Setting, Workload
from tests.harness.instances import Instance
from tests.harness.lab import Lab
from tests.harness.waiting import until


@dataclass(frozen=True)
class Footprint(Workload):
    """The growth of one new instance's `used_memory` as it takes the data: one copy, key names included."""

    def start(self, setting: Setting, side: Side, lab: Lab) -> Run:
        return lambda: self._run(lab.instance("--latency-tracking", "no", binary=setting.redis_server))

    def _run(self, instance: Instance) -> Sample:
        try:
            before = _used_bytes(instance)
            with Pipelines([instance]) as pipelines:
                for key in self.data.key_names():
                    pipelines.run({instance: zadd(self.data.timeline(key))})
                pipelines.check()
            return {"bytes_per_event": (_used_bytes(instance) - before) / self.data.events}
        finally:
            instance.kill()


def _used_bytes(instance: Instance) -> int:
    """Once the loader's connection, and with it its buffers, have gone."""
    until(lambda: instance.client.info("clients")["connected_clients"] == 1)
    return instance.client.info("memory")["used_memory"]
