"""The walk: check every key on all its replicas, and repair what differs."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Iterable

from roshi import metrics as names
from roshi.errors import InstanceError, UnavailableError
from roshi.farm.coordinator import Coordinator
from roshi.farm.repair.sync import Mode, synchronise
from roshi.pool.lost_state import counters
from roshi.pool.pool import Pool
from roshi.pool.topology.copies import without_a_source
from roshi.pool.topology.discovery import UnusedFarmError
from roshi.pool.topology.record import Topology
from roshi.scanning.pace import Pace
from roshi.scanning.progress import Progress
from roshi.scanning.scan import KeyScan, listed_keys
from roshi.walker.summary import Summary

log = logging.getLogger("roshi")

#: A daemon rests this long between passes, so that it idles on a small or empty farm.
REST_S = 1.0
#: A pass that found what the one before found is logged no more often than this.
QUIET_LOG_INTERVAL_S = 300.0


async def walk(
    farm: Coordinator,
    pace: Pace,
    progress: Progress,
    *,
    dry_run: bool = False,
    only: Iterable[bytes] | None = None,
    accept_loss: bool = True,
) -> Summary:
    """One pass. It checked everything if `unreachable` is empty.

    Without `accept_loss`, an instance that lost keys of which there is no other copy stays lost.
    """
    started, summary, pool = time.monotonic(), Summary(), farm.pool
    await pool.refresh()
    try:
        topology = pool.topology
    except UnusedFarmError:
        return summary
    losses = pool.losses(topology.instances)

    async def check(keys: list[bytes]) -> None:
        outcome = await synchronise(farm.routes, keys, _mode(pool, dry_run))
        summary.add(len(keys), outcome)
        farm.metrics.cells[names.WALK_KEYS] += len(keys)
        if not dry_run:
            outcome.record(farm.metrics.cells)
        progress.advance(outcome.sets, len(keys))

    if only is not None:
        progress.begin("walk", None)
        await pace.run(listed_keys(only), check)
    else:
        scan = KeyScan(farm.routes)
        progress.begin("walk", await scan.size())
        await pace.run(scan.keys(), check)
        summary.note_failures(scan.failures.values())
        summary.strays = scan.misplaced
        await pool.refresh()
        for address, loss in pool.losses(pool.topology.instances).items():
            if loss != losses.get(address):
                summary.unreachable.setdefault(address, "it lost its data during the walk")
        if not (summary.unreachable or dry_run):
            await _conclude(pool, topology, losses, summary, accept_loss)
    summary.seconds = round(time.monotonic() - started, 3)
    return summary


def _mode(pool: Pool, dry_run: bool) -> Mode:
    if dry_run:
        return Mode.COMPARE
    # Our own clock alone must not cost an event.
    return Mode.TRIM if pool.clock.skew_s is None else Mode.EXPIRE


async def _conclude(
    pool: Pool, began_at: Topology, losses: dict[str, bytes], summary: Summary, accept_loss: bool
) -> None:
    """After a complete pass, the instances that it refilled count toward read quorums again."""
    unfilled: set[str] = set()
    if losses and pool.topology is not began_at:
        unfilled = set(losses)
        summary.warnings.append(f"the topology changed meanwhile, so {', '.join(losses)} needs another walk")
    elif orphans := without_a_source(began_at, losses):
        waiting = [copies for copies in orphans if copies.outside or not accept_loss]
        unfilled = {address for copies in waiting for address in copies.written}
        lost = ", ".join(
            sorted({address for copies in orphans for address in copies.written & losses.keys()})
        )
        outcome = (
            "the reshard's other copies may still have them, so resume it"
            if any(copies.outside for copies in orphans)
            else "their reads stay degraded until `roshi walk --once` accepts the loss"
            if waiting
            else "what it lost of them is gone, unless you import a backup"
        )
        share = sum(copies.share for copies in orphans)
        summary.warnings.append(
            f"{lost} lost state, and {share:.1%} of the keys have no other replica: {outcome}"
        )
    for address in (losses.keys() & pool.topology.instances.keys()) - unfilled:
        with contextlib.suppress(InstanceError):  # it stays lost until the next pass
            await counters.note_refill(pool.node(address), began_at.fence, losses[address])
            if not pool.node(address).loss:
                summary.refilled.append(address)
    summary.refilled.sort()
    await pool.note_walk()


async def walk_for_ever(farm: Coordinator, pace: Pace, progress: Progress) -> None:
    last_news: object = None
    logged_at = 0.0
    while True:
        try:
            summary = await walk(farm, pace, progress, accept_loss=False)
        except UnavailableError as error:
            news: object = str(error)
            lines, level = [f"cannot walk: {error}"], logging.WARNING
        else:
            found = summary.divergent, summary.foreign, summary.strays, summary.refilled
            news = found, sorted(summary.unreachable), len(summary.warnings)
            lines = summary.lines()
            level = logging.WARNING if summary.unreachable or summary.warnings else logging.INFO
        if news != last_news or time.monotonic() - logged_at > QUIET_LOG_INTERVAL_S:
            last_news, logged_at = news, time.monotonic()
            log.log(level, "%s", "; ".join(lines))
        await asyncio.sleep(REST_S)
