"""Measures Roshi on farms of its own: 3 clusters of 2 instances on loopback, with a write quorum of 2.

Each workload's figures are saved as soon as it ends, in place of those that the file had for it. Then
the tables of the whole file go to stdout. Progress goes to stderr. The exit code is 1 if a run failed.
"""

import argparse
import shutil
import signal
import sys
import time
from fnmatch import fnmatchcase
from pathlib import Path

from benchmarks import runner
from benchmarks.reporting import chart, ratios, report
from benchmarks.reporting.results import Results
from benchmarks.requests.wrk import MIN_RUN_S
from benchmarks.rig import cache, machine
from benchmarks.rig.sides import BASE, ORIGINAL, OURS, PROGRAMS, Side
from benchmarks.suites import SUITES, WORKLOADS
from benchmarks.workloads import general
from benchmarks.workloads.workload import Setting, Workload
from roshi.errors import ConfigError
from roshi.testing.processes import bundled_server
from tests.harness.programs import BIN

#: Beyond it, stored scores would reach those of the events that the loads insert.
MAX_SCALE = 20
MAX_SECONDS = 600
DEFAULT_SECONDS = 0.5
DEFAULT_RESULTS = cache.ROOT / "build" / "bench.json"


def _parser() -> argparse.ArgumentParser:
    listing = "\n\n".join(
        f"workloads of {name}:\n" + "\n".join(f"  {each.name:20}{each.title}" for each in workloads)
        for name, workloads in SUITES.items()
        if name != "general"
    )
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog=f"{listing}\n\n{general.describe()}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--suite", choices=SUITES, help="they are listed below; default: compare and more")
    add("--base", metavar="COMMIT", help="install this commit apart, and measure it too")
    add("--peer", type=Path, metavar="FOLDER", help="holds the original's roshi-server and roshi-walker")
    add("--only", default="*", metavar="NAMES", help="workloads, with commas between; * matches anything")
    add("--skip", metavar="NAMES", help="workloads to leave out, named in the same way")
    add("--resume", action="store_true", help="leave out the workloads that the file has with no failure")
    add("--report", action="store_true", help="measure nothing: only present the file")
    add("--rounds", type=int, help="default: each workload's own, 1 to 21")
    add("--max-rounds", type=int, help="lowers the rounds of the workloads that have more")
    add("--seconds", type=float, default=DEFAULT_SECONDS, help="of a load's round; default: %(default)s")
    add("--scale", type=float, default=1, help="multiplies the number of keys; default: 1")
    add("--workers", type=int, help="processes of our server and the base's; default: their own")
    add("--no-ceiling", action="store_true", help="leave out the runs of Redis alone")
    add("--no-compression", action="store_true", help="run the instances with `rdbcompression no`")
    add("--redis-server", metavar="FILE", help="or `bundled`; default: the one on PATH, or else the bundled")
    add("--json", type=Path, metavar="FILE", help="holds every round's figures; default: build/bench.json")
    add("--other-run", type=Path, action="append", default=[], metavar="FILE", help="gives ratios a range")
    add("--chart", type=Path, metavar="FILE", help="save the file's ratios to the original as SVG")
    return parser


def _check(options: argparse.Namespace) -> None:
    if any(rounds is not None and rounds < 1 for rounds in (options.rounds, options.max_rounds)):
        raise ValueError("--rounds and --max-rounds must be 1 or more")
    if not MIN_RUN_S <= options.seconds <= MAX_SECONDS or not 0 < options.scale <= MAX_SCALE:
        raise ValueError(
            f"--seconds must be {MIN_RUN_S} to {MAX_SECONDS}, --scale above 0, up to {MAX_SCALE}"
        )
    for path in filter(None, (options.json, options.chart)):
        if not path.parent.is_dir():
            raise ValueError(f"there is no folder {path.parent}")
    for path in [options.json] * options.report + options.other_run:
        if not path.exists():
            raise ValueError(f"there are no results in {path}")
    if not (options.report or shutil.which("wrk")):
        raise ValueError("wrk is not on PATH")


