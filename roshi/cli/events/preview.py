"""`roshi import --dry-run`: what a file would write, found without a farm."""

import json
import sys
from collections import Counter
from typing import BinaryIO

from roshi.backup.importing import checked_rows
from roshi.cli.common.console import print_json, warn
from roshi.events import FLOOR
from roshi.files import OPS, ReadOptions, ReadReport, export_line
from roshi.support.text import quoted

EVENTS_SHOWN = 10


def by_op(counts: Counter[str]) -> dict[str, int]:
    return {f"{op}s": counts[op] for op in OPS}


def counted(counts: Counter[str]) -> str:
    """Spell the counts as "3 events (2 inserts, 1 delete, 0 clears)"."""
    total = _number_of("event", sum(counts[op] for op in OPS))
    return f"{total} ({', '.join(_number_of(op, counts[op]) for op in OPS)})"


def skipped(report: ReadReport) -> str:
    """Give the clause about skipped rows that a result ends with, if there were any."""
    return f"; skipped {_number_of('bad row', report.skipped)}" if report.skipped else ""


def tell_skipped(report: ReadReport) -> None:
    for reason in report.reasons:
        warn(f"skipped {reason}")


def _number_of(noun: str, count: int) -> str:
    # Scripts read it, so digits are not grouped.
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def preview(stream: BinaryIO, options: ReadOptions, as_json: bool) -> None:
    report = ReadReport()
    first: list[str] = []
    counts: Counter[str] = Counter()
    for _, event, deleted, _ in checked_rows(stream, options, report):
        if len(first) < EVENTS_SHOWN:
            first.append(export_line(event, deleted).decode())
        if not deleted:
            counts["insert"] += 1
        else:
            counts["clear" if event.member == FLOOR else "delete"] += 1
    total, ignored = counts.total(), report.ignored_columns
    tell_skipped(report)
    if as_json:
        found = {"skipped": report.skipped, "first": list(map(json.loads, first)), "ignored_columns": ignored}
        print_json({"events": total, **by_op(counts), **found})
        return
    more = f"... and {total - len(first):,} more\n" if total > len(first) else ""
    text = (
        f"{''.join(first)}{more}"
        f"ignored columns: {', '.join(map(quoted, ignored)) or 'none'}\n"
        f"would import {counted(counts)}{skipped(report)}; nothing was written\n"
    )
    sys.stdout.buffer.write(text.encode())  # UTF-8 in any locale, as an export is
