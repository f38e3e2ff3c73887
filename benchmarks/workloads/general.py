"""The general suite times each small request under several conditions, and through each way in.

A workload's name is CONDITION/WAY/REQUEST, as in `tokens/http-8/delete`. All the workloads of a condition
share each side's farm and server. Reads come first, since a reset of the data goes past the server's cache.
"""

import json
import pickle
import select
import subprocess
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

from benchmarks.requests import answers, traffic
from benchmarks.requests.protocols import V1
from benchmarks.requests.traffic import Count, Delete, Insert, Lookup, Operation, Traffic
from benchmarks.requests.wrk import Wrk, write_requests
from benchmarks.rig import commands
from benchmarks.rig.data import MAX_SIZE, Dataset
from benchmarks.rig.errors import RunError
from benchmarks.rig.farm import Farm
from benchmarks.rig.sides import Side
from benchmarks.workloads import library_load
from benchmarks.workloads.library_load import Call
from benchmarks.workloads.loads import Load, meter
from benchmarks.workloads.workload import Run, Sample, Setting, Workload
from roshi.testing.processes import end_with_parent
from tests.harness.lab import Lab
from tests.harness.programs import Server, environment

_DATA = Dataset(2_000)
#: A load goes round a list of requests that name so many keys.
_KEYS_IN_LIST = 4_000
_CHECKED_CALLS = 20
_TOKEN = "a-token-of-the-benchmark"
#: A second token has no prefix, so that it can read the metrics.
_METRICS_TOKEN = "a-token-for-the-metrics"
_RUN_MARGIN_S = 60


@dataclass(frozen=True)
class Condition:
    """The state of the farm and of its server. `policy` has the options of `roshi policy set`."""

    name: str
    title: str
    data: Dataset = _DATA
    token: str = ""
    policy: tuple[str, ...] = ()
    replica_down: bool = False
    from_python: bool = False


CONDITIONS = [
    Condition("plain", "default settings", from_python=True),
    Condition("tokens", "a token that is limited to a prefix", token=_TOKEN),
    Condition(
        "policy",
        "a max age and a max size, which drop nothing",
        policy=("--max-age=36500d", "--unit=ms", f"--max-size={MAX_SIZE}"),
    ),
    Condition("down", "one replica of every key is down", replica_down=True, from_python=True),
    Condition("small", "keys of up to 9 bytes, members of 2", replace(_DATA, key_digits=1, member_bytes=2)),
    Condition(
        "large",
        "keys of 200 bytes, members of 1,000 that are not ASCII",
        Dataset(200, key_digits=195, member_bytes=1_000),
        from_python=True,
    ),
]
REQUESTS: dict[str, Traffic] = {
    "select": traffic.selects,
    "select-5": traffic.wide_selects(5),
    "feed": traffic.feeds(1),
    "page-2": traffic.older_pages(1, traffic.PAGE),
    "lookup": traffic.lookups,
    "count": traffic.counts,
    "insert": traffic.inserts(1),
    "delete": traffic.deletes,
}
#: Each way in, with its numbers of requests at once.
_HTTP_WAYS = [("http", 1), ("http", 8), ("http", 64)]
_PYTHON_WAYS = [("client", 1), ("async", 64), ("farm", 1), ("farm", 64)]


@dataclass(frozen=True, kw_only=True)
class OverHttp(Load):
    """One small request, sent by wrk."""

    condition: Condition
    warm_up_s: float = 0.2

    @cached_property
    def operations(self) -> list[Operation]:
        return traffic.operations(self.traffic, self.data, _KEYS_IN_LIST)

    def served(self, setting: Setting, side: Side, lab: Lab) -> tuple[Farm, Server]:
        farm, server = setting.kept.get(self.condition, side.name, partial(self._serve, setting, side))
        self._reset(farm)
        return farm, server

    def _serve(self, setting: Setting, side: Side, lab: Lab) -> tuple[Farm, Server]:
        farm, options = self.farm(setting, lab), []
        if self.condition.policy:
            side.found(farm)
            policy = side.roshi("policy", "set", "user:", f"--redis={farm.clusters}", "--yes")
            commands.complete([*policy, *self.condition.policy], lab.folder)
        if self.condition.token:
            tokens = lab.folder / "tokens"
            tokens.write_text(f"write {self.condition.token} prefix=user:\nwrite {_METRICS_TOKEN}\n")
            options.append(f"--token-file={tokens}")
        server = side.serve(farm, *options)
        if self.condition.token:
            server.http.headers["authorization"] = f"Bearer {_METRICS_TOKEN}"
        farm.fill(self.data)
        if self.condition.replica_down:
            meter(farm, server).settle()  # so that every worker has started
            farm.lose_a_cluster()
        return farm, server

    def warmed_up(self, farm: Farm, server: Server) -> Wrk:
        answers.check(server.http, self.protocol, self._exchanges)
        requests = farm.lab.folder / "requests"
        write_requests(requests, map(self.protocol.request, self.operations))
        serial = answers.FIRST_FREE_SERIAL
        return self.warm(
            farm, server, Wrk(server.url, requests, self.connections, serial, token=self.condition.token)
        )


