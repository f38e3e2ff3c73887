"""An import. A write cannot be taken back, so a file is checked whole before the first one.

A file is checked by itself first, so that a bad one founds no farm, and its rows go to a spool. They are
then checked against the farm, and at last written. A pipe may never end, so each of its rows is written as
soon as it has been checked.
"""

import os
from collections.abc import AsyncIterator, Iterator
from itertools import chain, compress, islice
from operator import attrgetter, not_
from typing import BinaryIO, cast

from roshi.backup.load import Loader
from roshi.backup.retention import Retention
from roshi.backup.source import Input, Spool, in_batches
from roshi.errors import InputError
from roshi.events import FLOOR, Event, unit_of_time
from roshi.farm.admission import first_expired, likely_unit, too_far_ahead
from roshi.farm.clearing import refuse_wrong_units
from roshi.farm.coordinator import Coordinator
from roshi.files import Batch, ReadOptions, ReadReport, Row, read_rows
from roshi.files.report import at_line
from roshi.files.rows import Export
from roshi.pool.pool import Pool
from roshi.pool.topology.policies import Policies
from roshi.scanning.progress import Progress
from roshi.server.settings import Limits
from roshi.support.tasks import in_own_thread


def checked_rows(stream: BinaryIO, options: ReadOptions, report: ReadReport) -> Iterator[Row]:
    """Give a file's rows, after every check that needs no farm."""
    max_key, max_member = Limits.max_key_bytes, Limits.max_member_bytes
    found = False
    for row in read_rows(stream, options, report):
        line, event, _, export = row
        if export or (len(event.key) <= max_key and len(event.member) <= max_member) or options.as_is:
            found = True
            yield row
        else:
            cause = (
                f"the key has {len(event.key)} bytes and the member {len(event.member)}, more than servers "
                "take by default: pass --as-is if yours have a higher --max-key-bytes or --max-member-bytes"
            )
            report.bad_row(line, cause, skip=options.skip_bad_rows)
    if not found:
        _refuse_only_bad_rows(report)


def _refuse_only_bad_rows(report: ReadReport) -> None:
    """Raise if rows were skipped. It is called when none was good, which must not pass for an empty file."""
    if report.skipped:
        raise InputError(f"every row is bad, as is {report.reasons[0]}")


