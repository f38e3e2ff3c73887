"""`roshi walk` compares every key across the clusters, and repairs it."""

import codecs
import contextlib
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, BinaryIO

import typer
from typer import Option

from roshi.cli.common.console import Exit, StoppedError, open_input, print_json, run
from roshi.cli.common.groups import Json
from roshi.cli.common.options import KeysPerSecond, Pool, host_and_port, telemetry_group
from roshi.cli.common.progress import LOG_INTERVAL_S, showing
from roshi.errors import ConfigError, InputError
from roshi.farm.coordinator import Coordinator
from roshi.farm.settings import FarmSettings
from roshi.pool.lease import Lease
from roshi.pool.placement.layout import MODULO, NO_MAX_SIZE
from roshi.scanning.pace import Pace
from roshi.scanning.progress import Progress
from roshi.telemetry.settings import TelemetrySettings
from roshi.telemetry.shared_memory import SharedMemory
from roshi.walker import walk as walker
from roshi.walker.summary import Summary

NAMESPACE = "roshiwalker"
DEFAULT_KEYS_PER_S = 5_000
DAEMON_METRICS_ADDRESS = "127.0.0.1:6060"
MAX_KEY_LINE_BYTES = 2**20


def walk(
    *,
    pool: Pool,
    once: Annotated[bool, Option("--once", help="Walk once, print a summary and exit.")] = False,
    accept_loss: Annotated[
        bool,
        Option(
            "--accept-loss",
            help="Give up what an instance has lost and no replica has. Implies --once.",
            allow_from_autoenv=False,
        ),
    ] = False,
    rate: KeysPerSecond = DEFAULT_KEYS_PER_S,
    dry_run: Annotated[bool, Option("--dry-run", help="Only report. Implies --once.")] = False,
    keys: Annotated[
        Path | None, Option(help="Walk only the keys in this file, one a line; - is stdin. Implies --once.")
    ] = None,
    json: Json = False,
    batch_size: Annotated[int, Option(help="Keys checked in one call.")] = Pace.batch_keys,
    log_interval: Annotated[float, Option(help="Seconds between lines of progress.")] = LOG_INTERVAL_S,
    metrics_address: Annotated[
        str | None,
        Option(help=f"Where to serve /metrics. [default: {DAEMON_METRICS_ADDRESS}; none with --once]"),
    ] = None,
    telemetry: Annotated[TelemetrySettings, telemetry_group(NAMESPACE)],
) -> None:
    """Compare every key across the clusters, and repair what differs.

    Exit codes of --once: 0 all was checked and is whole, 1 something could not be checked or
    refilled, 3 a dry run found differences, 4 another --once is still running.
    """
    if accept_loss and (dry_run or keys):
        raise ConfigError("--accept-loss needs a whole walk, so it does not go with --dry-run or --keys")
    once = once or accept_loss or dry_run or keys is not None
    pace, memory = Pace(rate, batch_size), SharedMemory(1)
    if pool.sharding == MODULO and pool.max_size is None:
        pool = replace(pool, max_size=NO_MAX_SIZE)  # nothing stores the servers' cap, and a guess could trim
    address = DAEMON_METRICS_ADDRESS if metrics_address is None and not once else metrics_address

    async def work(progress: Progress, only: Iterator[bytes] | None) -> Summary:
        farm = Coordinator(pool, FarmSettings(), bootstrap=False, keep_looking=True, shared=memory.shared(0))
        async with contextlib.AsyncExitStack() as stack:
            if address or telemetry.statsd:
                await _report_metrics(stack, telemetry, memory, farm, address)
            await stack.enter_async_context(farm)
            if not once:
                await walker.walk_for_ever(farm, pace, progress)
            if farm.pool.known and not dry_run and only is None:
                await stack.enter_async_context(Lease(farm.pool, "walk", list(farm.pool.known.instances)))
            return await walker.walk(
                farm, pace, progress, dry_run=dry_run, only=only, accept_loss=accept_loss
            )

    with contextlib.ExitStack() as stack:
        file = stack.enter_context(open_input(keys)) if keys else None
        if not once:
            stack.enter_context(contextlib.suppress(StoppedError))
        progress = stack.enter_context(showing(log_interval_s=log_interval))
        summary = run(work(progress, _keys(file) if file else None))
    if once:
        _report(summary, json, dry_run)


async def _report_metrics(
    stack: contextlib.AsyncExitStack,
    telemetry: TelemetrySettings,
    memory: SharedMemory,
    farm: Coordinator,
    address: str | None,
) -> None:
    """Start to report metrics. The imports are here so that a walk that reports to nobody starts quickly."""
    from roshi.server.http.embedded import serving_metrics
    from roshi.telemetry.reporter import Reporter

    reporter = await stack.enter_async_context(Reporter(telemetry, memory, 0, farm))
    if address:
        listen_on = host_and_port(address, "the metrics address")
        await stack.enter_async_context(serving_metrics(reporter.render, *listen_on))


def _keys(file: BinaryIO) -> Iterator[bytes]:
    for number, line in enumerate(iter(lambda: file.readline(MAX_KEY_LINE_BYTES + 1), b""), 1):
        if len(line) > MAX_KEY_LINE_BYTES:
            raise InputError(
                f"line {number} of --keys is longer than the limit of {MAX_KEY_LINE_BYTES} bytes"
            )
        if number == 1:
            if line.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
                raise InputError("the file of --keys is in UTF-16: save it as UTF-8")
            line = line.removeprefix(codecs.BOM_UTF8)
        if key := line.rstrip(b"\r\n"):
            yield key


def _report(summary: Summary, json: bool, dry_run: bool) -> None:
    if json:
        print_json(asdict(summary))
    else:
        print(*summary.lines(), sep="\n")
    if summary.unreachable:
        raise typer.Exit(Exit.FAILED)
    if dry_run and (summary.divergent or summary.lost):
        raise typer.Exit(Exit.DIFFERENCES)
    if summary.lost:
        raise typer.Exit(Exit.FAILED)
