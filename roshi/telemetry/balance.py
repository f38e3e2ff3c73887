"""The pins that would even out a load. No I/O.

Mirrors share a key's reads, but each takes all its writes. So a key that is read a lot gets mirrors,
and one that is written a lot moves to a quieter instance, or keeps its own while the other keys leave.
Each remedy is tried on paper, and proposed only if it relieves the instances that it touches.
"""

from base64 import b64decode
from itertools import groupby
from statistics import mean

from roshi.farm.reports.status.commands import farm_string, pin_option, word
from roshi.farm.reports.status.shapes import Advice
from roshi.pool.placement.instances import Instance
from roshi.pool.placement.layout import MODULO
from roshi.support.text import quoted
from roshi.telemetry.hotkeys import MAX_KEY_BYTES
from roshi.telemetry.load import InstanceLoad, KeyLoad, Load

#: A key unbalances an instance that has OVERLOAD times its due, if it brings MIN_KEY_PART of that load.
OVERLOAD, MIN_KEY_PART = 1.2, 0.2
#: A key with fewer operations a second troubles no instance.
MIN_KEY_PER_S = 10
#: A remedy must take this part off the busiest instance. Further mirrors must take off half as much.
MIN_RELIEF = 0.1


class _Cluster:
    """One cluster's load, as the remedies chosen so far would leave it."""

    def __init__(self, instances: list[InstanceLoad]) -> None:
        self.instances = {instance.name: instance for instance in instances}
        self.loads = {instance.name: instance.per_s for instance in instances}
        self.weights = {instance.name: instance.weight for instance in instances}
        usual = mean([weight for weight in self.weights.values() if weight] or [1])
        self._capacity = {name: weight or usual for name, weight in self.weights.items()}

    def holders(self, key: KeyLoad) -> list[str]:
        return [name for name in key.instances if name in self.instances]

    def _peak(self, loads: dict[str, float], names: list[str]) -> float:
        """Give the highest load for a unit of weight among these instances."""
        return max(loads[name] / self._capacity[name] for name in names)

    def _due(self) -> float:
        """Give the load that a unit of weight would have if all were even."""
        return sum(self.loads.values()) / sum(self._capacity.values())

    def outgrown_by(self, key: KeyLoad) -> bool:
        """Say whether the key alone would overload an instance that holds it."""
        holders = self.holders(key)
        return any(_cost(key, len(holders)) >= OVERLOAD * self._due() * self._capacity[n] for n in holders)

    def unbalanced_by(self, key: KeyLoad) -> list[str]:
        """List the overloaded instances that owe much of their load to the key."""
        holders, due = self.holders(key), self._due()
        return [
            name
            for name in holders
            if self._peak(self.loads, [name]) >= OVERLOAD * due
            and _cost(key, len(holders)) >= MIN_KEY_PART * self.loads[name]
        ]

    def relieve(self, key: KeyLoad) -> list[str] | None:
        """Apply the best remedy, and give the instances to pin the key to, or None if nothing helps."""
        holders = self.holders(key)
        rest = _add(self.loads, holders, -_cost(key, len(holders)))
        # Other zones are left out, or the loss of one zone could cost the key two of its copies.
        zones = {self.instances[name].zone for name in holders}
        quietest = sorted(
            (name for name, instance in self.instances.items() if instance.zone in zones),
            key=lambda name: (rest[name] / self._capacity[name], name not in holders),
        )
        best: tuple[float, list[str], dict[str, float]] | None = None
        for count in range(1, len(quietest) + 1):
            chosen = quietest[:count]
            loads = _add(rest, chosen, _cost(key, count))
            peak = self._peak(loads, chosen + holders)
            if best is None or peak < best[0] * (1 - MIN_RELIEF / 2):
                best = peak, chosen, loads
        if best and best[0] <= self._peak(self.loads, holders) * (1 - MIN_RELIEF):
            _, chosen, self.loads = best
            return [name for name in self.instances if name in chosen]
        if len(holders) == 1 and self._dedicate(holders[0], rest[holders[0]]):
            return holders
        return None

    def _dedicate(self, owner: str, other_keys_per_s: float) -> bool:
        """Move the owner's other keys away, if that relieves it. Say whether it did."""
        others = {name: weight for name, weight in self.weights.items() if weight and name != owner}
        if not (others and self.weights[owner]):
            return False
        loads = _add(self.loads, [owner], -other_keys_per_s)
        for name, weight in others.items():
            loads[name] += other_keys_per_s * weight / sum(others.values())
        if self._peak(loads, [owner, *others]) > self._peak(self.loads, [owner]) * (1 - MIN_RELIEF):
            return False
        self.loads, self.weights[owner] = loads, 0
        return True

    def share(self, name: str) -> float:
        return self.loads[name] / (sum(self.loads.values()) or 1)

    def target(self) -> list[Instance]:
        return [Instance(i.name, i.address, self.weights[i.name], i.zone) for i in self.instances.values()]


