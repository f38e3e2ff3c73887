"""What grows with the number of instances: routes, the jobs of one feed, connections and surveys."""

import contextlib
import json
import re
import socket
import time
from bisect import bisect_right
from dataclasses import dataclass

from benchmarks.requests.protocols import Request
from benchmarks.rig import commands
from benchmarks.rig.errors import RunError
from benchmarks.rig.farm import Farm
from benchmarks.rig.sides import Side
from benchmarks.rig.usage import Meter
from benchmarks.workloads.feeds import Feeds
from benchmarks.workloads.loads import meter
from benchmarks.workloads.workload import Run, Sample, Setting
from roshi.pool.fence.script import TOPOLOGY_KEY
from tests.harness.lab import Lab
from tests.harness.programs import Server

#: Whole seconds, since a worker surveys the instances once a second.
IDLE_S = 2
#: A job is an argument of a script that holds a MessagePack array. MONITOR escapes its first byte.
_JOB = re.compile(rb' "\\x(?:9[0-9a-f]|dc)')
_END = b"the feed was answered"
_TIMEOUT_S = 30


def placement(record: dict) -> Sample:
    """From a stored topology. A route is a combination of one owner from each cluster that some keys have."""
    maps = [cluster["slices"] for cluster in record["layout"]["clusters"]]
    routes = {
        tuple(slices[bisect_right(slices, start, key=lambda each: each[0]) - 1][1] for slices in maps)
        for start in {start for slices in maps for start, _ in slices}
    }
    return {"slices": max(map(len, maps)), "routes": len(routes)}


def jobs(farm: Farm, server: Server, request: Request) -> Sample:
    """The script calls that reach Redis for one request, and the jobs in them."""
    with contextlib.ExitStack() as stack:
        monitors = {}
        for instance in farm.clusters.instances:
            connection = stack.enter_context(
                socket.create_connection(("127.0.0.1", instance.port), _TIMEOUT_S)
            )
            connection.sendall(b"MONITOR\r\n")
            monitors[instance] = stack.enter_context(connection.makefile("rb"))
            monitors[instance].readline()
        server.http.request(request.method, request.target, content=request.body).raise_for_status()
        meter(farm, server).settle()
        calls = []
        for instance, lines in monitors.items():
            instance.client.echo(_END)
            for line in lines:
                if _END in line:
                    break
                if b" lua] " not in line and (count := len(_JOB.findall(line))):
                    calls.append(count)
    if not calls:
        raise RunError("MONITOR showed no job for a feed")
    return {"calls": len(calls), "jobs": sum(calls)}


def _idle(cpu: Meter) -> Sample:
    time.sleep(IDLE_S)
    return {f"idle_{figure}": value for figure, value in cpu.microseconds(IDLE_S).items()}


@dataclass(frozen=True, kw_only=True)
class Wide(Feeds):
    """A load on a farm whose clusters have grown to each of `sizes` in turn, by a reshard for each."""

    sizes: tuple[int, ...] = ()

    def start(self, setting: Setting, side: Side, lab: Lab) -> Run:
        farm = self.filled(setting, side, lab)
        for size in self.sizes:
            commands.complete(side.resharder(farm, target := farm.grown(size), "--rate=0"), lab.folder)
            farm.clusters = target
        farm.require_events(self.data.events)
        fixed = placement(json.loads(farm.clusters[0][0].client.hget(TOPOLOGY_KEY, "record")))
        own_connections = farm.statistic("connected_clients")
        fixed |= _idle(Meter(bare_redis=farm.pids))
        wrk = self.warmed_up(farm, server := side.serve(farm))
        fixed["connections"] = farm.statistic("connected_clients") - own_connections
        fixed |= jobs(farm, server, self.protocol.request(self.operations[0]))

        def run() -> Sample:
            self.warm(farm, server, wrk)  # the rounds lie so far apart that heads expire between them
            return fixed | self.round(farm, server, wrk, setting.seconds) | _idle(meter(farm, server))

        return run
