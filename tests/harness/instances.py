"""Redis servers that can be looked into and broken. TEST_REDIS_SERVER names another binary."""

import os
import shutil
import signal
import subprocess
import threading

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from roshi.testing.processes import LocalRedis, bundled_server

_SETPRIV = shutil.which("setpriv")


def valkey_binary():
    return shutil.which("valkey-server") or bundled_server()


def default_binary():
    return os.environ.get("TEST_REDIS_SERVER") or valkey_binary()


class Instance(LocalRedis):
    """`client` is redis-py, so that tests see the data through other code than ours."""

    def __init__(self, binary, port, folder, *options, password=None):
        secret = ("--requirepass", password) if password else ()
        super().__init__(binary, port, folder, "--enable-debug-command", "yes", *secret, *options)
        self.password = password
        self.client = redis.Redis(
            "127.0.0.1", port, password=password, protocol=2, retry=Retry(NoBackoff(), 1), socket_timeout=30
        )

    def start(self):
        """With `setpriv` in place of a `preexec_fn`, Python need not copy this large process to start it."""
        if not (_SETPRIV and threading.current_thread() is threading.main_thread()):
            super().start()
            return
        self.folder.mkdir(parents=True, exist_ok=True)
        with self._log.open("wb") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            command = [_SETPRIV, "--pdeathsig", "TERM", *self._command]
            self.process = subprocess.Popen(command, **streams, start_new_session=True)

    def kill(self):
        self.process.kill()
        self.process.wait()
        self.client.connection_pool.disconnect()

    def restart(self, *, empty=False):
        """Without `--appendonly yes` among its options, it comes back empty anyway."""
        self.kill()
        if empty:
            shutil.rmtree(self.folder)
        self.start()
        self.wait_until_ready()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.process.pid, os.WSTOPPED)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def sets(self):
        """Every sorted set, as {name: {member: score}}."""
        names = list(set(self.client.scan_iter(count=1000, _type="zset")))
        pipeline = self.client.pipeline(transaction=False)
        for name in names:
            pipeline.zrange(name, 0, -1, withscores=True)
        return {name: dict(rows) for name, rows in zip(names, pipeline.execute(), strict=True) if rows}

    def calls(self, command):
        """How often a command has run, in scripts too."""
        return self.client.info("commandstats").get(f"cmdstat_{command}", {}).get("calls", 0)


class Clusters(list):
    """A list of clusters, each a list of instances. `str()` gives the farm string."""

    def __str__(self):
        return ";".join(",".join(instance.address for instance in cluster) for cluster in self)

    @property
    def instances(self):
        return [instance for cluster in self for instance in cluster]

    def contents(self):
        """Each cluster's sets. A set that lies on two instances of one cluster is an error."""
        found = []
        for cluster in self:
            parts = [instance.sets() for instance in cluster]
            found.append({name: rows for part in parts for name, rows in part.items()})
            assert len(found[-1]) == sum(map(len, parts)), "a set lies on more than one instance"
        return found
