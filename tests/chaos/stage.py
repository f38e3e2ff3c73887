"""The processes of one run: the instances, two servers, and the commands that an operator would give."""

import bisect
import contextlib
import functools
import json
import signal
import time

import xxhash

from tests.chaos.schedule import SERVERS, clusters_of
from tests.harness import programs
from tests.harness.faults import KINDS
from tests.harness.ports import free_port

PASSWORD = "chaos-password"
QUORUM = 2
COMMAND_TIMEOUT_S = 60
STATUS_TIMEOUT_S = 20
_STATUS_POLL_S = 0.03
# With "everysec", Redis may put off a write while the disk is busy, and a kill would then lose it.
_PERSISTENCE = ("--appendonly", "yes", "--appendfsync", "no")


class Stage:
    """`env` is for the servers and the commands. `shape` is the one that the farm was last given."""

    def __init__(self, lab, schedule, env=None):
        self._lab, self._env, self.shape = lab, env, schedule.shape
        started = lab.clusters(len(schedule.names), options=_PERSISTENCE, password=PASSWORD).instances
        self.instances = dict(zip(schedule.names, started, strict=True))
        proxied = {fault.victim for fault in schedule.faults if KINDS[fault.kind].needs_proxy}
        self.proxies = {name: lab.proxy(self.instances[name]) for name in proxied}
        self.ports = [free_port() for _ in range(SERVERS)]
        serve = ("serve", "--redis", self._farm(self.shape), "--write-quorum", QUORUM, "--workers", 1)
        serve += () if schedule.repairs else ("--repair-strategy", "NoRepairs")
        self.servers = [lab.http_program(*serve, "--port", port, port=port, env=env) for port in self.ports]
        for server in self.servers:
            server.wait_until_serving("/readyz")

    def _farm(self, shape):
        def url(name):
            address = (self.proxies.get(name) or self.instances[name]).address
            return f"redis://:{PASSWORD}@{address}?name={name}&weight={shape[name]}"

        return ";".join(",".join(map(url, cluster)) for cluster in clusters_of(shape))

    def walk(self):
        farm = self._farm(self.shape)
        programs.run("walk", "--once", "--redis", farm, env=self._env, timeout_s=COMMAND_TIMEOUT_S)

    @contextlib.contextmanager
    def resharding(self, target, keys_per_s):
        """Gives the running command, and waits for its end on leaving."""
        farms = ("--redis", self._farm(self.shape), "--to", self._farm(target))
        options = ("--yes", "--write-quorum", QUORUM, "--rate", keys_per_s)
        command = self._lab.program("reshard", *farms, *options, env=self._env)
        yield command
        assert command.process.wait(COMMAND_TIMEOUT_S) == 0, f"the reshard failed: {command.log}"
        self.shape = target
        stored = self.topology()
        weights = {i["name"]: i["weight"] for c in stored["layout"]["clusters"] for i in c["instances"]}
        assert (weights, stored["change"]) == (target, None), f"the reshard left {stored}"

    @contextlib.contextmanager
    def paused(self, server):
        self.servers[server].signal_all(signal.SIGSTOP)
        try:
            yield
        finally:
            self.servers[server].signal_all(signal.SIGCONT)

    def wait_for_status(self, name, condition, what):
        """Until every server says such a thing of an instance."""
        deadline = time.monotonic() + STATUS_TIMEOUT_S
        for server in self.servers:
            while True:
                clusters = server.http.get("/v1/status").raise_for_status().json()["clusters"]
                status = next((i for c in clusters for i in c["instances"] if i["name"] == name), None)
                if status and condition(status):
                    break
                assert time.monotonic() < deadline, f"a server never saw {name} {what}: {status}"
                time.sleep(_STATUS_POLL_S)

    def topology(self):
        return json.loads(self.instances[min(self.shape)].client.hget("roshi:topology", "record"))

    def owners(self):
        """A function from a key to its owners. It reads the stored maps without the product's help."""
        maps = [cluster["slices"] for cluster in self.topology()["layout"]["clusters"]]

        @functools.cache
        def owners(key):
            point = xxhash.xxh3_64_intdigest(key.encode())
            return [s[bisect.bisect(s, point, key=lambda piece: int(piece[0], 16)) - 1][1] for s in maps]

        return owners

    def contents(self):
        def text(sets):
            return {name.decode(): {m.decode(): s for m, s in rows.items()} for name, rows in sets.items()}

        return {name: text(instance.sets()) for name, instance in self.instances.items()}
