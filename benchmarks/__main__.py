"""Measures Roshi on a farm of its own: 3 clusters of 2 instances on loopback, with a write quorum of 2.

Tables go to stdout and progress to stderr. The exit code is 1 if a run failed; a missed target is
only reported.
"""

import argparse
import json
import shutil
import sys
import tempfile
from dataclasses import asdict, replace
from fnmatch import fnmatchcase
from pathlib import Path

from benchmarks import chart, machine, report, runner
from benchmarks.farm import Farm
from benchmarks.loads import WARM_UP_S, Load
from benchmarks.results import Results
from benchmarks.sides import ORIGINAL, OURS, PROGRAMS, DropIn, Native, Side
from benchmarks.suites import SUITES
from benchmarks.targets import verdicts
from benchmarks.workload import Setting, Workload
from roshi.cli.local import bundled_server
from tests.harness.lab import Lab
from tests.harness.programs import BIN

#: Beyond it, stored scores would reach those of the events that the loads insert.
MAX_SCALE = 20
MAX_SECONDS = 600


def _parser() -> argparse.ArgumentParser:
    listing = "\n\n".join(
        f"workloads of {name}:\n"
        + "\n".join(f"  {each.name:16}{each.title} ({each.data})" for each in suite.workloads)
        for name, suite in SUITES.items()
    )
    seconds = ", ".join(f"{suite.seconds} for {name}" for name, suite in SUITES.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog=listing,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--suite", choices=SUITES, default="compare", help="default: compare; more measures ours alone")
    add("--peer", type=Path, metavar="FOLDER", help="holds the original's roshi-server and roshi-walker")
    add("--only", default="*", metavar="NAMES", help="workloads, with commas between; * matches anything")
    add("--rounds", type=int, default=3, help="default: 3")
    add("--seconds", type=int, help=f"for which each load is timed; default: {seconds}")
    add("--scale", type=float, default=1, help="multiplies the number of keys; default: 1")
    add("--workers", type=int, help="processes of our server; default: its own")
    add("--no-ceiling", action="store_true", help="leave out the runs of Redis alone")
    add("--redis-server", metavar="FILE", help="or `bundled`; default: the one on PATH, or else the bundled")
    add("--json", type=Path, metavar="FILE", help="save the figures of every run")
    add("--chart", type=Path, metavar="FILE", help="save the ratios as SVG; needs --peer")
    return parser


def _check(options: argparse.Namespace) -> None:
    if options.rounds < 1 or not 1 <= options.seconds <= MAX_SECONDS or not 0 < options.scale <= MAX_SCALE:
        raise ValueError(
            f"--rounds must be 1 or more, --seconds 1 to {MAX_SECONDS}, --scale above 0, up to {MAX_SCALE}"
        )
    if options.chart and not (options.peer and options.suite == "compare"):
        raise ValueError("--chart draws ratios, so it needs --peer and the compare suite")
    for path in filter(None, (options.json, options.chart)):
        if not path.parent.is_dir():
            raise ValueError(f"there is no folder {path.parent}")


def _workloads(options: argparse.Namespace) -> list[Workload]:
    known, patterns = SUITES[options.suite].workloads, options.only.split(",")
    for pattern in patterns:
        if not any(fnmatchcase(each.name, pattern) for each in known):
            raise ValueError(f"{options.suite} has no workload {pattern!r}: see --help")
    chosen = [each for each in known if any(fnmatchcase(each.name, pattern) for pattern in patterns)]
    if any(isinstance(each, Load) for each in chosen) and not shutil.which("wrk"):
        raise ValueError("wrk is not on PATH")
    return [replace(each, data=each.data.scaled(options.scale)) for each in chosen]


def _sides(options: argparse.Namespace) -> list[Side]:
    if options.suite != "compare":
        return [Native()]
    if not options.peer:
        return [DropIn(OURS, BIN)]
    for program in PROGRAMS:
        if not shutil.which(options.peer.resolve() / program):
            raise ValueError(f"{options.peer} has no program {program}")
    return [DropIn(OURS, BIN), DropIn(ORIGINAL, options.peer.resolve())]


def _redis_server(wanted: str | None) -> Path:
    if wanted != "bundled" and (found := shutil.which(wanted or "redis-server")):
        return Path(found)
    if wanted in (None, "bundled"):
        return bundled_server()
    raise ValueError(f"cannot run {wanted}")


def _save(
    options: argparse.Namespace, about: dict[str, str], workloads: list[Workload], results: Results
) -> None:
    judged = verdicts(results)
    if options.json:
        ratios = [
            each.target._asdict() | {"ratio": each.ratio, "must_met": each.must_met, "aim_met": each.aim_met}
            for each in judged
        ]
        options.json.write_text(
            json.dumps({"setup": about, **asdict(results), "ratios": ratios}, indent=1) + "\n"
        )
    if options.chart and judged:
        options.chart.write_text(chart.svg(judged, {each.name: each.title for each in workloads}), "utf-8")


def main() -> int:
    parser = _parser()
    options = parser.parse_args()
    suite = SUITES[options.suite]
    if options.seconds is None:
        options.seconds = suite.seconds
    try:
        _check(options)
        workloads, sides, binary = _workloads(options), _sides(options), _redis_server(options.redis_server)
    except ValueError as error:
        parser.error(str(error))
    about = machine.describe(binary) | {
        "suite": f"{options.suite}, at scale {options.scale:g}, with {suite.sharding} placement",
        "rounds": f"{options.rounds}; loads are timed for {options.seconds} s after {WARM_UP_S} s of warm-up",
        "our workers": str(options.workers or "the default"),
    }
    environment = {"ROSHI_WORKERS": str(options.workers)} if options.workers else {}
    with tempfile.TemporaryDirectory(prefix="roshi-bench-") as folder, Lab(Path(folder)) as lab:
        setting = Setting(Farm(lab, binary, suite.sharding), Path(folder), options.seconds, environment)
        ceiling = options.suite == "compare" and not options.no_ceiling
        results = runner.measure(setting, workloads, sides, options.rounds, ceiling=ceiling)
    print(report.markdown(about, workloads, results))
    _save(options, about, workloads, results)
    return int(bool(results.failures))


if __name__ == "__main__":
    sys.exit(main())
