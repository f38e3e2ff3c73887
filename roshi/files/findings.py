"""What reading a file shows besides its rows."""

from dataclasses import dataclass, field


@dataclass
class Findings:
    """Filled in as the rows are read."""

    _warnings: dict[str, str] = field(default_factory=dict)

    @property
    def warnings(self) -> list[str]:
        """What was read as it stands, but may not be what its author meant."""
        return list(self._warnings.values())

    def warn(self, kind: str, line: int, message: str) -> None:
        """Only the first warning of a kind is kept, since a fault tends to run through a whole column."""
        self._warnings.setdefault(kind, f"line {line}: {message}")