@dataclass(frozen=True, kw_only=True)
class FromPython(OverHttp):
    """One small request, made by the side's own `Client`, `AsyncClient` or `Farm` in a process of its own."""

    way: str

    def start(self, setting: Setting, side: Side, lab: Lab) -> Run:
        farm, server = self.served(setting, side, lab)
        calls, log = lab.folder / "calls", lab.folder / "log"
        listed = [self._call(each, number < _CHECKED_CALLS) for number, each in enumerate(self.operations)]
        calls.write_bytes(pickle.dumps([tuple(call) for call in listed]))
        target = farm.addresses if self.way == "farm" else server.url
        arguments = [self.way, target, str(self.connections), calls]
        process = subprocess.Popen(
            [side.folder / "python", "-P", library_load.__file__, *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=lab.enter_context(log.open("w")),
            text=True,
            env=environment(),
            preexec_fn=end_with_parent,
        )
        lab.enter_context(process)
        lab.callback(process.kill)

        def run(seconds: float) -> Sample:
            self._reset(farm)
            sample = _run_for(process, seconds, log)
            meter(farm, server).settle()
            self._check_growth(farm, int(sample["requests"]))
            return sample

        run(self.warm_up_s)
        return partial(run, setting.seconds)

    def _call(self, operation: Operation, checked: bool) -> Call:
        keys = operation.keys
        if isinstance(operation, Insert):
            return Call("insert", keys, self.data.padding.encode())
        if isinstance(operation, Delete):
            return Call("delete", keys, operation.members[0])
        expected = answers.answer(operation, self.data.timeline) if checked else None
        if isinstance(operation, Lookup):
            return Call("lookup", keys, operation.members[0], expected=expected)
        if isinstance(operation, Count):
            return Call("count", keys, expected=expected)
        method = "feed" if operation.merged else "select"
        return Call(method, keys, limit=operation.limit, below=operation.below, expected=expected)


def _run_for(process: subprocess.Popen[str], seconds: float, log: Path) -> Sample:
    print(seconds, file=process.stdin, flush=True)
    readable, _, _ = select.select([process.stdout], [], [], seconds + _RUN_MARGIN_S)
    line = process.stdout.readline() if readable else ""
    if not line:
        raise RunError(f"the Python program gave no figures: {log.read_text()[-500:]}")
    return json.loads(line)


def _workload(condition: Condition, way: str, at_once: int, request: str) -> Workload:
    name = f"{condition.name}/{way}-{at_once}/{request}"
    load = name, name, condition.data, REQUESTS[request], at_once, V1(condition.data.padding)
    if way == "http":
        return OverHttp(*load, condition=condition)
    return FromPython(*load, condition=condition, way=way)


def workloads() -> list[Workload]:
    return [
        _workload(condition, way, at_once, request)
        for condition in CONDITIONS
        for request in REQUESTS
        for way, at_once in (_HTTP_WAYS + _PYTHON_WAYS if condition.from_python else _HTTP_WAYS)
    ]


def describe() -> str:
    """Say for `--help` how the workloads are named."""
    with_python = ", ".join(condition.name for condition in CONDITIONS if condition.from_python)
    return "\n".join(
        [
            "workloads of general, as in --only 'tokens/*,*/http-8/delete', are CONDITION/WAY/REQUEST:",
            *(f"  {condition.name:20}{condition.title}" for condition in CONDITIONS),
            f"  {'ways':20}{_names(_HTTP_WAYS)}; for {with_python} also {_names(_PYTHON_WAYS)}",
            f"  {'requests':20}{', '.join(REQUESTS)}",
        ]
    )


def _names(ways: list[tuple[str, int]]) -> str:
    return ", ".join(f"{way}-{at_once}" for way, at_once in ways)
