"""From JSON objects to rows."""

from collections.abc import Iterator
from functools import lru_cache, partial

from roshi.errors import InputError
from roshi.files.columns import find_columns
from roshi.files.export import ExportCheck
from roshi.files.findings import Findings
from roshi.files.lines import at_line
from roshi.files.options import ReadOptions
from roshi.files.rows import Row, RowBuilder, is_clear
from roshi.text import quoted

#: Objects of one file have few distinct sets of names, so each set is matched to the fields once.
MAX_CACHED_SHAPES = 16


def object_rows(
    values: Iterator[tuple[int, object]], options: ReadOptions, findings: Findings
) -> Iterator[Row]:
    columns_of = lru_cache(MAX_CACHED_SHAPES)(partial(find_columns, options=options))
    builder = RowBuilder(options, usual_decimal=".")
    exports = ExportCheck(findings)
    line = 1
    for line, record in values:
        try:
            if not isinstance(record, dict):
                raise InputError(f"expected an object with key, score and member, not {quoted(str(record))}")
            if exports.is_event(line, record):
                names, cells = tuple(record), tuple(record.values())
                columns = columns_of(names, needs_member=False)
                if columns.member is None and not is_clear(cells, columns):
                    columns = columns_of(names)
                yield builder.build(line, cells, columns)
        except InputError as error:
            raise at_line(line, error) from None
    try:
        exports.finish()
    except InputError as error:
        raise at_line(line, error) from None
