"""The records in JSON objects."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from roshi.errors import InputError
from roshi.files.columns import DeleteMarks, find_columns, missing_fields, no_column
from roshi.files.export import USUAL_NAMES, ExportCheck, is_mark
from roshi.files.json_values import Values
from roshi.files.options import ReadOptions, fold
from roshi.files.report import FileError, ReadReport, at_line
from roshi.files.rows import Record, is_clear
from roshi.files.text import ITEMS_ADVICE
from roshi.support.text import quoted

#: The objects of one file have few distinct sets of names, so each set is matched to the fields once.
MAX_CACHED_SHAPES = 256

_NESTED_ADVICE = f"a field inside another is named like actor.login or authors.0.name; {ITEMS_ADVICE}"


class _Shape(NamedTuple):
    """What the objects with one set of names have in common."""

    #: The names that hold the key, score, member, op and encoding. None stands for one that is absent.
    names: list[str | None]
    missing: list[str]
    deletes: DeleteMarks


class Objects:
    """Turns the values of one file into records."""

    def __init__(self, options: ReadOptions, report: ReadReport) -> None:
        self._options, self._report = options, report
        self._exports = ExportCheck(options, report)
        self._shape = lru_cache(MAX_CACHED_SHAPES)(self._find_shape)
        self._found_a_record = False
        #: The paths that lead to a field: for `by.0.name`, they are `by` and `by.0`.
        self._parents: set[str] = set()
        for name in options.columns().values():
            parts = name.split(".")
            self._parents.update(fold(".".join(parts[:end])) for end in range(1, len(parts)))

    def records(self, values: Values) -> Iterator[Record]:
        line, exports = 1, self._exports
        for line, value in values:
            exports.events += 1
            # An export's usual line needs no search for its fields.
            if exports.header and type(value) is dict and tuple(value) == USUAL_NAMES:
                op, key, score, member = value.values()
                yield line, key, score, member, op, None, exports.header
                continue
            try:
                record = self._record(line, value)
            except InputError as error:
                self._report.bad_row(line, error, skip=self._options.skip_bad_rows)
                continue
            if record:
                yield record
        try:
            exports.finish()
        except FileError as error:
            raise at_line(line, error) from None

    def _record(self, line: int, value: Any) -> Record | None:
        """Turn an object into a record. An export's header or footer gives None."""
        if type(value) is not dict:
            if isinstance(value, InputError):
                raise value
            raise InputError(f"expected an object with key, score and member, not {quoted(str(value))}")
        if self._parents:
            self._flatten(value)
        shape = self._shape(tuple(value))
        if shape is None:
            self._exports.events -= 1
            self._exports.take_mark(line, value)
            return None
        key, score, member, op, encoding = map(value.get, shape.names)
        if shape.missing and not (shape.missing == ["member"] and is_clear(op)):
            raise self._lacks(shape.missing, value)
        if shape.deletes.suspects:
            shape.deletes.check(list(value.values()))
        self._found_a_record = True
        return line, key, score, member, op, encoding, self._exports.header

    def _find_shape(self, names: tuple[str, ...]) -> _Shape | None:
        if is_mark(names):
            return None
        columns = find_columns(names, self._options)
        self._report.ignore(columns.others(names).values())
        return _Shape(
            [None if index is None else names[index] for index in columns],
            missing_fields(names, self._options),
            DeleteMarks(names, columns, self._options),
        )

    def _lacks(self, fields: list[str], value: dict[str, Any]) -> InputError:
        if self._found_a_record:  # so the columns are named rightly, and this row is at fault
            names = (getattr(self._options, f"{field}_column") or field for field in fields)
            return InputError(f"this row has no {' or '.join(map(quoted, names))}")
        error = no_column(fields, list(value), self._options)
        if any(isinstance(inner, dict | list) for inner in value.values()):
            return InputError(f"{error}; {_NESTED_ADVICE}")
        return error

    def _flatten(self, value: dict[str, Any]) -> None:
        """Bring up the fields of the parents, as `by.0.name`. A field that has that very name wins."""
        while parents := [
            name for name in value if isinstance(value[name], dict | list) and fold(name) in self._parents
        ]:
            for parent in parents:
                inner = value.pop(parent)
                taken = {fold(name) for name in value}
                for name, field in inner.items() if isinstance(inner, dict) else enumerate(inner):
                    if fold(f"{parent}.{name}") not in taken:
                        value[f"{parent}.{name}"] = field
