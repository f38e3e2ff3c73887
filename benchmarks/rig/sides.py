"""Who is measured, and the command lines that start them."""

from dataclasses import dataclass
from pathlib import Path

from benchmarks.rig.errors import RunError
from benchmarks.rig.farm import QUORUM, SHAPE, Farm
from roshi.pool.placement.layout import MODULO
from tests.harness.instances import Clusters
from tests.harness.ports import free_port
from tests.harness.programs import Server

OURS, BASE, ORIGINAL, REDIS = "ours", "base", "original", "Redis alone"
PROGRAMS = ("roshi-server", "roshi-walker")
_MIN_WALK_KEYS_PER_S = 150_000

Command = list[str | Path]


@dataclass(frozen=True)
class Side:
    """The programs in a folder.

    A modulo farm gets `roshi-server` and `roshi-walker`, with the same flags on every side. Any other
    gets the `roshi` commands with their defaults, which the original does not have.
    """

    name: str
    folder: Path
    workers: int | None = None

    def roshi(self, *arguments: str) -> Command:
        return [self.folder / "roshi", *arguments]

    def command(self, name: str, farm: Farm, *arguments: str) -> Command:
        return self.roshi(name, f"--redis={farm.clusters}", *arguments)

    def serve(self, farm: Farm, *options: str, cache_bytes: int | None = None) -> Server:
        """Starts a server, which founds the farm if it is new. It ends with the farm's lab."""
        port = free_port()
        if farm.sharding == MODULO:
            ready, command = "/metrics", self._drop_in("roshi-server", farm, port)
            command += [f"-farm.write.quorum={QUORUM}", "-farm.read.strategy=SendAllReadAll"]
        else:
            ready, command = "/readyz", self.command("serve", farm, "--host=127.0.0.1", f"--port={port}")
        # As variables, since a base that lacks a flag ignores those.
        settings = {"WORKERS": self.workers, "CACHE_BYTES": cache_bytes, "MAX_SIZE": farm.max_size, "INIT": 1}
        environment = {f"ROSHI_{name}": str(value) for name, value in settings.items() if value is not None}
        server = farm.lab.http_program(*command[1:], *options, program=command[0], port=port, env=environment)
        return server.wait_until_serving(ready)

    def found(self, farm: Farm) -> None:
        """For a job that runs with no server. A modulo farm stores no topology."""
        if farm.sharding != MODULO and (founder := self.serve(farm, "--workers=1")).stop():
            raise RunError(f"the farm's first server failed: {founder.log}")

    def walker(self, farm: Farm, keys: int) -> Command:
        if farm.sharding != MODULO:
            return self.command("walk", farm, "--once", "--rate=0")
        # The original's limiter starts with a second's worth of keys, and it visits each key once per
        # cluster, so at this rate it never waits. More would not be fairer: its limiter has a timer
        # that fires once per key of the rate, and that panics above a billion.
        rate = max(_MIN_WALK_KEYS_PER_S, len(SHAPE) * keys)
        return [*self._drop_in("roshi-walker", farm, free_port()), f"-max.keys.per.second={rate}", "-once"]

    def resharder(self, farm: Farm, target: Clusters, *arguments: str) -> Command:
        return self.command("reshard", farm, f"--to={target}", "--yes", "--json", *arguments)

    def _drop_in(self, program: str, farm: Farm, port: int) -> Command:
        return [self.folder / program, f"-redis.instances={farm.clusters}", f"-http.address=127.0.0.1:{port}"]
