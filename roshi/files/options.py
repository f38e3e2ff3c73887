"""What a user can say about a file that the file does not say itself."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import UTC, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from roshi.errors import InputError
from roshi.events import UNITS_PER_SECOND
from roshi.text import quoted

_TAB_SPELLINGS = ("tab", "\\t")


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the flag of the same name. None means: tell it from the file, or use the default."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    unit: str = "s"
    key_column: str | None = None
    score_column: str | None = None
    member_column: str | None = None
    op_column: str | None = None
    quoting: str | None = None

    def __post_init__(self) -> None:
        _check_choice("--format", self.format, ("jsonl", "json", "csv", "tsv"))
        _check_choice("--quoting", self.quoting, ("csv", "none", "backslash"))
        _check_choice("--decimal", self.decimal, (".", ","))
        _check_choice("--date-order", self.date_order, ("dmy", "mdy"))
        _check_choice("--unit", self.unit, UNITS_PER_SECOND)
        self._check_encoding()
        self._check_columns()
        self.delimiters()
        self.zone()

    def columns(self) -> dict[str, str]:
        """The folded name of the column that holds each field."""
        given = {
            "key": self.key_column,
            "score": self.score_column,
            "member": self.member_column,
            "op": self.op_column,
        }
        return {field: field if name is None else fold(name) for field, name in given.items()}

    def delimiters(self) -> str:
        """The characters that may part a table's cells."""
        if self.delimiter is None:
            return "\t" if self.format == "tsv" else ",;\t|"
        if self.delimiter in _TAB_SPELLINGS:
            return "\t"
        if len(self.delimiter) != 1 or self.delimiter in '"\r\n':
            raise InputError(
                "--delimiter must be 'tab' or one character other than a quote or a line break, "
                f"not {quoted(self.delimiter)}"
            )
        if self.delimiter == "\\" and self.quoting == "backslash":
            raise InputError("--delimiter cannot be a backslash with --quoting backslash")
        return self.delimiter

    def zone(self) -> tzinfo:
        """The zone of dates that name none. Never the machine's: a file must load alike everywhere."""
        if self.timezone is None:
            return UTC
        try:
            return ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise InputError(
                f"--timezone {quoted(self.timezone)} is unknown here: give an IANA name like Europe/Berlin"
            ) from None

    def _check_encoding(self) -> None:
        if self.encoding is None:
            return
        try:
            "a".encode(self.encoding)  # unlike codecs.lookup, this refuses codecs such as hex and zlib
        except (LookupError, ValueError):
            raise InputError(
                f"--encoding {quoted(self.encoding)} is unknown: give a name like utf-8 or cp1252"
            ) from None

    def _check_columns(self) -> None:
        for field, name in self.columns().items():
            if not name:
                raise InputError(f"--{field}-column must not be empty")


def fold(name: str) -> str:
    """A column's name, without the differences that people do not mean."""
    return " ".join(name.replace("\ufeff", "").replace("_", " ").replace("-", " ").casefold().split())


def _check_choice(flag: str, value: str | None, choices: Collection[str]) -> None:
    if value is not None and value not in choices:
        raise InputError(f"{flag} must be {' or '.join(map(quoted, choices))}, not {quoted(value)}")
