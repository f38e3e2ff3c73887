"""What `roshi replicate` and `roshi backup` share: their options, their metrics, and going on for ever."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, nullcontext, suppress
from math import inf
from typing import Annotated

from typer import Option

from roshi.backup.follow import LOG_INTERVAL_S, RETRY_S, Lag
from roshi.cli.common.console import StoppedError, run
from roshi.cli.common.options import host_and_port
from roshi.cli.common.progress import showing
from roshi.errors import UnavailableError
from roshi.scanning.progress import Progress

log = logging.getLogger("roshi")

Once = Annotated[bool, Option("--once", help="Exit when it has caught up.")]
MetricsAddress = Annotated[str | None, Option(help="Where to serve /metrics. [default: nowhere]")]


def keep_running(
    work: Callable[[Progress, Lag], Awaitable[None]],
    namespace: str,
    address: str | None,
    *,
    lag_s: float = 0,
    once: bool,
) -> None:
    """Run `work`, which opens the farms. Unless `once`, it is tried again, and a signal is no failure.

    `lag_s` is the lag at the start.
    """
    listen_on = host_and_port(address, "the metrics address") if address else None

    async def repeat(progress: Progress) -> None:
        lag, logged_at = Lag(time.monotonic() - lag_s), -inf
        async with _serving_metrics(namespace, lag, *listen_on) if listen_on else nullcontext():
            while True:
                try:
                    return await work(progress, lag)
                except UnavailableError as error:
                    if once:
                        raise
                    if time.monotonic() - logged_at >= LOG_INTERVAL_S:
                        logged_at = time.monotonic()
                        log.warning("waiting for the farm: %s", error)
                await asyncio.sleep(RETRY_S)

    with nullcontext() if once else suppress(StoppedError), showing() as progress:
        run(repeat(progress))


def _serving_metrics(namespace: str, lag: Lag, host: str, port: int) -> AbstractAsyncContextManager[None]:
    """Serve /metrics. A run that reports to nobody does not pay for these imports."""
    from roshi.server.http.embedded import serving_metrics
    from roshi.telemetry.prometheus import Following

    def render() -> bytes:
        return Following(namespace, lag.seconds, lag.copies, lag.stopped).render()

    return serving_metrics(render, host, port)
