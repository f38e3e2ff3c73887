"""The figures of every run."""

import json
import statistics
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self

from benchmarks.workloads.workload import Sample


@dataclass
class Results:
    """Each field goes by workload. One failed run voids that side's other rounds.

    `setups` says how each workload was run, since a file may gather the results of several runs.
    """

    samples: dict[str, dict[str, list[Sample]]] = field(default_factory=dict)
    failures: dict[str, dict[str, str]] = field(default_factory=dict)
    setups: dict[str, dict[str, str]] = field(default_factory=dict)

    @classmethod
    def load(cls, path: Path) -> Self:
        """Empty if there is no such file."""
        try:
            return cls(**json.loads(path.read_text())) if path.exists() else cls()
        except (ValueError, TypeError) as error:
            raise ValueError(f"{path} holds no results of this benchmark: {error}") from None

    def save(self, path: Path) -> None:
        (partial := path.with_name(f"{path.name}.partial")).write_text(json.dumps(asdict(self), indent=1))
        partial.replace(path)

    def take(self, newer: Self) -> None:
        """A workload is replaced whole, so that no ratio compares the sides of two runs."""
        for workload in {*newer.samples, *newer.failures}:
            self.samples.pop(workload, None)
            self.failures.pop(workload, None)
        self.samples |= newer.samples
        self.failures |= newer.failures
        self.setups |= newer.setups

    def sides(self, workload: str) -> list[str]:
        return list(self.samples.get(workload, {}) | self.failures.get(workload, {}))

    def add(self, workload: str, side: str, sample: Sample) -> None:
        self.samples.setdefault(workload, {}).setdefault(side, []).append(sample)

    def fail(self, workload: str, side: str, reason: str) -> None:
        self.failures.setdefault(workload, {})[side] = reason

    def failed(self, workload: str, side: str) -> bool:
        return side in self.failures.get(workload, {})

    def values(self, workload: str, side: str, figure: str) -> list[float]:
        samples = [] if self.failed(workload, side) else self.samples.get(workload, {}).get(side, [])
        return [sample[figure] for sample in samples if figure in sample]

    def median(self, workload: str, side: str, figure: str) -> float | None:
        values = self.values(workload, side, figure)
        return statistics.median(values) if values else None
