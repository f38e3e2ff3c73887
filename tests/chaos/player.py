"""Carries out the steps of a schedule, while the traffic runs."""

import contextlib
import itertools
import math
from functools import partial

from tests.chaos import workload
from tests.chaos.history import Policy, Span
from tests.chaos.schedule import Burial, ClockStep, Fault, Loss, Policies, Reshard, Restart
from tests.harness.ballast import PREFIX, ballast
from tests.harness.crowd import Crowd, Member
from tests.harness.faults import KINDS, snapshot
from tests.harness.ports import free_port

BURST_REQUESTS = 24
#: A reshard is slowed to take about this long for each pass, so that traffic meets its middle steps.
COPY_PASS_S = 0.3
PINNED_KEYS = 8
#: The watchers of a restart share so many keys, since each walk and reshard afterwards pays for every key.
CROWD_KEYS = 50
#: So many writes follow a snapshot at least, and so many succeed in a row before an outage counts as over.
SOME_WRITES = 40


class Player:
    def __init__(self, stage, traffic, schedule, result):
        self._stage, self._traffic, self._schedule, self._result = stage, traffic, schedule, result
        self._history, self._now, self._pace = traffic.history, traffic.now, schedule.pace
        self._burials = itertools.count()
        self._pinned = []

    def play(self):
        plays = {
            Fault: self._fault,
            Loss: self._loss,
            Burial: self._burial,
            Policies: self._policies,
            ClockStep: self._clock_step,
            Restart: self._restart,
            Reshard: self._reshard,
        }
        self._traffic.wait_for(self._pace)
        for step in self._schedule.steps:
            start = self._now()
            plays[type(step)](step)
            if isinstance(step, Reshard):
                self._history.reshards.append(Span(start, self._now()))
            if isinstance(getattr(step, "fault", step), Loss):
                self._history.losses.append(Span(start, self._now()))
            self._traffic.wait_for(self._pace)
            self._result.timeline.append((Span(start, self._now()), step))

    @contextlib.contextmanager
    def _outage(self):
        start = self._now()
        yield
        self._traffic.wait_for_acknowledgements(SOME_WRITES)
        self._history.outages.append(Span(start, self._now()))

    def _fault(self, fault, meanwhile=contextlib.nullcontext):
        stage, kind, start = self._stage, KINDS[fault.kind], self._now()
        with self._outage():
            with kind.inject(stage.instances[fault.victim], stage.proxies.get(fault.victim)), meanwhile():
                if kind.needs_load:  # requests that need the victim take seconds each
                    with ballast(stage.ports, ["select" if fault.kind == "thin replies" else "insert"]):
                        stage.wait_for_status(fault.victim, kind.shows, fault.kind)
                else:
                    self._traffic.wait_for(self._pace // 2)
                    stage.wait_for_status(fault.victim, kind.shows, fault.kind)
                    self._traffic.wait_for(self._pace - self._pace // 2)
            if fault.kind == "frozen":
                self._history.freezes.append(Span(start, self._now()))
            # A server skips an instance until its probe gets through. Another fault before that makes two.
            stage.wait_for_status(fault.victim, lambda s: _is_healthy(s) and not kind.shows(s), "healed")
        self._result.done[fault.kind] += 1

    def _loss(self, loss):
        lose = self._prepare(loss)
        self._traffic.wait_for(self._pace // 2)
        with self._outage():
            lose()
        self._traffic.wait_for(self._pace)
        if not self._stage.walkers:  # a daemon may have refilled it already
            self._stage.wait_for_status(loss.victim, lambda s: _is_healthy(s) and s["emptied"], "emptied")
        self._refill(loss)

    def _prepare(self, loss):
        """Returns the function that makes the victim lose its state."""
        instance = self._stage.instances[loss.victim]
        if loss.kind == "wipe":
            return partial(instance.restart, empty=True)
        roll_back = snapshot(instance)
        self._traffic.wait_for_acknowledgements(SOME_WRITES)
        return roll_back

    def _refill(self, loss):
        stage = self._stage
        if loss.victim in stage.shape:
            stage.wait_for_status(loss.victim, _is_healthy, "back")
            stage.walk()
            stage.wait_for_status(loss.victim, lambda s: _is_healthy(s) and not s["emptied"], "refilled")
        self._result.done[loss.kind] += 1

    @contextlib.contextmanager
    def _burying(self):
        """Gives a context manager, within which the posts are deleted. They are read again afterwards."""
        preparation, deletes = workload.burial(next(self._burials))
        self._traffic.perform(preparation)
        yield partial(self._traffic.mixing_in, deletes)
        reads = [request for request in deletes if isinstance(request, workload.Query)]
        self._traffic.perform(reads)
        if self._stage.walkers:
            # Or a later snapshot could hold posts whose tombstones the daemon trims: a documented limit.
            self._stage.walk()
        self._result.done["burial"] += 1

    def _burial(self, burial):
        with self._burying() as deleting:
            self._fault(burial.fault, deleting)

    def _policies(self, _):
        for prefix, options, effect in (
            (workload.AGING, ("--max-age", workload.MAX_AGE), {"floor": workload.EXPIRED_UP_TO}),
            (workload.CAPPED, ("--max-size", workload.CAP), {"cap": workload.CAP}),
        ):
            start = self._now()
            self._stage.command("policy", "set", prefix, *options, "--yes")
            self._history.policies.append(Policy(prefix, Span(start, self._now()), **effect))
        self._result.done["policies"] += 1

    def _clock_step(self, step):
        """The walk starts with the wrong clock, and the servers meet it as they run."""
        self._stage.set_clocks(step.years)
        self._traffic.wait_for(self._pace)
        self._stage.walk()
        self._result.done["clock step"] += 1

    def _restart(self, restart):
        """No request may fail meanwhile, and each watcher must get its key's writes with no reset."""
        stage, port, start = self._stage, free_port(), self._now()
        keys = [f"{PREFIX}crowd:{number % CROWD_KEYS}" for number in range(restart.watchers)]
        written = []

        def write():
            written.append(f"{self._now()}")
            events = [{"key": key, "score": 1, "member": written[-1]} for key in sorted(set(keys))]
            stage.servers[0].http.post("/v1/insert", json=events).raise_for_status()

        def have_all():
            return crowd.are_ready() and all(m.resets or written[-1] in m.inserted for m in crowd.members)

        stopping = stage.start_server(port).wait_until_serving("/readyz")
        with Crowd() as crowd:
            for key in keys:
                crowd.add(Member(f"key={key}", port))
            crowd.until(crowd.are_ready)
            write()
            crowd.until(have_all)
            for member in crowd.members[::2]:
                member.port = stage.ports[0]
            assert stopping.stop() == 0, stopping.log
            write()
            restarted = stage.start_server(port)
            crowd.until(have_all)
            write()
            crowd.until(have_all)
            for member in crowd.members:
                assert (member.resets, set(member.inserted)) == (0, set(written)), member
        assert restarted.stop() == 0 and "Traceback" not in stopping.log + restarted.log, restarted.log
        failed = [each.error for each in self._history.operations if each.error and each.span.start > start]
        assert not failed, f"{len(failed)} requests failed during a restart, such as with {failed[0]}"
        self._result.done["restart"] += 1

    def _reshard(self, reshard):
        if isinstance(reshard.fault, Loss):
            self._reshard_with_loss(reshard, reshard.fault)
            return
        stage, epoch = self._stage, self._stage.topology()["epoch"]
        with self._burying() as deleting, self._pausing(reshard.paused):
            mover = self._start(reshard)
            stage.wait_for_step(mover, epoch, reshard.at)  # a fault before it starts would make it refuse
            with deleting():
                if reshard.kind == "abort":
                    self._result.done["abort"] += stage.abort_reshard(mover)
                    return
                if reshard.fault:
                    self._fault(reshard.fault)
                else:
                    self._traffic.wait_for(self._pace)
            stage.finish_reshard(mover, reshard.target)
        self._result.done[reshard.kind] += 1

    def _reshard_with_loss(self, reshard, loss):
        """A late rollback goes back to the step `copy`, and an early one to before the reshard."""
        stage, epoch, late = self._stage, self._stage.topology()["epoch"], reshard.at in ("switch", "finish")
        lose = None if late else self._prepare(loss)
        mover = self._start(reshard)
        if late:
            stage.wait_for_step(mover, epoch, "copy")
            lose = self._prepare(loss)
        stage.wait_for_step(mover, epoch, reshard.at)
        with self._outage():
            lose()
        if loss.kind == "rollback":
            self._history.rolled_back.add(loss.victim)
        stage.finish_reshard(mover, reshard.target)
        self._traffic.wait_for(self._pace)
        self._refill(loss)
        self._result.done.update([reshard.kind, "loss in a reshard"])

    def _start(self, reshard):
        written = [event.key for write in self._history.writes for event in write.events]
        options = ["--rate", math.ceil(len(set(written)) / COPY_PASS_S)]
        if reshard.kind == "pin":
            self._pinned = list(dict.fromkeys(reversed(written)))[:PINNED_KEYS]
            options += [f"--pin={key}={','.join(reshard.mirrors)}" for key in self._pinned]
        elif reshard.kind == "shrink":
            options += [f"--unpin={key}" for key in self._pinned]
            self._pinned = []
        return self._stage.start_reshard(reshard.target, *options)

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


def _is_healthy(status):
    return status["up"] and not status["problem"]
