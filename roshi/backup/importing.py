"""An import. A write cannot be taken back, so a file is checked whole before the first one.

The file is read once by itself, so that a bad one founds no farm. If the farm could refuse a row, it is
read once more against the farm. The last reading writes. A pipe can be read only once, so each of its
rows is checked just before it is written.
"""

from collections.abc import Iterator
from itertools import chain, islice
from typing import BinaryIO, cast

from roshi.backup.load import Loader
from roshi.backup.retention import Retention
from roshi.backup.source import Input, in_batches
from roshi.errors import InputError
from roshi.events import FLOOR, Event
from roshi.farm.admission import first_expired, likely_unit, too_far_ahead
from roshi.farm.coordinator import Coordinator
from roshi.files import ReadOptions, ReadReport, Row, read_rows
from roshi.files.report import at_line
from roshi.files.rows import Export
from roshi.pool.pool import Pool
from roshi.scanning.progress import Progress
from roshi.server.settings import Limits
from roshi.support.threads import in_own_thread

ROWS_PER_PROGRESS = 10_000


def checked_rows(stream: BinaryIO, options: ReadOptions, report: ReadReport) -> Iterator[Row]:
    """Give a file's rows, after every check that needs no farm."""
    max_key, max_member = Limits.max_key_bytes, Limits.max_member_bytes
    row = None
    for row in read_rows(stream, options, report):
        line, (key, _, member), _, export = row
        if (len(key) <= max_key and len(member) <= max_member) or export or options.as_is:
            yield row
        else:
            cause = (
                f"the key has {len(key)} bytes and the member {len(member)}, which is more than servers take "
                "by default: pass --as-is if yours have a higher --max-key-bytes or --max-member-bytes"
            )
            report.bad_row(line, cause, skip=options.skip_bad_rows)
    if row is None and report.skipped:
        raise InputError(f"every row is bad, as is {report.reasons[0]}")


class Import:
    """The import of one file or pipe. Call `begin`, open the farm, and then call `admit` and `write`."""

    def __init__(self, stream: BinaryIO, options: ReadOptions, accept_loss: bool, progress: Progress) -> None:
        #: The findings of the latest reading.
        self.report = ReadReport()
        #: Every row up to this line has been written.
        self.last_line = 0
        self._input = Input(stream)
        self._options, self._accept_loss, self._progress = options, accept_loss, progress
        self._pipe: Iterator[Row] | None = None
        self._has_clears = self._has_own_rows = self._has_later_exports = False

    def stop(self) -> None:
        """Read no further. The whole rows that were read are still written, and then an InputError comes."""
        self._input.stopped = True

    async def begin(self) -> Retention | None:
        """Check a file, or the first row of a pipe. Give the limits of the export that it starts with."""
        rows = self._read()
        if self._input.seekable():
            await in_own_thread(lambda: self._survey(rows))
        else:
            first = await in_own_thread(lambda: list(islice(rows, 1)))
            self._pipe = chain(first, rows)
        return Retention.decode(self.report.first_export)

    async def admit(self, farm: Coordinator) -> None:
        """Raise if the farm would refuse a row of the file, or would not keep all of an export."""
        self._require_kept(self.report.first_export, farm.pool)
        has_policies = self._has_own_rows and farm.pool.topology.policies
        if has_policies or self._has_clears or self._has_later_exports:
            await self._go_through(farm, None)

    async def write(self, farm: Coordinator, loader: Loader) -> None:
        await self._go_through(farm, loader)

    def _read(self) -> Iterator[Row]:
        if self._input.seekable():
            self._input.seek(self._input.start)
        self.report = ReadReport()
        return checked_rows(cast(BinaryIO, self._input), self._options, self.report)

    def _survey(self, rows: Iterator[Row]) -> None:
        """Read all the rows, and note what the farm may have to be asked about."""
        self._progress.begin("check", self._input.size)
        position = 0
        for count, (_, event, deleted, export) in enumerate(rows, 1):
            if export is None:
                self._has_own_rows = True
            elif export is not self.report.first_export:
                self._has_later_exports = True
            if deleted and event.member == FLOOR:
                self._has_clears = True
            if count % ROWS_PER_PROGRESS == 0:
                self._progress.advance(self.report.bytes_read - position, ROWS_PER_PROGRESS)
                position = self.report.bytes_read

    async def _go_through(self, farm: Coordinator, loader: Loader | None) -> None:
        """Check the rows against the farm, and write them if there is a loader."""
        self._progress.begin("import" if loader else "check", self._input.size)
        position = 0
        async for batch in in_batches(self._admitted(self._pipe or self._read(), farm.pool)):
            if loader:
                loader.bounded = batch.export is None  # a farm held an export's tombstones, however many
                await loader.load(batch)
                self.last_line = batch.lines[-1]
            self._progress.advance(self.report.bytes_read - position, len(batch.events))
            position = self.report.bytes_read

    def _admitted(self, rows: Iterator[Row], pool: Pool) -> Iterator[Row]:
        known_export, policies = self.report.first_export, pool.topology.policies
        for row in rows:
            line, event, deleted, export = row
            if export is not known_export:
                self._require_kept(export, pool)
                known_export = export
            if deleted and event.member == FLOOR:
                try:
                    pool.topology.require_stored("a clear")
                except InputError as error:
                    raise at_line(line, error) from None
            # A farm has held an export's events, so they come back whatever their scores.
            if policies and export is None and (objection := self._objection(event, pool)):
                self.report.bad_row(line, objection, skip=self._options.skip_bad_rows)
            else:
                yield row

    def _require_kept(self, export: Export, pool: Pool) -> None:
        limits = Retention.decode(export)
        if limits and not self._accept_loss:
            limits.require_kept_in(pool, "the export")

    def _objection(self, event: Event, pool: Pool) -> str | None:
        """Say why a policy refuses a score, or would drop it only because it is in the wrong unit."""
        policies, now_s = pool.topology.policies, pool.latest_now_s()
        if ahead := too_far_ahead([event], policies, now_s):
            return ahead[1]
        if self._options.as_is or not (expired := first_expired([event], policies, now_s)):
            return None
        in_own_unit = likely_unit(event.score, now_s) in (None, policies.find(event.key).unit)
        return None if in_own_unit else f"{expired[1]}. --unit sets the unit of dates"
