"""The processes of one run: the instances, the servers, and the commands that an operator would give."""

import contextlib
import functools
import json
import signal
import time
from email.utils import parsedate_to_datetime
from pathlib import Path

from tests.chaos.schedule import SERVERS, STEPS, ClockStep, clusters_of
from tests.harness import ballast, programs
from tests.harness.crowd import raise_open_files
from tests.harness.faults import KINDS
from tests.harness.model import owners
from tests.harness.ports import free_port
from tests.harness.waiting import until

PASSWORD = "chaos-password"
QUORUM = 2
COMMAND_TIMEOUT_S = 60
STATUS_TIMEOUT_S = 20
_STATUS_POLL_S = 0.03
# With "everysec", Redis may put off a write while the disk is busy, and a kill would then lose it.
_PERSISTENCE = ("--appendonly", "yes", "--appendfsync", "no")

_YEAR_S = 365 * 86_400
#: Its sets are too large for a checksum or a dump, so every job goes through them in pieces.
LARGE_KEY = f"{ballast.PREFIX}large"
_LARGE_SETS = {sign: {f"{sign}{n}".encode(): n for n in range(21_000)} for sign in "+-"}
FAKETIME = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)


def _fake_clock(file):
    """Return the environment in which a process's wall clock is off by the seconds in this file."""
    assert FAKETIME, "steps of the clock need Debian's libfaketime"
    _set_offset(file, 0)
    return {
        "LD_PRELOAD": str(FAKETIME),
        "FAKETIME_TIMESTAMP_FILE": str(file),
        "FAKETIME_CACHE_DURATION": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
        "FAKETIME_FORCE_MONOTONIC_FIX": "0",
    }


def _set_offset(file, seconds):
    (new := file.with_suffix(".new")).write_text(f"{seconds:+}\n")
    new.replace(file)


