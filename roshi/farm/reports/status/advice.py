"""Every warning, with the command that cures it. `roshi status` and the live page both show these. No I/O."""

import re
import shlex
from collections.abc import Iterator
from dataclasses import dataclass, replace

from roshi.farm.reports.status.commands import farm_options, farm_string, pin_option, redis_cli, word
from roshi.farm.reports.status.shapes import Advice, InstanceStatus, Status
from roshi.pool.placement.instances import Instance
from roshi.pool.placement.sharding import point
from roshi.pool.topology.copies import without_a_source
from roshi.pool.topology.record import Topology
from roshi.support.text import duration, quoted

NEARLY_FULL = 0.9
MAX_WALK_AGE_S = 24 * 3600
_LOGIN_REFUSED = re.compile("NOAUTH|wrong password")


@dataclass
class Findings:
    """What an instance says of itself. None stands for what it would not say.

    `stored_name` is the member of this farm whose data lies there, if that is the wrong one. An `excluded`
    instance gets no calls from this process.
    """

    run_id: str | None = None
    appendonly: bool | None = None
    snapshots: bool | None = None
    eviction: str | None = None
    stored_name: str | None = None
    excluded: bool = False
    holds_reshard_lease: bool = False

    @property
    def evicts(self) -> bool:
        """The `volatile-` policies evict only keys that expire, and no event's does."""
        return (self.eviction or "").startswith("allkeys")


