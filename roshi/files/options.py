"""What a user can say about a file that the file does not say itself."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from datetime import UTC, tzinfo
from typing import Annotated
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from roshi.errors import ConfigError
from roshi.events import UNITS_PER_SECOND
from roshi.support.text import quoted

#: The delimiter that stands for any run of spaces and tabs.
WHITESPACE = "whitespace"
_COLUMN_NUMBER = re.compile("[1-9][0-9]{0,5}")
_TAB_SPELLINGS = ("tab", "\\t")


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. Each field is the flag of the same name, with its help.

    None means: tell it from the file, or use the default.
    """

    format: Annotated[str | None, "jsonl, json, csv or tsv. [default: detected]"] = None
    encoding: Annotated[str | None, "Such as utf-16 or cp1252. [default: UTF-8]"] = None
    delimiter: Annotated[
        str | None, "Between columns: any string, tab or whitespace. [default: detected]"
    ] = None
    header: Annotated[bool | None, "Without one, give columns by number, from 1."] = None
    comment: Annotated[str | None, "Skip a table's lines that start with this, such as #."] = None
    items: Annotated[str | None, "The field of a JSON object that holds the array of events."] = None
    quoting: Annotated[
        str | None, "Of a table: csv, none, or backslash as databases write. [default: csv]"
    ] = None
    decimal: Annotated[str | None, "The decimal mark: . or ,"] = None
    date_order: Annotated[str | None, "For 03/04/2025: dmy or mdy."] = None
    timezone: Annotated[str | None, "Of dates that name none. [default: UTC]"] = None
    unit: Annotated[str, "What dates become: s, ms or us since 1970."] = "s"
    key_column: Annotated[str | None, "The column of keys. [default: key]"] = None
    score_column: Annotated[str | None, "The column of scores. [default: score]"] = None
    member_column: Annotated[str | None, "The column of members. [default: member]"] = None
    op_column: Annotated[str | None, "The column that says insert or delete. [default: op]"] = None
    key: Annotated[str | None, "The key of every row, for a file that has no column of keys."] = None
    key_prefix: Annotated[str | None, "Put this before each key."] = None
    as_is: Annotated[bool, "Take doubtful values literally, such as a member 1.1E+17."] = False
    skip_bad_rows: Annotated[bool, "Leave out the bad rows, and count them."] = False

    def __post_init__(self) -> None:
        _check_choice("--format", self.format, ("jsonl", "json", "csv", "tsv"))
        _check_choice("--quoting", self.quoting, ("csv", "none", "backslash"))
        _check_choice("--decimal", self.decimal, (".", ","))
        _check_choice("--date-order", self.date_order, ("dmy", "mdy"))
        _check_choice("--unit", self.unit, UNITS_PER_SECOND)
        if self.comment is not None and not self.comment.strip():
            raise ConfigError("--comment must not be empty")
        if self.items is not None and (not fold(self.items) or self.format in ("csv", "tsv")):
            raise ConfigError("--items must name a field of a JSON object")
        if self.key is not None and self.key_column is not None:
            raise ConfigError("--key and --key-column cannot be combined")
        for flag, value in (("--key", self.key), ("--key-prefix", self.key_prefix)):
            if value == "":  # as an unset shell variable leaves it
                raise ConfigError(f"{flag} must not be empty")
        self._check_encoding()
        self._check_columns()
        self.delimiters()
        self.zone()

    def columns(self) -> dict[str, str]:
        """Give the folded name of the column that holds each field."""
        given = {
            "key": self.key_column,
            "score": self.score_column,
            "member": self.member_column,
            "op": self.op_column,
        }
        if self.key is not None:
            del given["key"]
        return {field: field if name is None else fold(name) for field, name in given.items()}

    def delimiters(self) -> list[str]:
        """List the strings that may part a table's cells."""
        if self.delimiter is None:
            return ["\t"] if self.format == "tsv" else [",", ";", "\t", "|"]
        if self.delimiter in _TAB_SPELLINGS:
            return ["\t"]
        if not self.delimiter or any(char in self.delimiter for char in '"\r\n'):
            raise ConfigError(
                "--delimiter must be 'tab', 'whitespace' or a string with no quote or line break, "
                f"not {quoted(self.delimiter)}"
            )
        if "\\" in self.delimiter and self.quoting == "backslash":
            raise ConfigError("--delimiter cannot hold a backslash with --quoting backslash")
        return [self.delimiter]

    def is_comment(self, line: str) -> bool:
        indent = " \t\ufeff" if self.delimiter == WHITESPACE else " \ufeff"  # else a tab may end a cell
        return self.comment is not None and line.lstrip(indent).startswith(self.comment.lstrip())

    def zone(self) -> tzinfo:
        """Give the zone of dates that name none. It is never the machine's, so all machines agree."""
        if self.timezone is None:
            return UTC
        try:
            return ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ConfigError(
                f"--timezone {quoted(self.timezone)} is unknown here: give an IANA name like Europe/Berlin"
            ) from None

    def _check_encoding(self) -> None:
        if self.encoding is None:
            return
        try:
            "a".encode(self.encoding)  # unlike codecs.lookup, this refuses codecs such as hex and zlib
        except (LookupError, ValueError):
            raise ConfigError(
                f"--encoding {quoted(self.encoding)} is unknown: give a name like utf-8 or cp1252"
            ) from None

    def _check_columns(self) -> None:
        for field, name in self.columns().items():
            if not name:
                raise ConfigError(f"--{field}-column must not be empty")
            numbered = _COLUMN_NUMBER.fullmatch(getattr(self, f"{field}_column") or "")
            if self.header is False and not numbered and (field != "op" or self.op_column):
                raise ConfigError(f"--no-header needs --{field}-column, as a number from 1")


def fold(name: str) -> str:
    """Take from a column's name the differences that people do not mean."""
    return " ".join(name.replace("\ufeff", "").replace("_", " ").replace("-", " ").casefold().split())


def _check_choice(flag: str, value: str | None, choices: Collection[str]) -> None:
    if value is not None and value not in choices:
        raise ConfigError(f"{flag} must be {' or '.join(map(quoted, choices))}, not {quoted(value)}")
