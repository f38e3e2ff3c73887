"""`roshi export`."""

import sys

from roshi.backup import export as exporter
from roshi.cli.console import run
from roshi.cli.options import KeysPerSecond, Pool
from roshi.cli.progress import showing
from roshi.events import Event
from roshi.farm.coordinator import Coordinator
from roshi.farm.settings import FarmSettings
from roshi.files import export_footer, export_header, export_line
from roshi.walker.progress import Progress
from roshi.walker.scan import Pace


def export(pool: Pool, rate: KeysPerSecond = 0) -> None:
    """Write the whole farm, tombstones included, to stdout as JSON Lines."""
    out, count = sys.stdout.buffer, 0

    def write(events: list[Event], deleted: bool) -> None:
        nonlocal count
        count += len(events)
        out.write(b"".join([export_line(event, deleted) for event in events]))

    async def work(progress: Progress) -> None:
        async with Coordinator(pool, FarmSettings(), bootstrap=False) as farm:
            out.write(export_header())
            await exporter.export(farm.routes, Pace(rate), progress, write)
            out.write(export_footer(count))

    with showing() as progress:
        run(work(progress))