class Import:
    """The import of one file or pipe. Call `begin`, open the farm, and then call `admit` and `write`."""

    def __init__(self, stream: BinaryIO, options: ReadOptions, accept_loss: bool, progress: Progress) -> None:
        self.report = ReadReport()
        #: Every row up to this line has been written.
        self.last_line = 0
        self._options, self._accept_loss, self._progress = options, accept_loss, progress
        self._input = Input(stream)
        self._rows = checked_rows(cast(BinaryIO, self._input), options, self.report)
        self._spool = Spool() if self._input.seekable() else None
        self._has_clears = self._has_later_exports = False
        #: The unit of the rows' scores, once some have read as times.
        self._unit: str | None = None
        #: Whether all clears have passed. To judge one again among the writes could stop a file halfway.
        self._clears_are_checked = False

    def stop(self) -> None:
        """Read no further. A pipe's whole rows are still written, and then an InputError comes."""
        self._input.stopped = True

    def close(self) -> None:
        if self._spool:
            self._spool.close()

    async def begin(self) -> Retention | None:
        """Check a file, or the first row of a pipe. Give the limits of the export that it starts with."""
        if self._spool:
            await self._fill(self._spool)
        else:
            first = await in_own_thread(lambda: list(islice(self._rows, 1)))
            self._rows = chain(first, self._rows)
        return Retention.decode(self.report.first_export)

    async def admit(self, farm: Coordinator) -> None:
        """Raise if the farm would refuse a row of the file, or would not keep all of an export."""
        self._require_kept(self.report.first_export, farm.pool)
        if self._spool and (farm.pool.topology.policies or self._has_clears or self._has_later_exports):
            async for _ in self._admitted("check", farm, ReadReport()):
                pass
            self._clears_are_checked = True

    async def write(self, farm: Coordinator, loader: Loader) -> None:
        async for batch in self._admitted("import", farm, self.report):
            loader.bounded = batch.export is None  # a farm held an export's tombstones, however many
            await loader.load(batch)
            self.last_line = batch.lines[-1]
        if not self.last_line:
            _refuse_only_bad_rows(self.report)

    async def _fill(self, spool: Spool) -> None:
        self._progress.begin("check", os.fstat(self._input.fileno()).st_size)
        position = 0
        async for batch in in_batches(self._rows):
            spool.add(batch)
            self._unit = self._unit or _unit_of(batch)
            self._has_clears |= bool(_clears(batch))
            self._has_later_exports |= batch.export not in (None, self.report.first_export)
            self._progress.advance(self.report.bytes_read - position, len(batch.events))
            position = self.report.bytes_read

    async def _admitted(self, label: str, farm: Coordinator, report: ReadReport) -> AsyncIterator[Batch]:
        """Give the rows that the farm takes. Those that are skipped are counted in the report."""
        self._progress.begin(label, self._spool.events if self._spool else None)
        export = self.report.first_export
        async for batch in self._spool.batches() if self._spool else in_batches(self._rows):
            if self._spool and self._input.stopped:
                raise InputError("stopped before the end")
            if batch.export != export:
                export = batch.export
                self._require_kept(export, farm.pool)
            if not self._spool:
                self._unit = self._unit or _unit_of(batch)
            if not self._clears_are_checked and (clears := _clears(batch)):
                await self._check_clears(clears, farm, forced=export is not None or self._options.as_is)
            # A farm has held an export's events, so they come back whatever their scores.
            if export is None and farm.pool.topology.policies:
                for part in Batch.of(list(self._within_policies(batch, farm.pool, report))):
                    yield part
            else:
                yield batch
            self._progress.advance(len(batch.events), len(batch.events))

    async def _check_clears(
        self, clears: dict[int, tuple[bytes, float]], farm: Coordinator, *, forced: bool
    ) -> None:
        try:
            farm.pool.topology.require_stored("a clear")
        except InputError as error:
            raise at_line(min(clears), error) from None
        if not forced:
            await refuse_wrong_units(
                farm.reader, farm.pool, clears, noun="line", flag="--as-is", files_unit=self._unit
            )

    def _within_policies(self, batch: Batch, pool: Pool, report: ReadReport) -> Iterator[Row]:
        now_s = pool.latest_now_s()
        for line, event, deleted in zip(batch.lines, batch.events, batch.deleted, strict=True):
            if objection := self._objection(event, deleted, pool.topology.policies, now_s):
                report.bad_row(line, objection, skip=self._options.skip_bad_rows)
            else:
                yield line, event, deleted, None

    def _require_kept(self, export: Export, pool: Pool) -> None:
        limits = Retention.decode(export)
        if limits and not self._accept_loss:
            limits.require_kept_in(pool, "the export")

    def _objection(self, event: Event, deleted: bool, policies: Policies, now_s: float) -> str | None:
        """Say why a policy refuses a score, or would drop it only because it is in the wrong unit."""
        if ahead := too_far_ahead([event], policies, now_s, inserts=not deleted):
            return ahead[1]
        if self._options.as_is or not (expired := first_expired([event], policies, now_s)):
            return None
        in_own_unit = likely_unit(event.score, now_s) in (None, policies.find(event.key).unit)
        return None if in_own_unit else f"{expired[1]}. --unit sets the unit of dates"


def _unit_of(batch: Batch) -> str | None:
    """Give the unit of the newest insert's score, if that is a time."""
    inserts = compress(batch.events, map(not_, batch.deleted))
    return unit_of_time(max(map(attrgetter("score"), inserts), default=0))


def _clears(batch: Batch) -> dict[int, tuple[bytes, float]]:
    """Give the key and the score of each clear, by its line."""
    if not any(batch.deleted):
        return {}
    tombstones = compress(zip(batch.lines, batch.events, strict=True), batch.deleted)
    return {line: (key, score) for line, (key, score, member) in tombstones if member == FLOOR}
