"""The results as Markdown: the tables of docs/performance.md, and with a base the ratios to it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from benchmarks.reporting.ratios import Ratio, compare, shared_figures
from benchmarks.reporting.results import Results
from benchmarks.rig.sides import BASE, ORIGINAL, OURS, REDIS
from benchmarks.suites import SUITES, WIDE, WORKLOADS
from benchmarks.workloads.general import CONDITIONS, REQUESTS
from benchmarks.workloads.jobs import Job
from benchmarks.workloads.workload import RATE, Versus, Workload

#: What follows each figure's number.
_UNITS = {
    RATE: "/s",
    "calls_per_s": "/s",
    "events_per_s": " events/s",
    "p50_ms": " ms",
    "p99_ms": " ms",
    "seconds": " s",
    "steps_seconds": " s",
    "cpu_us": " µs of CPU",
    "share_of_rest": " of its rate",
    "bytes_per_event": " bytes",
    "total_mb": " MB",
    "call_ms": " ms",
    "cpu_seconds": " s of CPU",
    "hit_share": " from the cache",
    "bytes_per_watch": " bytes",
    "deliveries_per_cpu_s": " deliveries for each CPU second",
    "lag_ms": " ms behind at the end",
    "failed_requests": " requests fail",
    "redis_bytes_ratio": " times the bytes from Redis of one such watch",
}
_WIDTH_FIGURES = {
    "calls": "script calls for a feed of 100 keys",
    RATE: "feeds/s",
    "connections": "connections to Redis",
    "idle_roshi_us": "CPU of the idle server, µs a second",
}
_NONE = "-"

Row = dict[str, str]


def markdown(results: Results, other_runs: Sequence[Results] = ()) -> str:
    """With `other_runs`, each ratio to the original is the range over all runs."""
    failures = (
        f"- {workload}, {side}: {' '.join(reason.split())}"
        for workload, sides in results.failures.items()
        for side, reason in sides.items()
    )
    sections = {
        "Setup": "\n".join(_setup(results)),
        "Against the original": _table(_against_the_original(results, other_runs)),
        "Other workloads": _table(_others(results)),
        "More instances": _table(_width(results)),
        "Against the base": _table(_against_the_base(results)),
        "Small requests": _table(_small_requests(results)),
        "A worker's peak memory, after small requests": _table(_worker_memory(results)),
        "Failed runs": "\n".join(failures),
    }
    return "\n\n".join(f"## {title}\n\n{body}" for title, body in sections.items() if body)


def times(ratio: float) -> str:
    return f"{ratio:.1f}×" if ratio >= 10 else f"{ratio:.2f}×"


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 or value == int(value) else f"{value:#.3g}"


def _cell(results: Results, workload: Workload, side: str, figure: str) -> str:
    if results.failed(workload.name, side):
        return "FAILED"
    value = results.median(workload.name, side, figure)
    return _NONE if value is None else _number(value) + _UNITS[figure]


def _title(workload: Workload, figure: str) -> str:
    suffix = {"p50_ms": ", p50", "p99_ms": ", p99"}.get(figure, "")
    return workload.title.removesuffix(suffix) + suffix


def _setup(results: Results) -> Iterator[str]:
    """Where runs differed, each value but the commonest names its workloads."""
    fields: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for workload, setup in results.setups.items():
        for field, value in setup.items():
            fields[field][value].append(workload)
    for field, values in fields.items():
        usual, *others = sorted(values, key=lambda value: -len(values[value]))
        yield f"- {field}: {usual}" + "".join(f"; {each} for {', '.join(values[each])}" for each in others)


def _against_the_original(results: Results, other_runs: Sequence[Results]) -> Iterator[Row]:
    for workload, figure in shared_figures():
        if results.failed(workload.name, OURS) or results.values(workload.name, OURS, figure):
            ratios = (compare(run, workload, ORIGINAL, figure) for run in (results, *other_runs))
            medians = sorted(ratio.median for ratio in ratios if ratio)
            yield {
                "workload": _title(workload, figure),
                OURS: _cell(results, workload, OURS, figure),
                ORIGINAL: _cell(results, workload, ORIGINAL, figure),
                "ratio": " to ".join(dict.fromkeys(map(times, medians[:1] + medians[-1:]))) or _NONE,
                REDIS: _cell(results, workload, REDIS, figure),
            }


def _others(results: Results) -> Iterator[Row]:
    for workload in SUITES["more"]:
        if workload is not WIDE and OURS in results.sides(workload.name):
            cell = _cell(results, workload, OURS, workload.figure)
            if isinstance(workload, Versus) and (ratio := compare(results, workload, workload.rival.title)):
                cell += f", {times(ratio.median)} {workload.rival.title}"
            for figure in ("total_mb",) if isinstance(workload, Job) else workload.also:
                if results.values(workload.name, OURS, figure):
                    cell += f", {_cell(results, workload, OURS, figure)}"
            yield {"workload": workload.title, OURS: cell}


def _width(results: Results) -> Iterator[Row]:
    for figure, heading in _WIDTH_FIGURES.items():
        few, many = (results.median(WIDE.name, side, figure) for side in (WIDE.rival.title, OURS))
        if few and many:
            yield {"figure": heading, WIDE.rival.title: _number(few), WIDE.title: _number(many)}


def _against_the_base(results: Results) -> Iterator[Row]:
    for workload in WORKLOADS:
        if ratio := compare(results, workload, BASE):
            saved = (compare(results, workload, BASE, figure) for figure in ("roshi_us", "redis_us"))
            roshi, redis = (times(each.median) if each else _NONE for each in saved)
            yield {
                "workload": f"{workload.name}: {_title(workload, ratio.figure)}",
                **{side: _cell(results, workload, side, ratio.figure) for side in (OURS, BASE)},
                "ratio": times(ratio.median),
                "middle half": _middle(ratio),
                "less Roshi CPU": roshi,
                "less Redis CPU": redis,
            }


def _small_requests(results: Results) -> Iterator[Row]:
    """Give a row to each condition and way in, and a column to each request. A ratio is to the base."""
    rows: dict[str, Row] = {}
    for workload in SUITES["general"]:
        if OURS in results.sides(workload.name):
            row_name, _, request = workload.name.rpartition("/")
            cell = _cell(results, workload, OURS, RATE)
            if ratio := compare(results, workload, BASE):
                cell = f"{times(ratio.median)}, {cell}"
            rows.setdefault(row_name, dict.fromkeys(REQUESTS, _NONE))[request] = cell
    for row_name, cells in rows.items():
        yield {"condition/way": row_name, **cells}


def _worker_memory(results: Results) -> Iterator[Row]:
    for condition in CONDITIONS:
        names = [name for name in results.samples if name.startswith(f"{condition.name}/")]
        row = {}
        for side in (OURS, BASE):
            peaks = [peak for name in names for peak in results.values(name, side, "largest_mb")]
            row[side] = f"{max(peaks):.1f} MB" if peaks else _NONE
        if row[OURS] != _NONE:
            yield {"condition": condition.name, **row}


def _middle(ratio: Ratio) -> str:
    return "{:.2f} to {:.2f}".format(*ratio.middle) if len(ratio.rounds) > 1 else _NONE


def _table(source: Iterable[Row]) -> str:
    if not (rows := list(source)):
        return ""
    lines = [f"| {' | '.join(cells)} |" for cells in (rows[0], *(row.values() for row in rows))]
    return "\n".join([lines[0], "|---" * len(rows[0]) + "|", *lines[1:]])