def _workloads(options: argparse.Namespace, results: Results) -> list[Workload]:
    known = SUITES.get(options.suite, WORKLOADS)
    names = _named(options.only, known)
    if options.skip:
        names -= _named(options.skip, known)
    chosen = [each for each in known if each.name in names]
    return [each.scaled(options.scale) for each in chosen if not (options.resume and _done(each, results))]


def _named(patterns: str, known: list[Workload]) -> set[str]:
    names = set()
    for pattern in patterns.split(","):
        matches = {each.name for each in known if fnmatchcase(each.name, pattern)}
        if not matches:
            raise ValueError(f"there is no workload {pattern!r}: see --help")
        names |= matches
    return names


def _done(workload: Workload, results: Results) -> bool:
    return workload.name in results.setups and workload.name not in results.failures


def _redis_server(wanted: str | None) -> Path:
    if wanted != "bundled" and (found := shutil.which(wanted or "redis-server")):
        return Path(found)
    if wanted in (None, "bundled"):
        return bundled_server()
    raise ValueError(f"cannot run {wanted}")


def _setting(options: argparse.Namespace) -> tuple[Setting, dict[str, str]]:
    """Make the run's setting, and a description of it for the report."""
    binary, sides = _redis_server(options.redis_server), [Side(OURS, BIN, options.workers)]
    about = machine.describe(binary) | {
        "workers": str(options.workers or "the default"),
        "seconds in a load's round": f"{options.seconds:g}",
        "scale": f"{options.scale:g}",
        "rdbcompression": "no" if options.no_compression else "yes, the default",
        OURS: machine.revision(),
    }
    if options.base:
        about[BASE], programs = cache.build(options.base)
        sides.append(Side(BASE, programs, options.workers))
    if options.peer:
        for program in PROGRAMS:
            if not shutil.which(options.peer.resolve() / program):
                raise ValueError(f"{options.peer} has no program {program}")
        sides.append(Side(ORIGINAL, options.peer.resolve()))
    setting = Setting(
        {side.name: side for side in sides},
        binary,
        cache.folder(),
        options.seconds,
        rounds=options.rounds,
        max_rounds=options.max_rounds,
        scale=options.scale,
        ceiling=not options.no_ceiling,
        compression=not options.no_compression,
    )
    return setting, about


def _measure(
    setting: Setting, about: dict[str, str], workloads: list[Workload], results: Results, path: Path
) -> None:
    began = time.monotonic()
    with setting.kept:
        for workload in workloads:
            started = time.monotonic()
            newer = runner.measure(setting, workload)
            newer.setups[workload.name] = about
            results.take(newer)
            results.save(path)
            now = time.monotonic()
            print(
                f"== {workload.name} took {now - started:.0f} s; {now - began:.0f} s in all", file=sys.stderr
            )


def main() -> int:
    parser = _parser()
    options = parser.parse_args()
    if not options.json:
        options.json = DEFAULT_RESULTS
        DEFAULT_RESULTS.parent.mkdir(exist_ok=True)
    try:
        _check(options)
        results, *other_runs = map(Results.load, [options.json, *options.other_run])
        workloads = [] if options.report else _workloads(options, results)
        setting, about = _setting(options) if workloads else (None, {})
    except (ValueError, ConfigError) as error:
        parser.error(str(error))
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the farms are removed
    if setting:
        _measure(setting, about, workloads, results, options.json)
    print(report.markdown(results, other_runs))
    if options.chart:
        if not (drawn := ratios.to_the_original(results)):
            parser.error(f"--chart draws ratios to the original, and {options.json} has none: give --peer")
        options.chart.write_text(chart.svg(drawn), "utf-8")
    return int(any(workload.name in results.failures for workload in workloads))


if __name__ == "__main__":
    sys.exit(main())