def _cost(key: KeyLoad, mirrors: int) -> float:
    """Give the load that the key puts on each of so many mirrors."""
    return key.writes_per_s + key.reads_per_s / max(mirrors, 1)


def _add(loads: dict[str, float], names: list[str], amount: float) -> dict[str, float]:
    """Give the loads, with the amount added to those of these instances."""
    return {name: max(0, load + amount) if name in names else load for name, load in loads.items()}


def advise(load: Load) -> list[Advice]:
    """Give one command for all the keys that a pin helps, and a word on each that is too hot for any."""
    if load.resharding:
        return []
    clusters = [_Cluster([*members]) for _, members in groupby(load.instances, lambda i: i.cluster)]
    advice: list[Advice] = []
    pins: dict[bytes, list[str]] = {}
    burdened: list[str] = []
    for key in load.keys:
        raw = b64decode(key.key_base64)
        strained = [cluster for cluster in clusters if cluster.unbalanced_by(key)]
        if key.per_s < MIN_KEY_PER_S or not strained:
            continue
        names = [name for cluster in strained for name in cluster.unbalanced_by(key)]
        cure = _obstacle(load, raw)
        if cure is None:
            if pin := _pin(key, clusters, strained):
                pins[raw] = pin
                burdened += names
                continue
            if not any(cluster.outgrown_by(key) for cluster in strained):
                continue
            cure = "No pin would help. Spread its traffic over several keys."
        advice.append(Advice("risk", names, f"overloaded by the hot key {quoted(raw)}", cure, None))
    return [_pin_advice(load, clusters, pins, burdened), *advice] if pins else advice


def _pin(key: KeyLoad, clusters: list[_Cluster], strained: list[_Cluster]) -> list[str] | None:
    """Relieve the strained clusters, and give the instances of the key's new pin, or None if none helps."""
    names: list[str] = []
    helped = False
    for cluster in clusters:
        chosen = cluster.relieve(key) if cluster in strained else None
        if chosen:
            names += chosen
            helped = True
        elif key.pinned:  # a new pin replaces the old one in every cluster, so what stays is named again
            names += cluster.holders(key)
    return names if helped else None


def _obstacle(load: Load, key: bytes) -> str | None:
    """Say why the key cannot be pinned now, if it cannot."""
    if load.sharding == MODULO:
        return "A modulo farm has no pins. `roshi reshard --sharding modulo` converts it to one that has."
    if load.faulty:
        return f"A pin may help, but it needs every instance. First mend {', '.join(load.faulty)}."
    if len(key) > MAX_KEY_BYTES:
        return f"It could be pinned, but only its first {MAX_KEY_BYTES:,} bytes are known here."
    return None if word(key) else "It holds a zero byte, which no command line can carry."


def _pin_advice(
    load: Load, clusters: list[_Cluster], pins: dict[bytes, list[str]], names: list[str]
) -> Advice:
    command = f"roshi reshard {load.farm}"
    dedicated = any(c.weights[name] != i.weight for c in clusters for name, i in c.instances.items())
    if dedicated:
        command += f" --to {farm_string(cluster.target() for cluster in clusters)}"
    for key, mirrors in pins.items():
        command += f" {pin_option(key, mirrors)}"
    before = max(instance.share for instance in load.instances if instance.name in names)
    after = max(c.share(name) for c in clusters if c.instances.keys() & names for name in c.instances)
    noun, how = ("key", "Pin it") if len(pins) == 1 else ("keys", "Pin them")
    message = f"overloaded by the hot {noun} {', '.join(map(quoted, pins))}"
    if dedicated:
        how = "Move the other keys away"
    cure = (
        f"{how}, and the busiest instance goes from {before:.0%} to about {after:.0%} of its cluster's load:"
    )
    return Advice("risk", list(dict.fromkeys(names)), message, cure, command)
