"""Each rule is taken out of the product, and a history must then fail."""

import pytest

from roshi.pool.connections import calls, link
from tests.histories import test_deleting as deleting
from tests.histories import test_founding as founding
from tests.histories import test_identity as identity
from tests.histories import test_tombstones as tombstones
from tests.histories import test_witnesses as witnesses


def fails(words):
    return pytest.raises((AssertionError, pytest.fail.Exception), match=words)


@pytest.fixture
def edit_scripts(monkeypatch):
    """Gives a function that replaces some text in every script on its way to Redis."""

    def edit(rule, replacement):
        def edited(self, script):
            return b"EVAL", script.source.replace(rule.encode(), replacement.encode())

        monkeypatch.setattr(link.Link, "_invoke", edited)
        monkeypatch.setattr(calls, "counter_if_plain", lambda *_: None)  # so that every read meets the script

    return edit


async def test_identity_without_the_fences_check_of_the_name(rig, posts, edit_scripts):
    edit_scripts("own_name ~= ARGV[2]", "false")
    with fails("the read does not say so"):
        await identity.test_two_instances_restart_with_their_data_at_each_others_address(
            rig, [], posts, "swap back"
        )


async def test_identity_without_the_plain_fences_check(rig, posts, monkeypatch):
    monkeypatch.setattr(calls, "counter_if_plain", lambda *_: 0)
    with fails("the read does not say so"):
        await identity.test_two_instances_restart_with_their_data_at_each_others_address(
            rig, [], posts, "swap back"
        )


async def test_witnesses_without_the_plain_fences_check(rig, posts, monkeypatch):
    monkeypatch.setattr(calls, "counter_if_plain", lambda *_: 0)
    with fails("the read does not say so"):
        await witnesses.test_the_only_instance_of_a_farm_loses_state_under_a_running_server(
            rig, posts, "wipe"
        )


async def test_identity_without_the_check_that_a_seed_is_the_member_itself(rig, posts, monkeypatch):
    monkeypatch.setattr("roshi.pool.topology.discovery.leads_to_its_farm", lambda *_: True)
    with fails("DID NOT RAISE"):
        await identity.test_a_process_is_pointed_at_a_snapshot_on_a_scratch_redis(rig, [], posts, "is up")


async def test_founding_without_waiting_for_every_instance(rig, posts, monkeypatch):
    monkeypatch.setattr("roshi.pool.topology.discovery.may_found", lambda *_, **__: True)
    with fails("DID NOT RAISE"):
        await founding.test_after_an_outage_a_server_starts_before_the_only_instance_that_kept_its_data(
            rig, posts, "a1;b1;c1"
        )


async def test_witnesses_without_the_counter(monkeypatch, rig, posts):
    monkeypatch.setattr("roshi.pool.lost_state.rule.Identity.counter", property(lambda _: 0, lambda *_: None))
    with fails("the read does not say so"):
        await witnesses.test_a_write_is_left_on_one_of_three_replicas_and_that_one_is_down(
            rig, posts, "rollback"
        )


async def test_witnesses_without_the_mark_on_an_empty_instance(rig, posts, monkeypatch, edit_scripts):
    monkeypatch.setattr("roshi.pool.topology.trust.has_lost_state", lambda *_: False)
    edit_scripts("counter < tonumber(ARGV[3])", "false")
    with fails("the read does not say so"):
        await witnesses.test_the_only_instance_of_a_farm_loses_state_under_a_running_server(
            rig, posts, "wipe"
        )


async def test_deleting_without_comparing(rig, posts, monkeypatch):
    monkeypatch.setattr("roshi.reshard.copier.sets_lacking", lambda *_: [])
    with fails("the clusters hold"):
        await deleting.test_the_new_owner_restarts_empty_at_finish_and_a_walk_comes_first(
            rig, [], posts, True
        )


async def test_tombstones_without_room_past_the_cap(rig, posts, monkeypatch):
    monkeypatch.setattr("roshi.cluster.writes.tombstone_bound", lambda max_size: max_size)
    # A read shows the post only if the restarted replica is among the first two to answer.
    with fails("it read|a deleted post is stored as live"):
        await tombstones.test_an_old_post_is_deleted_while_a_replica_restarts(rig, posts, 3, "2", "a walk")


async def test_tombstones_without_waiting_for_the_end_of_a_reshard(rig, posts, monkeypatch):
    monkeypatch.setattr("roshi.farm.repair.trimming.may_drop_tombstones", lambda *_: True)
    with fails("it read"):
        await tombstones.test_an_old_post_is_deleted_at_finish_and_the_reshard_is_aborted(rig, [], posts)
