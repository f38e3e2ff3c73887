"""The results as Markdown."""

from collections.abc import Iterator, Sequence

from benchmarks.footprint import Footprint
from benchmarks.loads import Load
from benchmarks.results import Results
from benchmarks.sides import ORIGINAL, OURS, REDIS
from benchmarks.suites import TENFOLD
from benchmarks.targets import verdicts
from benchmarks.workload import Workload

HEADINGS = {
    "requests_per_s": "requests/s",
    "p50_ms": "p50 ms",
    "p99_ms": "p99 ms",
    "seconds": "seconds",
    "keys_per_s": "keys/s",
    "total_mb": "peak RSS, MB",
    "largest_mb": "largest process, MB",
    "bytes_per_event": "bytes an event, one copy",
}
_LEGEND = (
    "Figures are medians of the rounds. Spread is the highest round less the lowest, over the median. "
    "Peak RSS is summed over a program's processes, so pages that they share count more than once."
)
_NONE = "-"


def markdown(about: dict[str, str], workloads: Sequence[Workload], results: Results) -> str:
    loads = [each for each in workloads if isinstance(each, Load)]
    footprints = [each for each in workloads if isinstance(each, Footprint)]
    jobs = [each for each in workloads if not isinstance(each, Load | Footprint)]
    failures = (
        f"- {workload}, {side}: {' '.join(reason.split())}"
        for workload, sides in results.failures.items()
        for side, reason in sides.items()
    )
    sections = {
        "Setup": "\n".join(f"- {name}: {value}" for name, value in about.items()) + f"\n\n{_LEGEND}",
        "Against the original (above 1×, ours is better)": _table(_comparisons(workloads, results)),
        "Requests": _table(
            _figures(loads, results, "requests_per_s", "p50_ms", "p99_ms", "total_mb", "largest_mb")
        ),
        "Whole-farm jobs": _table(_figures(jobs, results, "seconds", "keys_per_s", "total_mb")),
        "Ten times the data": _table(_growth(workloads, results)),
        "Redis memory": _table(_figures(footprints, results, "bytes_per_event")),
        "Failed runs": "\n".join(failures),
    }
    return "\n\n".join(f"## {title}\n\n{body}" for title, body in sections.items() if body)


def times(ratio: float) -> str:
    return f"{ratio:.1f}×" if ratio >= 10 else f"{ratio:.2f}×"


def _number(value: float | None) -> str:
    if value is None:
        return _NONE
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"


def _comparisons(workloads: Sequence[Workload], results: Results) -> Iterator[dict[str, str]]:
    titles = {workload.name: workload.title for workload in workloads}
    for verdict in verdicts(results):
        name, figure, must, aim = verdict.target
        yield {
            "workload": titles[name],
            "figure": HEADINGS[figure],
            **{side: _number(results.median(name, side, figure)) for side in (OURS, ORIGINAL, REDIS)},
            "ratio": times(verdict.ratio),
            "must reach": f"{must:.2g}×: {'met' if verdict.must_met else 'MISSED'}",
            "aim": f"{aim:.2g}×: {'met' if verdict.aim_met else 'missed'}",
        }


def _figures(
    workloads: Sequence[Workload], results: Results, main: str, *rest: str
) -> Iterator[dict[str, str]]:
    for workload in workloads:
        name = workload.name
        for side in (OURS, ORIGINAL, REDIS):
            if not (results.failed(name, side) or results.values(name, side, main)):
                continue
            spread = results.spread(name, side, main)
            yield {
                "workload": workload.title,
                "keys × events": str(workload.data),
                **({"connections": str(workload.connections)} if isinstance(workload, Load) else {}),
                "side": side,
                HEADINGS[main]: "FAILED"
                if results.failed(name, side)
                else _number(results.median(name, side, main)),
                "spread": _NONE if spread is None else f"{spread:.0%}",
                **{HEADINGS[figure]: _number(results.median(name, side, figure)) for figure in rest},
            }


def _growth(workloads: Sequence[Workload], results: Results) -> Iterator[dict[str, str]]:
    for workload in workloads:
        for figure in ("requests_per_s", "keys_per_s", "largest_mb"):
            small, large = (results.median(workload.name + end, OURS, figure) for end in ("", TENFOLD))
            if small and large:
                yield {
                    "workload": workload.title,
                    "figure": HEADINGS[figure],
                    "1×": _number(small),
                    "10×": _number(large),
                    "change": f"{large / small - 1:+.0%}",
                }


def _table(source: Iterator[dict[str, str]]) -> str:
    """Padded, so that it also reads in a terminal."""
    if not (rows := list(source)):
        return ""
    widths = {heading: max(3, len(heading), *(len(row[heading]) for row in rows)) for heading in rows[0]}
    lines = [{heading: heading for heading in widths}, {h: "-" * width for h, width in widths.items()}, *rows]
    return "\n".join(
        f"| {' | '.join(line[h].ljust(width) for h, width in widths.items())} |" for line in lines
    )
