"""What reading a file shows besides its rows."""

from collections.abc import Iterable, Mapping

from roshi.errors import InputError

#: JSON objects can each bring new names.
MAX_IGNORED_COLUMNS = 100


class ReadReport:
    """The size, warnings and ignored columns of one file. It is filled in as the rows are read."""

    def __init__(self) -> None:
        self.bytes_read = 0
        self.has_text = False
        #: The names of the columns, or JSON fields, that hold no part of an event.
        self.ignored_columns: list[str] = []
        #: The header of the first export in the file, and of the one that is being read.
        self.first_export: Mapping[str, object] | None = None
        self.export: Mapping[str, object] | None = None
        self._warnings: dict[str, str] = {}

    @property
    def warnings(self) -> list[str]:
        """What was read as it stands, but may not be what its author meant."""
        return list(self._warnings.values())

    def warn(self, kind: str, line: int, message: str) -> None:
        """Only the first warning of a kind is kept, since a fault tends to run through a whole column."""
        self._warnings.setdefault(kind, f"line {line}: {message}")

    def require_input(self) -> None:
        if not self.has_text:  # as a failed export leaves it, gzipped or not
            raise InputError("the input is empty")

    def ignore(self, names: Iterable[str]) -> None:
        self.ignored_columns = list(dict.fromkeys([*self.ignored_columns, *names]))[:MAX_IGNORED_COLUMNS]