class Adviser:
    """Turns what the instances said into warnings. Each kind of warning has a method."""

    def __init__(
        self, topology: Topology, status: Status, findings: dict[str, Findings], now_s: float
    ) -> None:
        self._topology = topology
        self._status = status
        self._findings = findings
        self._now_s = now_s
        self._farm = farm_options(topology.read_layouts[-1])

    def advise(self) -> list[Advice]:
        """Return all the warnings, with the faults first."""
        kinds = (
            self._misplaced,
            self._down,
            self._refusing,
            self._lost,
            self._settings,
            self._shared,
            self._jobs,
        )
        found = [advice for kind in kinds for advice in kind()]
        for advice in found:
            if "NEW_HOST" in (advice.command or ""):
                cure = advice.cure.removesuffix(":")
                advice.cure = f"{cure}. In place of NEW_HOST, put the host of a new, empty Redis:"
        return found

    def _with_health(self, *healths: str) -> dict[str, list[InstanceStatus]]:
        """Group the instances that are in these states by their problem."""
        groups: dict[str, list[InstanceStatus]] = {}
        for instance in self._status.instances:
            if instance.health in healths:
                groups.setdefault(instance.problem or "", []).append(instance)
        return groups

    def _target(self, changed: dict[str, Instance]) -> str:
        """Spell the farm as it is meant to be, with the instances of these names changed."""
        clusters = self._topology.layouts[-1].clusters
        return farm_string([changed.get(i.name, i) for i in cluster.instances] for cluster in clusters)

    def _replace(self, gone: list[InstanceStatus], *, dead: bool = True) -> str:
        """Spell the command to replace them. A substitute keeps the weight, zone, user, TLS and pins."""
        if self._status.aborting and dead:  # it must end before another reshard can replace them
            return f"roshi reshard {self._farm} --abort --dead {shlex.quote(','.join(_names(gone)))}"
        new = {}
        for number, old in enumerate(self._stored(gone), 1):
            scheme = "rediss://" if old.address.startswith("rediss://") else ""
            host = f"NEW_HOST_{number}" if len(gone) > 1 else "NEW_HOST"
            address = f"{scheme}{host}:6379"
            new[old.name] = replace(old, name=address, address=address)
        command = " ".join([f"roshi reshard {self._farm} --to {self._target(new)}", *self._move_pins(new)])
        return f"{command} --dead {shlex.quote(','.join(_names(gone)))}" if dead else command

    def _move_pins(self, new: dict[str, Instance]) -> Iterator[str]:
        """Yield the options that move pins to the substitutes, since a reshard drops no pin unasked.

        The topology has the exact bytes only of keys that are printable, so others are left out.
        """
        layout = self._topology.layouts[-1]
        for pin, label in layout.pinned.items():
            mirrors = [cluster.pins[pin] for cluster in layout.clusters if pin in cluster.pins]
            if point(label.encode()) == pin and any(set(names) <= new.keys() for names in mirrors):
                names = (new[name].name if name in new else name for each in mirrors for name in each)
                yield pin_option(label.encode(), names)

    def _stored(self, group: list[InstanceStatus]) -> list[Instance]:
        return [self._topology.instances[instance.address] for instance in group]

    def _readdress(self) -> str | None:
        """Spell the command that follows swapped instances, if each member then has its own address."""
        members = self._topology.layouts[-1].instances
        found = {f.stored_name: address for address, f in self._findings.items() if f.stored_name}
        moved = {i.name: replace(i, address=found[i.name]) for i in members if i.name in found}
        if not moved or len({moved.get(i.name, i).address for i in members}) < len(members):
            return None
        return f"roshi reshard {self._farm} --to {self._target(moved)}"

    def _misplaced(self) -> Iterator[Advice]:
        readdress = self._readdress()
        swapped = [i for i in self._status.instances if readdress and self._findings[i.address].stored_name]
        if swapped:
            cure = "Swap the instances back, or tell the farm where each one is now:"
            yield _fault(swapped, "they hold each other's data", cure, readdress)
        for problem, group in self._with_health("wrong identity").items():
            if group[0] in swapped:
                continue
            if self._topology.epoch:
                cure = "Put the right Redis back at that address. If it is gone for good, replace it:"
                yield _fault(group, problem, cure, self._replace(group))
            else:
                yield _fault(group, problem, "Give each position in --redis a Redis of its own.", None)

    def _down(self) -> Iterator[Advice]:
        down = self._with_health("down")
        locked = {problem: group for problem, group in down.items() if _LOGIN_REFUSED.search(problem)}
        groups = {problem: group for problem, group in down.items() if problem not in locked}
        for problem, group in locked.items():
            cure = "It runs, but refuses the login. Check the password in --redis or --redis-password-file."
            yield _fault(group, problem, cure, None)
        gone = [instance for group in groups.values() for instance in group]
        for problem, group in groups.items():
            if len(gone) == len(self._status.instances):
                cure = "No instance answers. If all are gone for good, found a new farm and import a backup."
                yield _fault(group, problem, cure, None)
            elif self._topology.epoch:
                cure = "Bring it back at that address. If it is gone for good, replace it:"
                if len(gone) > 1:
                    cure = "Bring them back. If all that are down are gone for good, replace them:"
                yield _fault(group, problem, cure, self._replace(gone))
            else:
                cure = "Bring it back, or put a new address in its position in every --redis. Then refill it:"
                yield _fault(group, problem, cure, f"roshi walk --once {self._farm}")
        for group in self._with_health("dead").values():
            cure = "The reshard refills its keys from the other clusters. If that has stopped, resume it:"
            yield _fault(group, "declared dead", cure, f"roshi reshard {self._farm}")

    def _refusing(self) -> Iterator[Advice]:
        for problem, group in self._with_health("no writes").items():
            if self._findings[group[0].address].excluded:
                cure = "This process does not trust its own topology. See what a new one finds:"
                yield _fault(group, problem, cure, f"roshi status {self._farm}")
            elif re.search("OOM|maxmemory", problem):
                yield _fault(group, problem, *self._more_memory(group))
            elif re.search("READONLY|read.only", problem):
                cure = "It has become a Redis replica. Unless another has taken its place, promote it:"
                yield _fault(group, problem, cure, redis_cli(self._stored(group), "replicaof no one"))
            else:
                cure = "Its own log names the cause, such as a full disk. Mend that, and then repair it:"
                yield _fault(group, problem, cure, f"roshi walk --once {self._farm}")

    def _more_memory(self, group: list[InstanceStatus]) -> tuple[str, str]:
        wanted_mb = 1 + 2 * max(instance.memory_bytes or 0 for instance in group) // 2**20
        return (
            "Add instances with `roshi reshard --to`. If its machine has the memory, raise the limit:",
            redis_cli(self._stored(group), f"config set maxmemory {wanted_mb}mb"),
        )

    def _lost(self) -> Iterator[Advice]:
        if lost := [instance for instance in self._status.instances if instance.emptied and instance.up]:
            cure, option = "Refill it from the other clusters:", "--once"
            if without_a_source(self._topology, [instance.address for instance in lost]):
                cure = "No other cluster has all its keys. Restore a backup, if any, and accept the loss:"
                option = "--accept-loss"
            message = "it has lost state, and counts toward no read quorum until it is refilled"
            yield _fault(lost, message, cure, f"roshi walk {option} {self._farm}")

    def _settings(self) -> Iterator[Advice]:
        groups: dict[tuple[str, str], list[InstanceStatus]] = {}
        full = []
        for instance in self._status.instances:
            found = self._findings[instance.address]
            if found.evicts:
                message = f"maxmemory-policy is {found.eviction}: events can vanish; use noeviction"
                groups.setdefault((message, "maxmemory-policy noeviction"), []).append(instance)
            if found.appendonly is False:
                message = "appendonly is off: a crash rolls it back to its last snapshot"
                if found.snapshots is False:
                    message = (
                        "appendonly is off and so are snapshots, so persistence is off: a restart empties it"
                    )
                groups.setdefault((message, "appendonly yes"), []).append(instance)
            limit = instance.max_memory_bytes
            if limit and (instance.memory_bytes or 0) >= NEARLY_FULL * limit and not instance.problem:
                full.append(instance)
        if full:
            message = f"it uses over {NEARLY_FULL:.0%} of its maxmemory, at which it refuses writes"
            yield Advice("risk", _names(full), message, *self._more_memory(full))
        for (message, setting), group in groups.items():
            cure = f"Put `{setting}` in its configuration file, and apply that now:"
            command: str | None = redis_cli(self._stored(group), f"config set {setting}")
            if all(self._findings[instance.address].snapshots is None for instance in group):
                cure = f"It refuses CONFIG. Choose `{setting}` in its service's settings, if they have that."
                command = None
            yield Advice("risk", _names(group), message, cure, command)

    def _shared(self) -> Iterator[Advice]:
        processes: dict[str, list[tuple[int, InstanceStatus]]] = {}
        for cluster in self._status.clusters:
            for instance in cluster.instances:
                if (run_id := self._findings[instance.address].run_id) and not instance.wrong_identity:
                    processes.setdefault(run_id, []).append((cluster.id, instance))
        for members in processes.values():
            first_cluster, _ = members[0]
            if others := [instance for cluster_id, instance in members if cluster_id != first_cluster]:
                message = (
                    "they are databases of one Redis process, so one crash takes copies in several clusters"
                )
                command = self._replace(others, dead=False)
                names = _names([instance for _, instance in members])
                yield Advice("risk", names, message, "Give each cluster processes of its own:", command)

    def _jobs(self) -> Iterator[Advice]:
        status = self._status
        if status.reshard_state == "stopped" and status.aborting:
            message = f"an abort has stopped at the step {status.reshard}"
            cure = "The farm serves meanwhile. Finish going back:"
            yield Advice("risk", [], message, cure, f"roshi reshard {self._farm} --abort")
        elif status.reshard_state == "stopped":
            message = f"a reshard has stopped at the step {status.reshard}"
            cure = "The farm serves meanwhile. Resume it, or add --abort to go back:"
            yield Advice("risk", [], message, cure, f"roshi reshard {self._farm}")
        for policy in self._topology.policies.lifting:
            message = f"the max age of {quoted(policy.prefix)} is being lifted, and keeps old events out"
            cure = "If that command has stopped, run it again, or this one:"
            max_age = duration(policy.max_age_s) if policy.max_age_s else "none"
            command = f"roshi policy set {word(policy.prefix)} --max-age {max_age} --yes {self._farm}"
            yield Advice("risk", [], message, cure, command)
        if status.last_walk and self._now_s - status.last_walk > MAX_WALK_AGE_S:
            message = f"no walk has completed for {(self._now_s - status.last_walk) / 3600:.0f} hours"
            cure = "Keys that nobody reads stay unrepaired. Check the walker, or walk now:"
            yield Advice("risk", [], message, cure, f"roshi walk --once {self._farm}")


def _names(group: list[InstanceStatus]) -> list[str]:
    return [instance.name for instance in group]


def _fault(group: list[InstanceStatus], message: str, cure: str, command: str | None) -> Advice:
    return Advice("fault", _names(group), message, cure, command)
