"""A Redis process that suffers in a millisecond what would take a restart, and can be used again."""

import contextlib

import redis

_DUMP_ALL = """
local found = {}
for _, name in ipairs(redis.call('KEYS', '*')) do
  if redis.call('PTTL', name) < 0 then found[#found + 1] = {name, redis.call('DUMP', name)} end
end
return found"""
_READ_SETS = """
local found = {}
for _, name in ipairs(redis.call('KEYS', '*[+-]')) do
  found[#found + 1] = {name, redis.call('ZRANGE', name, 0, -1, 'WITHSCORES')}
end
return found"""
_DROP_CLIENTS = ("CLIENT", "KILL", "TYPE", "normal", "SKIPME", "yes")


class Reusable:
    """It keeps one connection of its own through everything. `str()` gives its entry in a farm string."""

    def __init__(self, instance, name):
        self.instance, self.name, self.address = instance, name, instance.address
        self.alive, self._full = True, False
        self._control = redis.Connection(host="127.0.0.1", port=instance.port, protocol=2, socket_timeout=30)

    def __str__(self):
        return f"{self.address}?name={self.name}"

    def __repr__(self):
        return self.name

    def close(self):
        self._control.disconnect()

    def ask(self, *commands):
        """Returns the reply to the last."""
        self._control.send_packed_command([b"".join(self._control.pack_commands(commands))], False)
        return [self._control.read_response() for _ in commands][-1]

    def snapshot(self):
        """All that it stores, less the leases, which would have expired by any later time."""
        return self.ask(("EVAL", _DUMP_ALL, 0))

    def load(self, snapshot, *first):
        restores = (("RESTORE", name, 0, value) for name, value in snapshot)
        self.ask(*first, ("FLUSHDB", "SYNC"), *restores)

    def restart_from(self, snapshot):
        self.load(snapshot, _DROP_CLIENTS)

    def wipe(self):
        self.restart_from([])

    def swap_with(self, other):
        """Each restarts with its data at the other's address."""
        mine = self.snapshot()
        self.restart_from(other.snapshot())
        other.restart_from(mine)

    def fill(self):
        self.ask(("CONFIG", "SET", "maxmemory", 1))
        self._full = True

    def make_room(self):
        if self._full:
            self.ask(("CONFIG", "SET", "maxmemory", 0))
            self._full = False

    @contextlib.contextmanager
    def frozen(self):
        self.instance.freeze()
        try:
            yield
        finally:
            self.instance.thaw()

    def kill(self):
        """It stops listening, so its address refuses connections as a dead process's does."""
        self.ask(("CONFIG", "SET", "port", 0), _DROP_CLIENTS)
        self.alive = False

    def revive(self):
        """With the data that it had."""
        if not self.alive:
            self.ask(("CONFIG", "SET", "port", self.instance.port))
            self.alive = True

    def reset(self):
        self.make_room()
        self.revive()
        self.wipe()

    def sets(self):
        """Every sorted set, as {name: {member: score}}."""
        found = self.ask(("EVAL", _READ_SETS, 0))
        return {name: dict(zip(rows[::2], map(float, rows[1::2]), strict=True)) for name, rows in found}

    def record(self):
        """Its stored topology record, as bytes, or None."""
        return self.ask(("HGET", "roshi:topology", "record"))
