"""A command that runs to its end, with its time, its CPU time and its peak memory."""

import itertools
import resource
import subprocess
import time
from pathlib import Path
from typing import Self

from benchmarks.rig.errors import RunError
from benchmarks.rig.sides import Command
from benchmarks.rig.usage import Peaks
from benchmarks.workloads.workload import Sample
from roshi.testing.processes import end_with_parent
from tests.harness.programs import environment

TIMEOUT_S = 1800
_POLL_S = 0.004
_POLLS_PER_LOOK = 25


class Running:
    """`output` is the file that takes its stdout."""

    def __init__(self, command: Command, folder: Path) -> None:
        self._name = Path(command[0]).name
        self.output, self._errors = folder / "command.out", folder / "command.err"
        with self.output.open("wb") as output, self._errors.open("wb") as errors:
            self._started, self._cpu_before = time.perf_counter(), _cpu_of_children()
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=errors,
                env=environment(),
                preexec_fn=end_with_parent,
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.wait()

    def ended(self) -> bool:
        return self._process.poll() is not None

    def finish(self) -> Sample:
        """`cpu_seconds` is that of every child that has ended meanwhile, so no other should."""
        peaks, polls = Peaks(self._process.pid), itertools.count()
        while not self.ended():
            if time.perf_counter() - self._started > TIMEOUT_S:
                raise RunError(f"{self._name} took more than {TIMEOUT_S} s")
            if next(polls) % _POLLS_PER_LOOK == 0:
                peaks.look()
            time.sleep(_POLL_S)
        seconds = time.perf_counter() - self._started
        if code := self._process.returncode:
            said = self._errors.read_text(errors="replace")
            raise RunError(f"{self._name} ended with code {code}: {said[-500:]}")
        return {"seconds": seconds, "cpu_seconds": _cpu_of_children() - self._cpu_before, **peaks.figures()}


def complete(command: Command, folder: Path) -> tuple[Sample, Path]:
    """Its figures, and the file with its stdout."""
    with Running(command, folder) as running:
        return running.finish(), running.output


def _cpu_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
