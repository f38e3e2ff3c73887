"""One run: play a schedule under traffic, heal, walk once, and judge."""

import contextlib
import math
import subprocess
from collections import Counter
from dataclasses import dataclass, field

import httpx
import redis

from tests.chaos.checker import Violation, check_data, check_reads
from tests.chaos.history import Amnesia, History, Span
from tests.chaos.schedule import Fault, Reshard, Wipe
from tests.chaos.stage import COMMAND_TIMEOUT_S, Stage
from tests.chaos.traffic import Traffic
from tests.harness.faults import KINDS
from tests.harness.waiting import until

BURST_REQUESTS = 24
#: A reshard is slowed to take about this long for each pass, so that traffic meets its middle steps.
COPY_PASS_S = 0.3
#: Failed and degraded requests bind the product to nothing, so a run with many has shown nothing.
MAX_UNCHECKED_SHARE = 0.01


@dataclass
class Result:
    """`troubles` are the failures that the checker cannot see, such as a command that failed."""

    history: History
    timeline: list[tuple[Span, Fault | Reshard | Wipe]] = field(default_factory=list)
    done: Counter = field(default_factory=Counter)
    violations: list[Violation] = field(default_factory=list)
    troubles: list[str] = field(default_factory=list)

    @property
    def errors(self):
        return [operation for operation in self.history.operations if operation.error]

    @property
    def degraded(self):
        return [read for read in self.history.reads if read.degraded]


def run(lab, schedule, env=None):
    stage = Stage(lab, schedule, env)
    traffic = Traffic(schedule.seed, stage.ports)
    result = Result(traffic.history)
    try:
        with traffic:
            _Player(stage, traffic, schedule.pace, result).play(schedule.steps)
        stage.walk()
        result.violations += check_data(result.history, stage.contents(), stage.owners())
    except (AssertionError, subprocess.TimeoutExpired, httpx.HTTPError, redis.RedisError) as error:
        result.troubles.append(f"stopped after {len(result.timeline)} steps: {error!r}")
    result.violations += check_reads(result.history)
    for number, server in enumerate(stage.servers):
        if "Traceback" in (log := server.log):
            result.troubles.append(f"server {number} logged {log[log.index('Traceback') :][:2000]}")
    if (unchecked := len(result.errors) + len(result.degraded)) > MAX_UNCHECKED_SHARE * len(result.history):
        result.troubles.append(f"{unchecked} of {len(result.history)} requests failed or were degraded")
    return result


class _Player:
    def __init__(self, stage, traffic, pace, result):
        self._stage, self._traffic, self._pace, self._result = stage, traffic, pace, result
        self._history, self._now = traffic.history, traffic.now

    def play(self, steps):
        self._traffic.wait_for(self._pace)
        for step in steps:
            start = self._now()
            {Fault: self._fault, Reshard: self._reshard, Wipe: self._wipe}[type(step)](step)
            self._traffic.wait_for(self._pace)
            self._result.timeline.append((Span(start, self._now()), step))

    def _fault(self, fault):
        stage, kind, start = self._stage, KINDS[fault.kind], self._now()
        with kind.inject(stage.instances[fault.victim], stage.proxies.get(fault.victim)):
            self._traffic.wait_for(self._pace // 2)
            stage.wait_for_status(fault.victim, kind.shows, fault.kind)
            self._traffic.wait_for(self._pace - self._pace // 2)
        if fault.kind == "frozen":
            self._history.freezes.append(Span(start, self._now()))
        # A server skips an instance until its probe gets through. Another fault before that makes two.
        stage.wait_for_status(fault.victim, lambda s: _is_healthy(s) and not kind.shows(s), "healed")
        self._result.done[fault.kind] += 1

    def _reshard(self, reshard):
        stage, epoch = self._stage, self._stage.topology()["epoch"]
        keys_per_s = math.ceil(len(self._keys()) / COPY_PASS_S)
        with self._pausing(reshard.paused), stage.resharding(reshard.target, keys_per_s) as command:
            if reshard.fault:
                # Two epochs on, it is copying. A fault before it starts would only make it refuse.
                until(
                    lambda: stage.topology()["epoch"] >= epoch + 2 or command.process.poll() is not None,
                    COMMAND_TIMEOUT_S,
                )
                self._fault(reshard.fault)
            else:
                self._traffic.wait_for(self._pace)
        self._result.done[reshard.kind] += 1

    @contextlib.contextmanager
    def _pausing(self, server):
        """The server wakes to requests that wait in its sockets, and takes them before its next poll."""
        if server is None:
            yield
            return
        with self._traffic.burst(server, BURST_REQUESTS) as send:
            start = self._now()
            with self._stage.paused(server):
                yield
                send()
            self._history.pauses.append((server, Span(start, self._now())))
        self._result.done["paused"] += 1

    def _wipe(self, wipe):
        stage, instance, walked = self._stage, self._stage.instances[wipe.victim], self._now()
        stage.walk()
        owners, wiped = stage.owners(), self._now()
        instance.kill()
        gone = self._now()
        try:
            instance.restart(empty=True)
            self._traffic.wait_for(self._pace)
            stage.wait_for_status(wipe.victim, lambda s: _is_healthy(s) and s["emptied"], "emptied")
            stage.walk()
        finally:
            reads = Span(wiped, self._now())
            keys = {key for key in self._keys() if wipe.victim in owners(key)}
            self._history.amnesias.append(Amnesia(Span(walked, gone), reads, keys))
        stage.wait_for_status(wipe.victim, lambda s: _is_healthy(s) and not s["emptied"], "refilled")
        self._result.done["wipe"] += 1

    def _keys(self):
        return {event.key for write in self._history.writes for event in write.events}


def _is_healthy(status):
    return status["up"] and not status["problem"]
