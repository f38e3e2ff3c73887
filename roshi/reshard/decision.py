"""These rules decide which way a reshard goes, from the farm's state and the operator's options. No I/O."""

from contextlib import suppress
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

from roshi.errors import BusyError, ConfigError
from roshi.pool.placement.layout import Layout
from roshi.pool.placement.sharding import point
from roshi.pool.topology.copies import share_lost_with
from roshi.pool.topology.record import LayoutChange, Step, Topology
from roshi.reshard.plan import Options, Plan, dead_addresses, make_plan, readdress
from roshi.support.text import quoted


class RunKind(Enum):
    START = auto()
    RESUME = auto()
    REPLAN = auto()
    ABORT = auto()


class Decision(NamedTuple):
    """A decision says what a run will do."""

    kind: RunKind
    #: It leads from where the keys were to where they will be.
    plan: Plan
    #: The topology that the run starts at.
    intended: Topology
    #: What the run changes in the layouts of a reshard that is under way.
    revision: Plan | None = None


def choose(topology: Topology, options: Options, *, abort: bool) -> Decision | None:
    """Return what to do, or None if there is nothing to do."""
    if topology.change is None:
        return None if abort else _start(topology, options)
    dead = _all_dead(topology, options)
    change = replace(topology.change, dead=tuple(sorted(dead)))
    if options.target:
        left_out = dead - {instance.address for instance in options.target.instances}
        options = replace(options, dead=tuple(left_out))
    else:
        options = replace(options, dead=())

    if abort or change.aborting:
        way_back = Plan(change.target, topology.layout, change.dead)
        if change.reached is Step.PREPARE or not way_back.strands_copies:
            return _abort(topology, replace(change, aborting=True), options, asked=abort)
        if abort or not options.target:
            raise ConfigError(
                "going back would delete the only copy of some keys, whose old owners are dead: "
                "resume instead, with the reshard's --to and without --abort"
            )
        change = replace(change, aborting=False)

    revision = make_plan(change.target, options)
    if revision.empty or _is_the_same_command(topology.layout, change.target, options):
        return _resume(topology, change)
    return _replan(topology, change, revision)


def lost_share(topology: Topology, decision: Decision, lost: list[str]) -> float:
    """Return the share of the keys whose last current copy is on an instance that this run declares dead.

    The copies on the `lost` instances do not count.
    """
    if set(decision.intended.dead) <= set(topology.dead):
        return 0
    declared = decision.intended
    if topology.change:  # a substitute in a new target holds nothing yet
        declared = replace(topology, change=replace(topology.change, dead=decision.intended.dead))
    return max(0, share_lost_with(declared, lost) - share_lost_with(topology, lost))


def _all_dead(topology: Topology, options: Options) -> set[str]:
    """Return the addresses that were given up before, and those that the options give up."""
    # A substitute may have the name of the dead instance that it replaces, and is not meant by that name.
    dead_names = {instance.name for instance in topology.listed if instance.address in topology.dead}
    nameable = [instance for instance in topology.listed if instance.name not in dead_names]
    dead = set(topology.dead)
    dead.update(dead_addresses(nameable, options.dead))
    dead.update(instance.address for instance in topology.listed if instance.address in options.dead)
    return dead


def _with_change(topology: Topology, change: LayoutChange) -> Topology:
    """Return a topology that has this change. That takes a new epoch only if the stored one differs."""
    return topology if change == topology.change else topology.next(topology.layout, change)


def _start(topology: Topology, options: Options) -> Decision | None:
    for key in options.unpins:
        if point(key) not in topology.layout.pinned:
            pinned = ", ".join(map(quoted, sorted(topology.layout.pinned.values()))) or "none"
            raise ConfigError(f"cannot unpin {quoted(key)}, which is not pinned. The pinned keys: {pinned}")
    plan = make_plan(topology.layout, options)
    if plan.empty:
        return None
    return Decision(RunKind.START, plan, topology.next(plan.before, LayoutChange(plan.after, dead=plan.dead)))


def _abort(topology: Topology, change: LayoutChange, options: Options, *, asked: bool) -> Decision:
    """Start an abort, or go on with one. `asked` says that the command has --abort.

    New addresses are the only other change that it takes, since it could not end without them.
    """
    to_old = _if_nothing_moves(topology.layout, options)
    for revision in (to_old, _if_nothing_moves(change.target, options)):
        if revision and revision.readdressed:
            layout = readdress(topology.layout, revision.readdressed)
            target = readdress(change.target, revision.readdressed)
            plan = Plan(target, layout, change.dead, revision.readdressed)
            intended = topology.next(layout, replace(change, target=target))
            return Decision(RunKind.ABORT, plan, intended, revision)
    if not asked and options != Options() and to_old is None:
        raise BusyError(
            "the last reshard is being aborted: finish that with `roshi reshard --abort`, "
            "and then run this command again"
        )
    plan = Plan(change.target, topology.layout, change.dead)
    return Decision(RunKind.ABORT, plan, _with_change(topology, change))


def _if_nothing_moves(layout: Layout, options: Options) -> Plan | None:
    """Return the plan for these options, if it changes nothing in the layout but addresses."""
    with suppress(ConfigError):
        plan = make_plan(layout, options)
        if plan.same_layouts:
            return plan
    return None


def _is_the_same_command(layout: Layout, target: Layout, options: Options) -> bool:
    with suppress(ConfigError):
        plan = make_plan(layout, options)
        return not plan.readdressed and plan.after.unordered() == target.unordered()
    return False


def _resume(topology: Topology, change: LayoutChange) -> Decision:
    plan = Plan(topology.layout, change.target, change.dead)
    if dead_in_target := _dead_in(change.target, change.dead):
        # Where the old layout has lost an instance too, a complete target is the better one to end on.
        target_is_complete = change.step in (Step.SWITCH, Step.FINISH)
        old_is_whole = set(change.dead) <= dead_in_target
        if old_is_whole or not target_is_complete or plan.strands_copies:
            _refuse_dead_members(change.target, change.dead)
    return Decision(RunKind.RESUME, plan, _with_change(topology, change))


def _dead_in(layout: Layout, dead: tuple[str, ...]) -> set[str]:
    return {instance.address for instance in layout.instances if instance.address in dead}


def _refuse_dead_members(target: Layout, dead: tuple[str, ...]) -> None:
    if addresses := _dead_in(target, dead):
        raise ConfigError(
            f"{min(addresses)} is dead and part of the target: put a substitute in its place in --to, "
            "or go back with --abort"
        )


def _replan(topology: Topology, change: LayoutChange, revision: Plan) -> Decision:
    """Change the target of a running reshard. No living instance may lose a key that it was to get."""
    dead_in_target = _dead_in(change.target, change.dead)
    if not (dead_in_target or revision.same_layouts):
        raise BusyError("a reshard to another target is under way: run its command again, or pass --abort")
    _refuse_dead_members(revision.after, change.dead)
    takes_from_the_living = not revision.sources <= dead_in_target
    changes_clusters = revision.before.by_id.keys() != revision.after.by_id.keys()
    if takes_from_the_living or (changes_clusters and change.step in (Step.SWITCH, Step.FINISH)):
        raise ConfigError(
            "while a reshard is under way, --to may differ from its target only in new addresses, and in a "
            "substitute with the name and the weight of each dead instance: make other changes afterwards"
        )
    layout = readdress(topology.layout, revision.readdressed)
    plan = Plan(layout, revision.after, change.dead, revision.readdressed)
    intended = topology.next(layout, replace(change, target=revision.after))
    return Decision(RunKind.REPLAN, plan, intended, revision)
