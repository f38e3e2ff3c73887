"""The results as Markdown, under the headings of docs/performance.md."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from benchmarks import clients, startup
from benchmarks.footprint import Footprint
from benchmarks.jobs import Job
from benchmarks.loads import During, Load
from benchmarks.replay import Replay
from benchmarks.results import Results
from benchmarks.sides import BASE, ORIGINAL, OURS, REDIS
from benchmarks.suites import TENFOLD, TENTH, WORKLOADS
from benchmarks.targets import Verdict, compare, verdicts
from benchmarks.width import Wide
from benchmarks.workload import Versus, Workload

HEADINGS = {
    "requests_per_s": "requests/s",
    "at_rest_per_s": "requests/s at rest",
    "share_of_rest": "share of the rate at rest",
    "p50_ms": "p50 ms",
    "p99_ms": "p99 ms",
    "seconds": "seconds",
    "steps_seconds": "seconds in its steps",
    "cpu_seconds": "CPU seconds",
    "keys_per_s": "keys/s",
    "events_per_s": "events/s",
    "roshi_us": "Roshi CPU, µs",
    "redis_us": "Redis CPU, µs",
    "redis_commands": "Redis commands",
    "total_mb": "peak MB",
    "largest_mb": "largest process, MB",
    "bytes_per_event": "bytes an event, one copy",
}
_WIDTH_FIGURES = {
    "slices": "slices in a cluster",
    "routes": "routes",
    "calls": "script calls for a feed of 100 keys",
    "jobs": "jobs in those calls",
    "requests_per_s": "feeds/s",
    "roshi_us": "Roshi CPU for a feed, µs",
    "redis_us": "Redis CPU for a feed, µs",
    "connections": "connections from the server to Redis",
    "idle_roshi_us": "CPU of the idle server, µs a second",
    "idle_redis_us": "CPU of all idle instances, µs a second",
    "idle_bare_redis_us": "the same with no server",
}
_CPU = ("roshi_us", "redis_us")
_NONE = "-"
_TITLES = {workload.name: workload.title for workload in WORKLOADS}

Row = dict[str, str]


def markdown(results: Results) -> str:
    judged = verdicts(results)
    failures = (
        f"- {workload}, {side}: {' '.join(reason.split())}"
        for workload, sides in results.failures.items()
        for side, reason in sides.items()
    )

    def figures(kinds: tuple[type, ...], *names: str) -> str:
        chosen = [
            each for each in WORKLOADS if _kind(each) in kinds or (Job in kinds and isinstance(each, Job))
        ]
        return _table(_figures(chosen, results, *names))

    def ratios(chosen: Iterable[Verdict]) -> str:
        return _table(_comparison(verdict, results) for verdict in chosen)

    sections = {
        "Setup": "\n".join(_setup(results)),
        "Against the original": ratios(each for each in judged if each.target.rival == ORIGINAL),
        "Against the base": ratios(each for each in judged if each.target.rival == BASE),
        "Lookups, counts and read strategies": ratios(
            each for each in judged if each.target.rival not in (ORIGINAL, BASE)
        ),
        "Requests": figures((Load, Replay), "requests_per_s", *_CPU, "p50_ms", "p99_ms", "total_mb"),
        "Whole-farm jobs": figures((Job,), "seconds", "keys_per_s", *_CPU, "total_mb"),
        "Traffic during a job": figures(
            (During,), "share_of_rest", "requests_per_s", "at_rest_per_s", "p99_ms", "seconds"
        ),
        "Short commands": figures((startup.Select, startup.Help), "seconds", "cpu_seconds"),
        "The Python clients": _clients(results),
        "More instances": _table(_width(results)),
        "Ten times the data": _table(_growth(results)),
        "Redis memory": figures((Footprint,), "bytes_per_event"),
        "Failed runs": "\n".join(failures),
    }
    return "\n\n".join(f"## {title}\n\n{body}" for title, body in sections.items() if body)


def times(ratio: float) -> str:
    return f"{ratio:.1f}×" if ratio >= 10 else f"{ratio:.2f}×"


def _number(value: float | None) -> str:
    if value is None:
        return _NONE
    return f"{value:,.0f}" if value >= 100 or value == int(value) else f"{value:#.3g}"


def _inner(workload: Workload) -> Workload:
    return workload.own if isinstance(workload, Versus) else workload


def _kind(workload: Workload) -> type:
    return type(_inner(workload))


def _setup(results: Results) -> Iterator[str]:
    """Where runs differed, each value but the commonest names its workloads."""
    fields: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for workload, setup in results.setups.items():
        for field, value in setup.items():
            fields[field][value].append(workload)
    for field, values in fields.items():
        usual, *others = sorted(values, key=lambda value: -len(values[value]))
        yield f"- {field}: {usual}" + "".join(f"; {each} for {', '.join(values[each])}" for each in others)


def _comparison(verdict: Verdict, results: Results) -> Row:
    rival, name, figure, must, aim = target = verdict.target
    low, high = verdict.middle

    def reached(bar: float | None, missed: str) -> str:
        if bar is None:
            return _NONE
        return f"{bar:.3g}×: {'met' if verdict.ratio >= bar else missed}{', unclear' * (low < bar <= high)}"

    row = {"workload": _TITLES[name], "figure": HEADINGS[figure]}
    row[OURS] = _number(results.median(name, OURS, figure))
    if rival not in (ORIGINAL, BASE):
        row["against"], column = rival, "its figure"
    else:
        column = rival
    row[column] = _number(results.median(name, rival, figure))
    row["ratio"] = times(verdict.ratio)
    row["middle half"] = f"{low:.2f} to {high:.2f}" if len(verdict.ratios) > 1 else _NONE
    for cpu, heading in zip(_CPU, ("less Roshi CPU", "less Redis CPU"), strict=True):
        saved = compare(results, target._replace(figure=cpu))
        row[heading] = times(saved.ratio) if saved else _NONE
    return row | {"must": reached(must, "MISSED"), "aim": reached(aim, "missed")}


def _data(workload: Workload, results: Results) -> str:
    if isinstance(workload, Replay | startup.Help):
        return _NONE
    return str(workload.data.scaled(float(results.setups.get(workload.name, {}).get("scale", 1))))


def _figures(workloads: list[Workload], results: Results, main: str, *rest: str) -> Iterator[Row]:
    for workload in workloads:
        name, connections = workload.name, getattr(_inner(workload), "connections", None)
        for side in sorted(results.sides(name), key=lambda side: (side != OURS, side == REDIS, side)):
            spread = results.spread(name, side, main)
            yield {
                "workload": workload.title,
                "keys × events": _data(workload, results),
                **({"connections": str(connections)} if connections else {}),
                "side": side,
                HEADINGS[main]: "FAILED"
                if results.failed(name, side)
                else _number(results.median(name, side, main)),
                "spread": _NONE if spread is None else f"{spread:.0%}",
                "rounds": str(len(results.values(name, side, main))),
                **{HEADINGS[figure]: _number(results.median(name, side, figure)) for figure in rest},
            }


def _clients(results: Results) -> str:
    titles = [load.title for load in clients.LOADS if results.sides(load.title)]
    own = Results({title: results.samples[title] for title in titles if not results.failures.get(title)})
    return clients.markdown(own) if titles else ""


def _width(results: Results) -> Iterator[Row]:
    for workload in WORKLOADS:
        if _kind(workload) is Wide:
            for figure, heading in _WIDTH_FIGURES.items():
                few, many = (
                    results.median(workload.name, side, figure) for side in (workload.rival.title, OURS)
                )
                if few and many:
                    cells = {workload.rival.title: _number(few), workload.title: _number(many)}
                    yield {"figure": heading, **cells, "growth": times(many / few)}


def _growth(results: Results) -> Iterator[Row]:
    for name, title in _TITLES.items():
        for pair in ((name, name + TENFOLD), (name + TENTH, name)):
            for figure in ("requests_per_s", "largest_mb"):
                small, large = (results.median(each, OURS, figure) for each in pair)
                if small and large:
                    yield {
                        "workload": title,
                        "figure": HEADINGS[figure],
                        "1×": _number(small),
                        "10×": _number(large),
                        "change": f"{large / small - 1:+.0%}",
                    }


def _table(source: Iterable[Row]) -> str:
    if not (rows := list(source)):
        return ""
    lines = [f"| {' | '.join(cells)} |" for cells in (rows[0], *(row.values() for row in rows))]
    return "\n".join([lines[0], "|---" * len(rows[0]) + "|", *lines[1:]])