class Stage:
    """`env` is for the servers and the commands. `shape` is the one that the farm was last given."""

    def __init__(self, lab, schedule, env=None):
        raise_open_files()
        self._clock_file = lab.folder / "clock"
        if any(isinstance(step, ClockStep) for step in schedule.steps):
            env = (env or {}) | _fake_clock(self._clock_file)
        self._lab, self._env, self.shape = lab, env, schedule.shape
        started = lab.clusters(len(schedule.names), options=_PERSISTENCE, password=PASSWORD).instances
        self.instances = dict(zip(schedule.names, started, strict=True))
        proxied = {fault.victim for fault in schedule.faults if KINDS[fault.kind].needs_proxy}
        self.proxies = {name: lab.proxy(self.instances[name]) for name in proxied}
        self.ports = [free_port() for _ in range(SERVERS)]
        serve = (
            "serve",
            "--init",
            "--redis",
            self._farm(self.shape),
            "--write-quorum",
            QUORUM,
            "--max-size",
            schedule.max_size or "none",
        )
        serve += ("--workers", schedule.workers, "--read-strategy", schedule.read_strategy)
        serve += () if schedule.repairs else ("--repair-strategy", "NoRepairs")
        self._serve = serve
        self.servers = [self.start_server(port) for port in self.ports]
        for server in self.servers:
            server.wait_until_serving("/readyz")
        if any(KINDS[fault.kind].needs_load for fault in schedule.faults):
            self.servers[0].http.post("/v1/insert", json=ballast.EVENTS).raise_for_status()
        if not schedule.max_size:
            self._write_large_key()
        walk = (
            "walk",
            "--redis",
            self._farm(self.shape),
            "--metrics-address",
            "127.0.0.1:0",
            "--rate",
            2_000,
        )
        self.walkers = [lab.program(*walk, env=env)] if schedule.walker else []

    def start_server(self, port):
        serve = [*self._serve, "--port", port]
        serve[serve.index("--redis") + 1] = self._farm(self.shape)
        return self._lab.http_program(*serve, port=port, env=self._env)

    def _farm(self, shape):
        def url(name):
            address = (self.proxies.get(name) or self.instances[name]).address
            return f"redis://:{PASSWORD}@{address}?name={name}&weight={shape[name]}"

        return ";".join(",".join(map(url, cluster)) for cluster in clusters_of(shape))

    def _write_large_key(self):
        for operation, members in (("insert", _LARGE_SETS["+"]), ("delete", _LARGE_SETS["-"])):
            events = [{"key": LARGE_KEY, "score": s, "member": m.decode()} for m, s in members.items()]
            self.servers[0].http.post(f"/v1/{operation}", json=events).raise_for_status()

    def assert_large_key_is_whole(self):
        for name in self.owners()(LARGE_KEY):
            for sign, members in _LARGE_SETS.items():
                held = dict(self.instances[name].client.zrange(LARGE_KEY + sign, 0, -1, withscores=True))
                assert held == members, f"{name} has {len(held)} entries in {LARGE_KEY}{sign}"

    def set_clocks(self, years):
        """Returns once every server shows the new time."""
        offset_s = years * _YEAR_S
        _set_offset(self._clock_file, offset_s)

        def error_s(server):
            shown = parsedate_to_datetime(server.http.get("/healthz").headers["date"])
            return abs(shown.timestamp() - time.time() - offset_s)

        until(lambda: max(map(error_s, self.servers)) < 60)

    def command(self, *arguments):
        farm = self._farm(self.shape)
        return programs.run(*arguments, "--redis", farm, env=self._env, timeout_s=COMMAND_TIMEOUT_S)

    def walk(self):
        self.command("walk", "--once", "--rate", 0)

    def start_reshard(self, target, *options):
        farms = ("--redis", self._farm(self.shape), "--to", self._farm(target))
        return self._lab.program(
            "reshard", *farms, "--yes", "--write-quorum", QUORUM, *options, env=self._env
        )

    def wait_for_step(self, mover, first_epoch, step):
        """Until a reshard that began after an epoch has come at least so far."""
        epoch = first_epoch + 1 + STEPS.index(step)
        until(
            lambda: self.topology()["epoch"] >= epoch or mover.process.poll() is not None, COMMAND_TIMEOUT_S
        )

    def finish_reshard(self, mover, target):
        assert mover.process.wait(COMMAND_TIMEOUT_S) == 0, f"the reshard failed: {mover.log}"
        self.shape = target
        self._assert_shape()

    def abort_reshard(self, mover):
        """Kills the mover and goes back. Returns whether it had not yet ended."""
        mover.kill()
        for instance in self.instances.values():
            instance.client.delete("roshi:lease:reshard")  # as if it had expired
        outcome = json.loads(self.command("reshard", "--abort", "--yes", "--json", "--rate", 0).stdout)
        if not (aborted := outcome["state"] == "aborted"):
            self.finish_reshard(self.start_reshard(self.shape), self.shape)
        self._assert_shape()
        return aborted

    def _assert_shape(self):
        stored = self.topology()
        weights = {i["name"]: i["weight"] for c in stored["layout"]["clusters"] for i in c["instances"]}
        assert (weights, stored["change"]) == (self.shape, None), f"the reshard left {stored}"

    @contextlib.contextmanager
    def paused(self, server):
        self.servers[server].signal_all(signal.SIGSTOP)
        try:
            yield
        finally:
            self.servers[server].signal_all(signal.SIGCONT)

    def wait_for_status(self, name, condition, what):
        """Until every server says such a thing of an instance. Each look may reach another worker."""
        deadline = time.monotonic() + STATUS_TIMEOUT_S
        for server in self.servers:
            while True:
                answer = server.http.get("/v1/status", headers={"connection": "close"})
                clusters = answer.raise_for_status().json()["clusters"]
                status = next((i for c in clusters for i in c["instances"] if i["name"] == name), None)
                if status and condition(status):
                    break
                problem = status and status["problem"]
                assert time.monotonic() < deadline, (
                    f"a server never saw {name} {what}, but {problem}: {status}"
                )
                time.sleep(_STATUS_POLL_S)

    def topology(self):
        """The newer of two members' records, since one of them may have lost its state."""
        stored = (
            self.instances[name].client.hget("roshi:topology", "record") for name in sorted(self.shape)[:2]
        )
        return max((json.loads(record) for record in stored if record), key=lambda record: record["epoch"])

    def owners(self):
        """A function from a key to the names of its owners."""
        layout = self.topology()["layout"]
        return functools.cache(lambda key: owners(layout, key.encode()))

    def contents(self):
        def text(sets):
            found = {name.decode(): {m.decode(): s for m, s in rows.items()} for name, rows in sets.items()}
            return {name: rows for name, rows in found.items() if not name.startswith(ballast.PREFIX)}

        return {name: text(instance.sets()) for name, instance in self.instances.items()}
