"""Which of a header's or an object's names holds which field, and whether an ignored one marks deletes."""

from collections.abc import Sequence
from typing import NamedTuple

from roshi.errors import InputError
from roshi.files.options import ReadOptions, fold
from roshi.files.report import FileError
from roshi.support.text import quoted

MAX_LISTED_NAMES = 12

_DELETE_WORDS = {"delete", "deleted", "remove", "removed"}
#: The columns of a soft delete, and the values by which they say that a row is not deleted.
_DELETED_FLAGS = {"deleted", "is deleted", "isdeleted", "deleted at", "deletedat", "removed", "removed at"}
_NOT_SET = {"", "0", "f", "false", "n", "no", "none", "null", "\\n"}


class Columns(NamedTuple):
    """The position of each field among a row's values, or None for a field that it does not have."""

    key: int | None = None
    score: int | None = None
    member: int | None = None
    op: int | None = None
    encoding: int | None = None

    def others(self, names: Sequence[str]) -> dict[int, str]:
        """Give the names that hold no field, by their positions."""
        return {index: name for index, name in enumerate(names) if index not in self}


def listed(names: Sequence[str]) -> str:
    shown = [quoted(name) for name in names[:MAX_LISTED_NAMES]]
    if len(names) > MAX_LISTED_NAMES:
        shown.append("...")
    return ", ".join(shown) or "no names"


def missing_fields(names: Sequence[str], options: ReadOptions) -> list[str]:
    """List the fields that must be there and are not. An op must be there once its column is named."""
    folded = {fold(name) for name in names}
    missing = [field for field, name in options.columns().items() if name not in folded]
    return [field for field in missing if field != "op" or options.op_column is not None]


def no_column(fields: Sequence[str], names: Sequence[str], options: ReadOptions) -> InputError:
    wanted = " or ".join(quoted(getattr(options, f"{field}_column") or field) for field in fields)
    flags = ", ".join(f"--{field}-column" for field in fields)
    one_key = " (or give one key for all rows with --key)" if "key" in fields else ""
    return InputError(f"no column {wanted} among {listed(names)}: say which to use with {flags}{one_key}")


def find_columns(names: Sequence[str], options: ReadOptions) -> Columns:
    wanted = options.columns()
    if "encoding" not in wanted.values():
        wanted["encoding"] = "encoding"
    folded = [fold(name) for name in names]
    for name in wanted.values():
        if folded.count(name) > 1:
            raise FileError(f"more than one column is called {quoted(name)}: rename all but one")
    return Columns(**{field: folded.index(name) for field, name in wanted.items() if name in folded})


class DeleteMarks:
    """Refuses a row that an ignored column marks as deleted, since it would be stored as a live event."""

    def __init__(self, names: Sequence[str], columns: Columns, options: ReadOptions) -> None:
        #: The columns to look at. There are none if the file has an op, or is to be taken as it is.
        self.suspects = columns.others(names) if columns.op is None and not options.as_is else {}
        self._flags = [index for index, name in self.suspects.items() if fold(name) in _DELETED_FLAGS]

    def check(self, values: Sequence[object]) -> None:
        for index, name in self.suspects.items():
            value = values[index]
            if isinstance(value, str) and value.strip().lower() in _DELETE_WORDS:
                raise _ignored_delete(name, value, f"pass --op-column {quoted(name)}")
        for index in self._flags:
            if str(values[index]).strip().lower() not in _NOT_SET:
                advice = "add a column for --op-column that says insert or delete"
                raise _ignored_delete(self.suspects[index], str(values[index]), advice)


def _ignored_delete(name: str, value: str, advice: str) -> FileError:
    return FileError(
        f"the ignored column {quoted(name)} says {quoted(value)}, but the row would be stored as a live "
        f"event: {advice}, or pass --as-is if every row is an insert"
    )
