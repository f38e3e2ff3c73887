"""The figures of every run."""

import statistics
from dataclasses import dataclass, field

from benchmarks.workload import Sample


@dataclass
class Results:
    """Both fields go by workload, and then by side. One failed run voids that side's other rounds."""

    samples: dict[str, dict[str, list[Sample]]] = field(default_factory=dict)
    failures: dict[str, dict[str, str]] = field(default_factory=dict)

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

    def spread(self, workload: str, side: str, figure: str) -> float | None:
        """From the lowest round to the highest, as a part of the median."""
        values = self.values(workload, side, figure)
        return (max(values) - min(values)) / statistics.median(values) if len(values) > 1 else None
