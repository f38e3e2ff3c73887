"""Workloads of the Python clients."""

import json
import subprocess
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from benchmarks.rig.errors import RunError
from benchmarks.rig.sides import Side
from benchmarks.workloads import client_load
from benchmarks.workloads.workload import Run, Sample, Setting, Workload
from roshi import Client
from roshi.testing import local_farm
from tests.harness.lab import Lab
from tests.harness.programs import environment

_RUN_MARGIN_S = 300


@dataclass(frozen=True)
class ClientCalls(Workload):
    """A side's client selects single keys from a server of this tree, which has one worker.

    `at_once` is the number of tasks that share an `AsyncClient`. With 0, one thread has a `Client`.
    """

    at_once: int

    def start(self, setting: Setting, side: Side, lab: Lab) -> Run:
        shape = {"clusters": 3, "instances": 2, "redis_server": setting.redis_server}
        farm = lab.enter_context(local_farm(**shape, options=["--write-quorum=2"]))
        with Client(farm.url) as client:
            keys, scores = map(client_load.key_name, range(self.data.size)), range(client_load.EVENTS_PER_KEY)
            client.insert((key, 1_700_000_000 + n, f"member:{n:09}") for key in keys for n in scores)
        return partial(self._run, side.folder / "python", farm.url, setting.seconds)

    def _run(self, python: Path, url: str, seconds: float) -> Sample:
        command = [
            python,
            "-P",
            client_load.__file__,
            url,
            *map(str, (self.data.size, self.at_once, seconds)),
        ]
        try:
            done = subprocess.run(
                command, env=environment(), capture_output=True, text=True, timeout=seconds + _RUN_MARGIN_S
            )
        except subprocess.TimeoutExpired as error:
            raise RunError(str(error)) from None
        if done.returncode:
            raise RunError(done.stderr.strip().rpartition("\n")[2])
        return json.loads(done.stdout)
