"""The processes of one run."""

import json

from tests.harness import programs
from tests.harness.instances import Clusters
from tests.harness.ocean import Ocean
from tests.regions.writes import states_in

EAST, WEST = "east", "west"
OTHER = {EAST: WEST, WEST: EAST}
_PERSISTENCE = ("--appendonly", "yes", "--appendfsync", "no")


class Stage:
    """Each replication runs beside its source. `followers` has them by their source, and the backup."""

    def __init__(self, lab, shapes, journal_bytes, env=None):
        self._lab, self._env, self.ocean = lab, env, Ocean()
        lab.callback(self.ocean.close)
        self.clusters = {name: lab.clusters(*shape, options=_PERSISTENCE) for name, shape in shapes.items()}
        self.spare, self._scratch = lab.instance(*_PERSISTENCE), lab.instance()
        self.backups, self.followers, self.logs = lab.folder / "backup", {}, []
        for name in shapes:
            self.command(name, "init")
            if journal_bytes:
                self.command(name, "journal", "set", "--max-bytes", journal_bytes, "--yes")

    def farm(self, name, **options):
        return self.ocean.farm(self.clusters[name], **options)

    def command(self, name, *arguments):
        return programs.run(*arguments, "--redis", self.farm(name), timeout_s=60)

    def walk(self, name, *options):
        self.command(name, "walk", "--once", "--rate", 0, *options)

    def grow(self, name):
        first, *others = self.clusters[name]
        grown = Clusters([[*first, self.spare], *others])
        self.command(name, "reshard", "--to", self.ocean.farm(grown), "--yes", "--rate", 0)
        self.clusters[name] = grown

    def start(self, follower):
        if follower in OTHER:
            command = (
                "replicate",
                "--redis",
                self.farm(follower),
                "--to",
                self.farm(OTHER[follower], far=True),
            )
        else:
            command = ("backup", self.backups, "--redis", self.farm(EAST), "--full-every", "6s")
        self.followers[follower] = self._lab.program(*command, env=self._env)
        self.logs.append((follower, self.followers[follower]))

    def kill(self, follower):
        assert self.followers[follower].process.poll() is None, self.followers[follower].log
        self.followers[follower].kill()
        for instance in self.clusters[OTHER[follower]].instances if follower in OTHER else ():
            for lease in instance.client.keys("roshi:lease:replication:*"):
                instance.client.delete(lease)  # as if it had expired

    def sure_at(self, source):
        """As of when the replication from a farm says that the other has all."""
        assert self.followers[source].process.poll() is None, self.followers[source].log
        fields = (i.client.hgetall("roshi:topology") for i in self.clusters[OTHER[source]].instances)
        marks = [json.loads(v) for found in fields for f, v in found.items() if f.startswith(b"replicated:")]
        return min((mark["sure_at"] or 0 for mark in marks), default=0)

    def journal_heads(self):
        instances = (instance for clusters in self.clusters.values() for instance in clusters.instances)
        return [instance.client.hget("roshi:topology", "journal_head") for instance in instances]

    def contents(self, name):
        return list(map(states_in, self.clusters[name].contents()))

    def spans(self):
        return json.loads(programs.run("restore", self.backups, "--list", "--json").stdout)["spans"]

    def restore(self, *options):
        """What the command says, and what a new farm then holds."""
        self._scratch.client.flushall()
        command = ("restore", self.backups, "--redis", self._scratch.address, "--json", *options)
        return json.loads(programs.run(*command, env=self._env).stdout), states_in(self._scratch.sets())
