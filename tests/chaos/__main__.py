"""`python -m tests.chaos --seed N [--seeds K] [--total N] [--operations N]`"""

import argparse
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from tests.chaos.checker import LOST_WRITE, RETURNED_DELETE, STALE_READ
from tests.chaos.run import run
from tests.chaos.schedule import FAULTS, LOSSES, OPERATIONS_PER_ROUND, RESHARDS, make_schedule
from tests.harness.lab import Lab

MAX_FROZEN_REQUEST_S = 1.0
MAX_LINES_OF_A_KIND = 5
_OPS = ("inserts", "deletes", "clears", "resets")
_NAMED = (LOST_WRITE, RETURNED_DELETE, STALE_READ)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description="The fault run.")
    parser.add_argument("--seed", type=int, default=1, help="the first seed")
    parser.add_argument("--seeds", type=_positive, default=1, help="how many seeds to run, one after another")
    parser.add_argument(
        "--total", type=_positive, default=1, help="go on with more seeds, to so many operations"
    )
    parser.add_argument(
        "--operations",
        type=_positive,
        default=OPERATIONS_PER_ROUND,
        help=f"the fewest for each seed; every {OPERATIONS_PER_ROUND} add a round of all the faults",
    )
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a stopped process must not outlive us
    sys.stdout.reconfigure(line_buffering=True)

    total, slowest_s, failed, started = Counter(), 0.0, [], time.monotonic()
    seed = options.seed - 1
    # A failure ends the search for more operations, since a run that cannot start makes none.
    while seed + 1 < options.seed + options.seeds or (total["operations"] < options.total and not failed):
        seed += 1
        counts, seed_slowest_s, passed = _run_seed(seed, options.operations)
        total, slowest_s = total + counts, max(slowest_s, seed_slowest_s)
        failed += [] if passed else [seed]
    print(f"seeds {options.seed} to {seed}: {_summary(total, slowest_s, started)}")
    for seed in failed:
        print(f"FAILED; to replay: python -m tests.chaos --seed {seed} --operations {options.operations}")
    return 1 if failed else 0


def _positive(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def _run_seed(seed, operations):
    schedule, started, passed = make_schedule(seed, operations), time.monotonic(), False
    print(f"schedule {seed}: {schedule}")
    folder = Path(tempfile.mkdtemp(prefix=f"roshi-chaos-{seed}-"))
    try:
        with Lab(folder) as lab:
            result = run(lab, schedule)
        slowest_s = result.history.slowest_under_freeze_s() if schedule.has_spare_cluster else 0.0
        if slowest_s > MAX_FROZEN_REQUEST_S:
            result.troubles.append(f"a request took {slowest_s:.2f} s while a replica was frozen")
        counts = _counts(result, schedule)
        print(
            f"seed {seed}: {_summary(counts, slowest_s, started)}; largest worker {result.megabytes:.0f} MB"
        )
        for line in _details(result):
            print(f"  {line}")
        passed = not (result.violations or result.troubles)
    finally:
        if passed:
            shutil.rmtree(folder)
        else:
            print(f"  the logs and the data are in {folder}")
    return counts, slowest_s, passed


def _counts(result, schedule):
    counts = result.done + Counter(v.kind if v.kind in _NAMED else "other" for v in result.violations)
    counts.update(other=len(result.troubles), operations=len(result.history))
    counts["failed" if schedule.has_spare_cluster else "failed with 2"] += len(result.errors)
    counts["degraded"] += len(result.degraded)
    connections = [connection for watch in result.history.watches for connection in watch.connections]
    counts.update(f"{message.op}s" for connection in connections for message in connection.messages)
    counts.update(connections=len(connections), hits=result.cache_hits)
    return counts


def _summary(counts, slowest_s, started):
    def listing(*names):
        return ", ".join(f"{name} {counts[name]}" for name in names)

    return (
        f"operations {counts['operations']:,}; faults: {listing(*FAULTS)}; "
        f"reshards: {listing(*RESHARDS)} ({counts['paused']} with a server paused); "
        f"losses: {listing(*LOSSES)} ({counts['loss in a reshard']} in a reshard); "
        f"{listing('burial', 'policies', 'clock step', 'restart')}; "
        f"{', '.join(f'{kind}s {counts[kind]}' for kind in _NAMED)}, "
        f"other violations {counts['other']}; failed requests {counts['failed']} with 3 clusters "
        f"and {counts['failed with 2']} with 2, "
        f"degraded reads {counts['degraded']}; slowest under freeze {slowest_s:.3f} s; "
        f"keys from a cache {counts['hits']:,}; watches {counts['connections']}, which were sent "
        f"{listing(*_OPS)}; "
        f"took {time.monotonic() - started:.0f} s"
    )


def _details(result):
    lines = list(result.troubles)
    for kind in dict.fromkeys(violation.kind for violation in result.violations):
        lines += [str(v) for v in result.violations if v.kind == kind][:MAX_LINES_OF_A_KIND]
    if not lines:
        return []
    for operations in (result.errors, result.degraded):
        lines += [
            f"server {op.server} at {op.span.start:.3f} s: {op.error or 'a degraded read'}"
            for op in operations[:MAX_LINES_OF_A_KIND]
        ]
    return lines + [f"{span.start:.3f} to {span.end:.3f} s: {step}" for span, step in result.timeline]


if __name__ == "__main__":
    sys.exit(main())
