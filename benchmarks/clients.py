"""Measures the Python clients against those of another commit: `python -m benchmarks.clients`.

Both ask one server of this tree, with one worker, on 3 clusters of 2 instances. Each call selects one key
and gets 10 events. The exit code is 1 if a run failed; a missed target is only reported.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple, Self

from benchmarks import client_load
from benchmarks.errors import RunError
from benchmarks.results import Results
from benchmarks.workload import Sample
from roshi import Client
from roshi.testing import local_farm
from tests.harness.programs import environment

ROOT = Path(__file__).parents[1]
RELEASE = "eaefc5a"
OURS, BASE = "ours", "base"
KEYS = 1_000
MAX_SECONDS = 60
_RUN_MARGIN_S = 300


class Side(NamedTuple):
    """A Python, and the folder that holds its `roshi` package. Without one, it is the one installed."""

    python: Path = Path(sys.executable)
    source: Path | None = None

    @classmethod
    def at(cls, path: Path) -> Self:
        """`path` is such a folder, or a Python executable."""
        if (path / "roshi").is_dir():
            return cls(source=path.absolute())
        if not path.is_file():
            raise ValueError(f"{path} is neither a Python nor a folder with the package roshi")
        return cls(path.absolute())


class Load(NamedTuple):
    title: str
    at_once: int
    figure: str
    sides: tuple[str, ...] = (OURS, BASE)


ONE_THREAD = Load("Client.select, one thread: µs of CPU a call", 0, "cpu_us")
HUNDRED = Load("AsyncClient.select, 100 at once: calls/s", 100, "calls_per_s")
THOUSAND = Load("AsyncClient.select, 1,000 at once: calls/s", 1_000, "calls_per_s", (OURS,))
#: How many times better than the base a figure must be, and should be.
TARGETS = {ONE_THREAD: (3, 6), HUNDRED: (20, 40)}
LOADS = (ONE_THREAD, HUNDRED, THOUSAND)


def extract(commit: str, folder: Path) -> Side:
    """That commit's package, on this Python, which must have its dependencies."""
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit, "roshi"], capture_output=True)
    if archive.returncode:
        raise ValueError(f"cannot extract {commit}: {archive.stderr.decode(errors='replace').strip()}")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return Side(source=folder)


def measure(ours: Side, base: Side, rounds: int, seconds: float) -> Results:
    """The sides swap places each round, so that a drifting machine favours neither."""
    sides, results = {OURS: ours, BASE: base}, Results()
    with local_farm(clusters=3, instances=2, options=["--write-quorum=2"]) as farm:
        with Client(farm.url) as client:
            keys, scores = map(client_load.key_name, range(KEYS)), range(client_load.EVENTS_PER_KEY)
            client.insert((key, 1_700_000_000 + n, f"member:{n:09}") for key in keys for n in scores)
        for number in range(rounds):
            for load in LOADS:
                for name in load.sides[:: -1 if number % 2 else 1]:
                    try:
                        results.add(load.title, name, _run(sides[name], farm.url, load, seconds))
                    except (RunError, OSError, subprocess.TimeoutExpired) as error:
                        results.fail(load.title, name, str(error))
    return results


def _run(side: Side, url: str, load: Load, seconds: float) -> Sample:
    done = subprocess.run(
        [side.python, "-P", client_load.__file__, url, *map(str, (KEYS, load.at_once, seconds))],
        env=environment({"PYTHONPATH": str(side.source or "")}),
        capture_output=True,
        text=True,
        timeout=seconds + _RUN_MARGIN_S,
    )
    if done.returncode:
        raise RunError(done.stderr.strip().rpartition("\n")[2])
    return json.loads(done.stdout)


def markdown(results: Results) -> str:
    lines = ["| median (spread) | ours | base | verdict |", "|---|---|---|---|"]
    for load in LOADS:
        cells = (load.title, _cell(results, load, OURS), _cell(results, load, BASE), _verdict(results, load))
        lines.append(f"| {' | '.join(cells)} |")
    for title, failures in results.failures.items():
        lines += [f"\nFAILED: {title}, {side}: {reason}" for side, reason in failures.items()]
    return "\n".join(lines)


def _cell(results: Results, load: Load, side: str) -> str:
    if (median := results.median(load.title, side, load.figure)) is None:
        return "failed" if side in load.sides else ""
    spread = results.spread(load.title, side, load.figure)
    return f"{median:,.0f}" + ("" if spread is None else f" ({spread:.0%})")


def _verdict(results: Results, load: Load) -> str:
    ours = results.median(load.title, OURS, load.figure)
    rival = (load.title, BASE) if load in TARGETS else (HUNDRED.title, OURS)
    if not (ours and (theirs := results.median(*rival, load.figure))):
        return ""
    ratio = ours / theirs if load.figure.endswith("_per_s") else theirs / ours
    if load not in TARGETS:
        noise = max(results.spread(each.title, OURS, load.figure) or 0 for each in (HUNDRED, load))
        return f"{ratio:.2f} of the rate with 100: {'within the spread' if ratio >= 1 - noise else 'MISSED'}"
    must, aim = TARGETS[load]
    met = "aim met" if ratio >= aim else "must met" if ratio >= must else "MISSED"
    return f"{ratio:.1f} times better (must {must}, aim {aim}): {met}"


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.clients", description=__doc__)
    either = "a Python that has roshi installed, or a folder with the package"
    parser.add_argument("--ours", type=Path, default=ROOT, help=f"{either}; default: this tree")
    parser.add_argument("--base", type=Path, help=f"the same; default: commit {RELEASE}")
    parser.add_argument("--rounds", type=int, default=5, help="default: 5")
    parser.add_argument("--seconds", type=float, default=3, help="for which each run is timed; default: 3")
    options = parser.parse_args()
    if options.rounds < 1 or not 0 < options.seconds <= MAX_SECONDS:
        parser.error(f"--rounds must be 1 or more, and --seconds above 0, up to {MAX_SECONDS}")
    with tempfile.TemporaryDirectory(prefix="roshi-base-") as folder:
        try:
            ours = Side.at(options.ours)
            base = Side.at(options.base) if options.base else extract(RELEASE, Path(folder))
        except ValueError as error:
            parser.error(str(error))
        results = measure(ours, base, options.rounds, options.seconds)
    print(markdown(results))
    return int(bool(results.failures))


if __name__ == "__main__":
    sys.exit(main())
