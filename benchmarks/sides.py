"""Who is measured, and the command lines that start them."""

from dataclasses import dataclass
from pathlib import Path

from benchmarks.farm import QUORUM, SHAPE, Farm
from tests.harness.ports import free_port
from tests.harness.programs import BIN

OURS, ORIGINAL, REDIS = "ours", "original", "Redis alone"
PROGRAMS = ("roshi-server", "roshi-walker")
_MIN_WALK_KEYS_PER_S = 150_000

Command = list[str | Path]


@dataclass(frozen=True)
class DropIn:
    """A folder's `roshi-server` and `roshi-walker`. Ours and the original's get the same flags."""

    name: str
    folder: Path

    def server(self, farm: Farm, port: int) -> Command:
        return [
            self.folder / "roshi-server",
            f"-redis.instances={farm.clusters}",
            f"-http.address=127.0.0.1:{port}",
            f"-farm.write.quorum={QUORUM}",
            "-farm.read.strategy=SendAllReadAll",
        ]

    def walker(self, farm: Farm, keys: int) -> Command:
        # The original's limiter starts with a second's worth of keys, and it visits each key once per
        # cluster, so at this rate it never waits. More would not be fairer: its limiter has a timer
        # that fires once per key of the rate, and that panics above a billion.
        rate = max(_MIN_WALK_KEYS_PER_S, len(SHAPE) * keys)
        return [
            self.folder / "roshi-walker",
            f"-redis.instances={farm.clusters}",
            f"-http.address=127.0.0.1:{free_port()}",
            f"-max.keys.per.second={rate}",
            "-once",
        ]


@dataclass(frozen=True)
class Native:
    """The `roshi` commands, with their defaults."""

    name: str = OURS

    def command(self, name: str, farm: Farm, *arguments: str) -> Command:
        return [BIN / "roshi", name, f"--redis={farm.clusters}", *arguments]

    def server(self, farm: Farm, port: int) -> Command:
        return self.command("serve", farm, "--host=127.0.0.1", f"--port={port}")

    def walker(self, farm: Farm, keys: int) -> Command:
        return self.command("walk", farm, "--once", "--rate=0")

    def resharder(self, farm: Farm, *arguments: str) -> Command:
        return self.command("reshard", farm, f"--to={farm.grown()}", "--yes", "--json", *arguments)


Side = DropIn | Native
