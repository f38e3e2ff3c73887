"""The rules of founding, trust and deletion, over every combination of their inputs."""

from dataclasses import replace
from itertools import combinations, product

import pytest

from roshi.cluster.keyspace import ABSENT, FOREIGN, UNKNOWN
from roshi.pool.connections.address import parse_farm
from roshi.pool.lost_state.rule import PEERS, GapVerdict, judge
from roshi.pool.placement.layout import Layout
from roshi.pool.topology import trust
from roshi.pool.topology.copies import all_copies, share_lost_with, without_a_source
from roshi.pool.topology.record import LayoutChange, Step, Topology
from roshi.pool.topology.routing import Cell
from roshi.pool.topology.trust import Evidence, Relation, Stored
from roshi.reshard.deletion import destinations, is_obsolete, may_delete, sets_lacking


def layout(text):
    return Layout.first(parse_farm(text), "slicing", "murmur3", 10)


def subsets(items):
    return [set(chosen) for size in range(len(items) + 1) for chosen in combinations(items, size)]


FARM = Topology("f", 5, layout("a:1?name=a;b:1?name=b"))
A = FARM.instances["a:1"]


def test_who_may_found():
    for count, force in product((1, 2, 3), (False, True)):
        for empty in range(count + 1):
            expected = empty == count or (force and empty > 0)
            assert trust.may_found(empty=empty, silent=count - empty, force=force) == expected


def test_only_the_member_itself_is_taken_for_it():
    for farm, epoch, name in product("fg", (3, 4, 5, 6), "abc"):
        found = Stored(replace(FARM, farm=farm, epoch=epoch), name)
        relation = trust.relation(FARM, A, found)
        assert (relation in (Relation.CURRENT, Relation.BEHIND)) == (
            farm == "f" and name == "a" and epoch <= 5
        )
        if relation is Relation.BEHIND:
            assert trust.has_lost_state(FARM, A, found, Evidence(False, False)) == (epoch == 3)


def test_a_rename_is_no_swap():
    renamed = Topology("f", 6, layout("a:1?name=x;b:1?name=b"))
    swapped = Topology("f", 6, layout("a:1?name=b;b:1?name=a"))
    assert trust.relation(renamed, renamed.instances["a:1"], Stored(FARM, "a")) is Relation.BEHIND
    assert trust.relation(swapped, swapped.instances["a:1"], Stored(FARM, "a")) is Relation.MISNAMED


def test_a_blank_member_has_lost_state_unless_nothing_shows_that_it_had_any():
    for epoch, counted, events in product((1, 2), (False, True), (False, True)):
        lost = trust.has_lost_state(replace(FARM, epoch=epoch), A, Stored(), Evidence(counted, events))
        assert lost == (epoch == 2 or counted or events)


def test_a_copy_of_a_member_does_not_lead_to_the_farm():
    assert trust.leads_to_its_farm("a:1", Stored(FARM, "a"))
    assert trust.leads_to_its_farm("old:1", Stored(FARM, "a", retired="old:1"))
    assert trust.leads_to_its_farm("old:1", Stored(FARM, "gone"))
    assert not trust.leads_to_its_farm("scratch:1", Stored(FARM, "a"))
    assert not trust.leads_to_its_farm("scratch:1", Stored(FARM, "a", retired="old:1"))


def test_who_is_sure_of_the_topology():
    watched = {Relation.BLANK, Relation.BEHIND, Relation.RESTARTING}
    for pair, blind_s in product(product(Relation, repeat=2), (1, trust.MIN_RESHARD_S)):
        expected = Relation.CURRENT in pair or (blind_s == 1 and set(pair) <= watched)
        assert trust.rules_out_a_reshard(pair, blind_s) == expected


