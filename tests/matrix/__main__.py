"""`python -m tests.matrix [--seed N] [--sample N] [--only PATTERN] [--processes N]`"""

import argparse
import asyncio
import fnmatch
import gc
import logging
import multiprocessing
import random
import sys
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

import uvloop

from roshi.testing.processes import end_with_parent
from tests.harness.lab import Lab
from tests.harness.rig import Rig
from tests.matrix.cells import Matrix

CELL_TIMEOUT_S = 30
PROGRESS_EVERY_CELLS = 1_000


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.matrix", description="The crash matrix.")
    parser.add_argument(
        "--seed", type=int, default=1, help="picks the sample, and what each cell leaves open"
    )
    parser.add_argument("--sample", type=int, help="run only so many cells")
    parser.add_argument(
        "--only", default="*", help="run only the cells that match, such as '1/grow/*/wipe/*'"
    )
    parser.add_argument("--processes", type=int, default=2, help="how many processes share the cells")
    parser.add_argument("--verbose", action="store_true", help="show the product's log, and tracebacks")
    options, started = parser.parse_args(), time.monotonic()
    with (
        tempfile.TemporaryDirectory(prefix="roshi-matrix-") as folder,
        multiprocessing.get_context("fork").Pool(options.processes, end_with_parent) as processes,
    ):
        shares = [(options, share, Path(folder, str(share))) for share in range(options.processes)]
        counts = sum(processes.starmap(_run_share, shares), Counter())
    cells, failed = counts.pop("cells", 0), counts.pop("failed", 0)
    print(f"cells {cells:,}, failed {failed:,}; took {time.monotonic() - started:.0f} s")
    for what, count in sorted(counts.items()):
        print(f"  {what} in {count:,}")
    if failed:
        print(f"FAILED; to replay one: python -m tests.matrix --seed {options.seed} --verbose --only CELL")
    return 1 if failed or not cells else 0


def _run_share(options, share, folder):
    logging.basicConfig(level=logging.INFO if options.verbose else logging.CRITICAL)
    with Lab(folder) as lab:
        return uvloop.run(_play_share(Rig(lab), options, share))


async def _play_share(rig, options, share):
    matrix = await Matrix.rehearse(rig)
    cells = [cell for cell in matrix.cells() if fnmatch.fnmatchcase(str(cell), options.only)]
    random.Random(options.seed).shuffle(cells)
    mine, counts = cells[: options.sample][share :: options.processes], Counter()
    gc.freeze()
    gc.set_threshold(50_000)
    for number, cell in enumerate(mine, 1):
        counts["cells"] += 1
        try:
            async with asyncio.timeout(CELL_TIMEOUT_S):
                counts.update(await matrix.play(cell, options.seed))
        except Exception as error:
            counts["failed"] += 1
            print(f"{cell}: {traceback.format_exc() if options.verbose else repr(error)}", flush=True)
        if number % PROGRESS_EVERY_CELLS == 0:
            print(f"process {share + 1}: {number:,} of {len(mine):,} cells", file=sys.stderr, flush=True)
    return counts


if __name__ == "__main__":
    sys.exit(main())
