"""A command that runs to its end, with its time and its peak memory."""

import time
from pathlib import Path
from typing import Self

from benchmarks.errors import RunError
from benchmarks.memory import Peaks
from benchmarks.sides import Command
from benchmarks.workload import Sample
from tests.harness.programs import Program

TIMEOUT_S = 1800
_POLL_S = 0.02


class Running:
    def __init__(self, command: Command, folder: Path) -> None:
        self._name = Path(command[0]).name
        self.output = folder / "command.log"
        self.output.unlink(
            missing_ok=True
        )  # freeing an export's output takes time that is not this command's
        self._started = time.perf_counter()
        self._program = Program(command, self.output)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._program.kill()

    def ended(self) -> bool:
        return self._program.process.poll() is not None

    def finish(self) -> Sample:
        peaks = Peaks(self._program.process.pid)
        while not self.ended():
            if time.perf_counter() - self._started > TIMEOUT_S:
                raise RunError(f"{self._name} took more than {TIMEOUT_S} s")
            peaks.look()
            time.sleep(_POLL_S)
        seconds = time.perf_counter() - self._started
        if code := self._program.process.returncode:
            raise RunError(f"{self._name} ended with code {code}: {self._program.log[-500:]}")
        return {"seconds": seconds, **peaks.figures()}