def test_who_may_put_its_topology_on_a_blank_instance():
    growing = replace(FARM, change=LayoutChange(layout("a:1?name=a,n:1;b:1?name=b")))
    for address, blind_s, publishing in product(("a:1", "n:1"), (1, trust.MIN_RESHARD_S), (False, True)):
        allowed = trust.may_restore(growing, growing.instances[address], blind_s, publishing=publishing)
        assert allowed == (blind_s == 1 or (publishing and address == "n:1"))


def test_each_counter_is_kept_by_a_few_others():
    text = ";".join(",".join(f"h{cluster}:{port}" for port in range(1, 17)) for cluster in range(3))
    peers = Topology("f", 1, layout(text)).peers.kept_by
    kept = [name for names in peers.values() for name in names]
    assert all(kept.count(address) == PEERS and address not in names for address, names in peers.items())


def test_a_gap_is_kept_until_every_peer_has_reported_a_value_outside_it():
    for a, b, first in product((None, 10, 11, 19, 20), (None, 10, 11, 19, 20), (False, True)):
        values = [value for value in (a, b) if value]
        waiting, gaps = None in (a, b), ((1, 5), (10, 20))
        expected = (
            GapVerdict.LOST if {a, b} & {11, 19} else GapVerdict.NOTHING if waiting else GapVerdict.CONFIRM
        )
        assert judge(gaps, values, unconfirmed=True, waiting=waiting, first=first) is expected
        expected = GapVerdict.OPEN_GAP if first and waiting else GapVerdict.NOTHING
        assert judge((), values, unconfirmed=False, waiting=waiting, first=first) is expected


def test_what_may_be_deleted():
    for required, holding in product(subsets("abc"), repeat=2):
        assert may_delete(required, holding) == (len(required) > 0 and not required - holding)
    digests = (ABSENT, FOREIGN, UNKNOWN, b"x", b"y")
    for source, destination in product(product(digests, repeat=2), repeat=2):
        for deleted in (False, True):
            proven = (
                source[deleted] in (ABSENT, FOREIGN) or source[deleted] == destination[deleted] != UNKNOWN
            )
            assert (deleted in sets_lacking(source, destination)) != proven


def test_a_leftover_is_dropped_only_beside_an_intact_owner_that_knows_the_key():
    nothing, something = (ABSENT, ABSENT), (ABSENT, b"x")
    for a, b, lost in product((nothing, something), (nothing, something), subsets("ab")):
        assert is_obsolete({"a": a, "b": b}, lost) == (not lost and something in (a, b))


def test_who_must_hold_a_key_before_its_source_drops_it():
    before, cell = layout("a:1;b:1;c:1"), Cell(0, 0)
    assert destinations(before, layout("n:1;b:1;c:1"), (), cell, "a:1") == {"n:1"}
    assert destinations(before, layout("n:1;b:1;c:1"), ["n:1"], cell, "a:1") == {"b:1", "c:1"}
    assert destinations(before, layout("a:1;b:1"), (), cell, "c:1") == {"a:1", "b:1"}


@pytest.mark.parametrize(
    ("step", "reached", "current"),
    [
        (Step.PREPARE, Step.PREPARE, {"old:1"}),
        (Step.COPY, Step.COPY, {"old:1"}),
        (Step.SWITCH, Step.SWITCH, {"old:1", "new:1"}),
        (Step.FINISH, Step.FINISH, {"new:1"}),
        (Step.SWITCH, Step.FINISH, {"new:1"}),
        (Step.COPY, Step.SWITCH, {"old:1", "new:1"}),
        (Step.PREPARE, Step.SWITCH, {"old:1"}),
    ],
)
def test_who_has_a_current_copy(step, reached, current):
    topology = Topology("f", 2, layout("old:1"), LayoutChange(layout("new:1"), step, reached=reached))
    (copies,) = all_copies(topology)
    for failed in subsets(["old:1", "new:1"]):
        assert bool(without_a_source(topology, failed)) == (
            current <= failed and bool(failed & copies.written)
        )
        with_dead = replace(topology, change=replace(topology.change, dead=tuple(failed)))
        assert share_lost_with(with_dead) == (current <= failed)
