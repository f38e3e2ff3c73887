"""What reading a file shows besides its rows, and what becomes of a bad row."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from roshi.errors import InputError

#: Each JSON object can bring new names.
MAX_IGNORED_COLUMNS = 100
MAX_REASONS = 5


class FileError(InputError):
    """A fault that casts doubt on other rows too, so that skipping its row would not cure it."""


class LineError(InputError):
    """A fault that ends the reading, and whose message names its line already."""


def at_line(line: int, cause: Exception | str) -> LineError:
    return LineError(f"line {line}: {cause}")


@dataclass
class ReadReport:
    """The findings of one reading of a file. They are filled in as the rows are read."""

    bytes_read: int = 0
    #: The names of the columns, or JSON fields, that hold no part of an event.
    ignored_columns: list[str] = field(default_factory=list)
    #: The header of the first export in the file.
    first_export: Mapping[str, object] | None = None
    #: The number of bad rows that were skipped, and the reasons for the first few.
    skipped: int = 0
    reasons: list[str] = field(default_factory=list)

    def ignore(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.ignored_columns and len(self.ignored_columns) < MAX_IGNORED_COLUMNS:
                self.ignored_columns.append(name)

    def bad_row(self, line: int, cause: Exception | str, *, skip: bool) -> None:
        """Count the row if it may be skipped, and otherwise end the reading."""
        if isinstance(cause, FileError):
            raise at_line(line, cause) from None
        if not skip:
            raise at_line(line, f"{cause}. To leave out bad rows, pass --skip-bad-rows") from None
        self.skipped += 1
        if len(self.reasons) < MAX_REASONS:
            self.reasons.append(f"line {line}: {cause}")
