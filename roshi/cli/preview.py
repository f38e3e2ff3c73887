"""`roshi import --dry-run`: what a file would write, found without a farm."""

import json
import sys
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from roshi.cli.console import print_json
from roshi.events import FLOOR
from roshi.files import Batch, Findings, export_line
from roshi.text import plural, quoted

EVENTS_SHOWN = 10


class Preview:
    def __init__(self) -> None:
        self._first: list[str] = []
        self._counts = Counter(insert=0, delete=0, clear=0)

    def read(self, batches: Iterator[Batch]) -> None:
        for batch in batches:
            for row in islice(batch.rows(), EVENTS_SHOWN - len(self._first)):
                self._first.append(export_line(row.event, row.deleted).decode())
            deletes, clears = sum(batch.deleted), [event.member for event in batch.events].count(FLOOR)
            self._counts.update(insert=len(batch.events) - deletes, delete=deletes - clears, clear=clears)

    def show(self, findings: Findings, as_json: bool) -> None:
        total, ignored = self._counts.total(), findings.ignored_columns
        if as_json:
            counts = {f"{op}s": count for op, count in self._counts.items()}
            first = list(map(json.loads, self._first))
            print_json({"events": total, **counts, "first": first, "ignored_columns": ignored})
            return
        more = f"... and {total - len(self._first):,} more\n" if total > len(self._first) else ""
        counted = ", ".join(plural(count, op) for op, count in self._counts.items())
        text = (
            f"{''.join(self._first)}{more}"
            f"ignored columns: {', '.join(map(quoted, ignored)) or 'none'}\n"
            f"would import {plural(total, 'event')} ({counted}); nothing was written\n"
        )
        sys.stdout.buffer.write(text.encode())  # UTF-8 in any locale, as an export is
