"""The walk checks every key on all its replicas, and repairs what differs."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Iterable

from roshi import metrics as names
from roshi.errors import InstanceError, UnavailableError
from roshi.farm.coordinator import Coordinator
from roshi.farm.repair.sync import Mode, synchronise
from roshi.farm.routing.retry import on_current_view
from roshi.pool.connections.node import Node
from roshi.pool.lost_state import counters
from roshi.pool.pool import Pool
from roshi.pool.topology.copies import without_a_source
from roshi.pool.topology.record import Topology
from roshi.scanning.pace import Pace
from roshi.scanning.progress import Progress
from roshi.scanning.scan import KeyScan, listed_keys
from roshi.support.tasks import together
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
    accept_loss: bool = False,
) -> Summary:
    """Make one pass. All is well afterwards if the summary's `unreachable` and `lost` are empty.

    Without `accept_loss`, an instance that lost keys of which there is no other copy stays lost.
    """
    started = time.monotonic()
    summary, pool = Summary(), farm.pool
    losses, _ = await _find_losses(farm)
    topology = pool.topology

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
        losses_now, failures = await _find_losses(farm)
        summary.note_failures(failures)
        for address, loss in losses_now.items():
            if loss == counters.UNNAMED:
                summary.unreachable.setdefault(address, "it has lost state, and has not taken a write since")
            elif loss != losses.get(address):
                summary.unreachable.setdefault(address, "it lost its data during the walk")
        if not (summary.unreachable or dry_run):
            await _conclude(pool, topology, losses, summary, accept_loss)
        summary.lost = sorted(losses_now.keys() - summary.refilled)
        if not (topology.epoch or summary.keys or summary.unreachable):
            summary.warnings.append("these instances hold no key: check that they are the servers'")
    summary.seconds = round(time.monotonic() - started, 3)
    return summary


async def _find_losses(farm: Coordinator) -> tuple[dict[str, bytes], list[InstanceError]]:
    """Return the loss of each instance that has lost state, and the errors of those that did not say."""
    losses: dict[str, bytes] = {}
    failures: list[InstanceError] = []

    async def ask(node: Node) -> None:
        try:
            loss = await on_current_view(
                farm.routes, lambda view: counters.find_loss(node, view.topology.fence)
            )
        except InstanceError as error:
            failures.append(error)
            loss = node.loss
        if loss is not None:
            losses[node.address] = loss

    await farm.pool.refresh()  # a survey stores each loss that it finds, which gives that a name
    await together(ask(farm.pool.node(address)) for address in farm.pool.topology.instances)
    return losses, failures


def _mode(pool: Pool, dry_run: bool) -> Mode:
    if dry_run:
        return Mode.COMPARE
    # One machine's clock must not cost an event.
    return Mode.EXPIRE if pool.clock.confirmed else Mode.TRIM


async def _conclude(
    pool: Pool, began_at: Topology, losses: dict[str, bytes], summary: Summary, accept_loss: bool
) -> None:
    """Let the instances that a complete pass has refilled count toward read quorums again."""
    if losses and pool.topology is not began_at:
        summary.warnings.append(f"the topology changed meanwhile, so {', '.join(losses)} needs another walk")
    else:
        for address in sorted(losses.keys() - _unfilled(began_at, losses, summary, accept_loss)):
            with contextlib.suppress(InstanceError):  # it stays lost until the next pass
                await counters.note_refill(pool.node(address), began_at.fence, losses[address])
                if not pool.node(address).loss:
                    summary.refilled.append(address)
    await pool.note_walk()


def _unfilled(topology: Topology, losses: dict[str, bytes], summary: Summary, accept_loss: bool) -> set[str]:
    """Return the instances that stay lost, since some of their keys have no other copy. It warns of those."""
    orphans = without_a_source(topology, losses)
    if not orphans:
        return set()
    waiting = [copies for copies in orphans if copies.outside or not accept_loss]
    if any(copies.outside for copies in orphans):
        outcome = "the reshard's other copies may still have them, so resume it"
    elif waiting:
        outcome = "their reads stay degraded. Restore a backup, if any, and run `roshi walk --accept-loss`"
    else:
        outcome = "what it lost of them is gone, unless you restore a backup"
    lost = sorted({address for copies in orphans for address in copies.written if address in losses})
    share = sum(copies.share for copies in orphans)
    summary.warnings.append(
        f"{', '.join(lost)} lost state, and {share:.1%} of the keys have no other replica: {outcome}"
    )
    return {address for copies in waiting for address in copies.written}


async def walk_for_ever(farm: Coordinator, pace: Pace, progress: Progress) -> None:
    """Walk again and again, as the daemon does. It never accepts a loss."""
    last_news: object = None
    logged_at = 0.0
    while True:
        try:
            summary = await walk(farm, pace, progress)
        except UnavailableError as error:
            news: object = str(error)
            lines, level = [f"cannot walk: {error}"], logging.WARNING
        else:
            found = summary.divergent, summary.foreign, summary.strays, summary.refilled, summary.lost
            news = found, sorted(summary.unreachable), len(summary.warnings)
            lines = summary.lines()
            level = logging.WARNING if summary.unreachable or summary.warnings else logging.INFO
        if news != last_news or time.monotonic() - logged_at > QUIET_LOG_INTERVAL_S:
            last_news, logged_at = news, time.monotonic()
            log.log(level, "%s", "; ".join(lines))
        await asyncio.sleep(REST_S)
