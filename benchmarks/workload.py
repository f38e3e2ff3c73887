"""What all workloads have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path

from benchmarks.data import Dataset
from benchmarks.farm import Farm
from benchmarks.sides import Side

#: The figures of one run, by names that end in their unit.
Sample = dict[str, float]


@dataclass(frozen=True)
class Setting:
    """`seconds` is how long a load is timed. `environment` is added to that of each server."""

    farm: Farm
    folder: Path
    seconds: int
    environment: dict[str, str]


@dataclass(frozen=True)
class Workload(ABC):
    name: str
    title: str
    data: Dataset

    @abstractmethod
    def run(self, setting: Setting, side: Side) -> Sample:
        """Once, on fresh data."""

    def run_on_redis(self, setting: Setting) -> Sample | None:
        """The same work as plain commands, if it has such a form."""
        return None
