"""The walk: check every key on all its holders, and repair what differs."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator, Iterable
from dataclasses import dataclass, field
from itertools import islice

from roshi import metrics as names
from roshi.errors import InstanceError, UnavailableError
from roshi.farm.coordinator import Coordinator
from roshi.farm.sync import Outcome, synchronise
from roshi.pool.pool import UnusedFarmError
from roshi.pool.topology import store
from roshi.walker.progress import Progress
from roshi.walker.scan import MAX_BATCH_KEYS, KeyScan, Pace

log = logging.getLogger("roshi")

#: A daemon rests this long between passes, so that it idles on a small or empty farm.
REST_S = 1.0
#: A pass that found what the one before found is logged no more often than this.
QUIET_LOG_INTERVAL_S = 300.0


@dataclass
class Summary:
    """Counts are of keys, except `written` (members) and `strays` (sets, by instance)."""

    keys: int = 0
    divergent: int = 0
    repaired: int = 0
    written: int = 0
    unchecked: int = 0
    foreign: int = 0
    unreachable: dict[str, str] = field(default_factory=dict)
    strays: dict[str, int] = field(default_factory=dict)
    seconds: float = 0.0

    def add(self, keys: int, outcome: Outcome) -> None:
        self.keys += keys
        self.divergent += len(outcome.divergent)
        self.repaired += len(outcome.divergent - outcome.unrepaired)
        self.written += outcome.written
        self.unchecked += len(outcome.unchecked)
        self.foreign += len(outcome.foreign)
        self.blame(outcome.failures.values())

    def blame(self, errors: Iterable[InstanceError]) -> None:
        self.unreachable.update((error.address, error.cause) for error in errors)

    def lines(self) -> list[str]:
        counts = f"keys {self.keys}, divergent {self.divergent}, repaired {self.repaired}"
        lines = [f"{counts}, unreachable {len(self.unreachable)}, seconds {self.seconds:.1f}"]
        lines += [f"could not check {address}: {cause}" for address, cause in self.unreachable.items()]
        lines += [
            f"{address} holds {n} sets that it does not own: left alone" for address, n in self.strays.items()
        ]
        if self.foreign:
            lines.append(f"{self.foreign} keys have another type under one of their names: left alone there")
        return lines


async def walk(
    farm: Coordinator,
    pace: Pace,
    progress: Progress,
    *,
    dry_run: bool = False,
    only: Iterable[bytes] | None = None,
) -> Summary:
    """One pass. It checked everything if `unreachable` is empty."""
    started, summary, pool = time.monotonic(), Summary(), farm.pool
    await pool.refresh()
    try:
        marks = {address: pool.node(address).emptied for address in pool.topology.instances}
    except UnusedFarmError:
        return summary

    async def check(keys: list[bytes]) -> None:
        outcome = await synchronise(farm.routes, keys, dry_run=dry_run)
        summary.add(len(keys), outcome)
        farm.metrics.cells[names.WALK_KEYS] += len(keys)
        farm.metrics.cells[names.REPAIR_CALLS] += bool(outcome.divergent)
        farm.metrics.cells[names.REPAIR_WRITES] += outcome.written
        farm.metrics.cells[names.REPAIR_FAILURES] += 0 if dry_run else len(outcome.unrepaired)
        progress.advance(outcome.sets, len(keys))

    if only is not None:
        progress.begin("walk", None)
        await pace.run(_batches(only), check)
    else:
        key_scan = KeyScan(farm.routes)
        progress.begin("walk", await key_scan.size())
        await pace.run(key_scan.keys(), check)
        summary.blame(key_scan.failures.values())
        summary.strays = key_scan.strays
        await _conclude(farm, marks, summary, dry_run)
    summary.seconds = round(time.monotonic() - started, 3)
    return summary


async def _batches(keys: Iterable[bytes]) -> AsyncIterator[list[bytes]]:
    remaining = iter(keys)
    while batch := list(dict.fromkeys(islice(remaining, MAX_BATCH_KEYS))):
        yield batch


async def _conclude(
    farm: Coordinator, marks: dict[str, bytes | None], summary: Summary, dry_run: bool
) -> None:
    """A complete pass gives their votes back to the instances that were empty when it began."""
    pool = farm.pool
    await pool.refresh()
    nodes = [pool.node(address) for address in pool.topology.instances]
    for node in nodes:
        if node.emptied not in (None, marks.get(node.address)):
            summary.unreachable.setdefault(node.address, "it lost its data during the walk")
    if not (summary.unreachable or dry_run):
        for node in nodes:
            with contextlib.suppress(InstanceError):  # it keeps its mark until the next pass
                await store.note_walk(node.bulk, marks.get(node.address))
        pool.walked_at = time.time()


async def walk_for_ever(farm: Coordinator, pace: Pace, progress: Progress) -> None:
    last_news: object = None
    logged_at = 0.0
    while True:
        try:
            summary = await walk(farm, pace, progress)
        except UnavailableError as error:
            news: object = str(error)
            lines, level = [f"cannot walk: {error}"], logging.WARNING
        else:
            news = (summary.divergent, sorted(summary.unreachable), summary.strays, summary.foreign)
            lines, level = summary.lines(), logging.WARNING if summary.unreachable else logging.INFO
        if news != last_news or time.monotonic() - logged_at > QUIET_LOG_INTERVAL_S:
            last_news, logged_at = news, time.monotonic()
            log.log(level, "%s", "; ".join(lines))
        await asyncio.sleep(REST_S)
