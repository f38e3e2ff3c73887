"""The checker, on histories that are small enough to judge by eye."""

import pytest

from tests.chaos.checker import (
    DIVERGED,
    LOST_WRITE,
    MALFORMED_PAGE,
    MISPLACED,
    NEVER_WRITTEN,
    NOT_FREED,
    RETURNED_DELETE,
    STALE_READ,
    WRONG_COUNT,
    check_data,
    check_reads,
)
from tests.chaos.history import (
    EVERY_MEMBER,
    Count,
    Event,
    Groups,
    History,
    Lookup,
    Page,
    Policy,
    Range,
    Read,
    Removed,
    Span,
    Write,
)

#: Every read here runs from 10 to 11.
BEFORE, DURING, AFTER = Span(1, 2), Span(9, 10.5), Span(12, 13)


def event(score, member="m", key="k"):
    return Event(key, score, member)


def insert(score, member="m", when=BEFORE, error=None):
    return Write(when, 0, False, [event(score, member)], error)


def delete(score, member="m", when=BEFORE, error=None):
    return insert(score, member, when, error)._replace(deleted=True)


def clear(score, **more):
    return delete(score, EVERY_MEMBER, **more)


def judge(writes, answer, *, degraded=False, policies=()):
    read = Read(Span(10, 11), 0, [answer], degraded)
    return [violation.kind for violation in check_reads(History(writes, [read], list(policies)))]


def judge_read(writes, shown, *, limit=10, below=None, scores=Range(), **more):  # noqa: B008 - it is immutable
    return judge(writes, Page(["k"], limit, shown, below, scores), **more)


@pytest.mark.parametrize(
    ("writes", "shown", "verdict"),
    [
        ([insert(1)], [event(1)], []),
        ([insert(1)], [], [STALE_READ]),
        ([insert(2), insert(1)], [event(1)], [STALE_READ]),
        ([insert(2), delete(1)], [], [STALE_READ]),
        ([insert(1), delete(2)], [], []),
        ([insert(1), delete(2)], [event(1)], [RETURNED_DELETE]),
        ([insert(1), delete(1)], [event(1)], [RETURNED_DELETE]),
        ([delete(1), insert(1)], [event(1)], [RETURNED_DELETE]),
        ([insert(1), delete(1), insert(2)], [event(1)], [RETURNED_DELETE]),
        ([], [event(1)], [NEVER_WRITTEN]),
        ([insert(1)], [event(2)], [NEVER_WRITTEN]),
        ([delete(1)], [event(1)], [NEVER_WRITTEN]),
        ([insert(1, when=AFTER)], [event(1)], [NEVER_WRITTEN]),
        ([insert(1), delete(2, when=AFTER)], [], [STALE_READ]),
        ([insert(2), delete(1, when=DURING)], [], [STALE_READ]),
        ([insert(1), clear(1)], [], []),
        ([clear(1), insert(1)], [event(1)], [RETURNED_DELETE]),
        ([insert(2), clear(1)], [], [STALE_READ]),
        ([insert(1), clear(1, when=AFTER)], [], [STALE_READ]),
    ],
)
def test_a_read_shows_the_highest_acknowledged_state(writes, shown, verdict):
    assert judge_read(writes, shown) == verdict
    assert judge(writes, Lookup("k", "m", shown[0].score if shown else None)) == verdict


@pytest.mark.parametrize("unsure", [{"when": DURING}, {"error": "503"}])
@pytest.mark.parametrize("shown", [[], [event(1)]])
def test_a_write_in_flight_or_unacknowledged_may_show_or_not(unsure, shown):
    assert judge_read([insert(1, **unsure)], shown) == []
    assert judge_read([insert(1), delete(1, **unsure)], shown) == []
    assert judge_read([insert(1), clear(1, **unsure)], shown) == []


def test_a_degraded_read_may_be_stale_but_may_not_invent():
    assert judge_read([insert(1), delete(1), insert(1, "n")], [event(1)], degraded=True) == []
    assert judge_read([], [event(1)], degraded=True) == [NEVER_WRITTEN]


def test_a_page_answers_for_all_between_its_cursor_and_its_last_row():
    writes = [insert(1, "a"), insert(1, "b"), insert(1, "c")]
    a, b, c = (write.events[0] for write in writes)
    assert judge_read(writes, [c, b], limit=2) == []
    assert judge_read(writes, [c, a], limit=2) == [STALE_READ]
    assert judge_read(writes, [c, b], limit=3) == [STALE_READ]
    assert judge_read(writes, [b, a], below=c) == []
    assert judge_read(writes, [a], below=c) == [STALE_READ]
    assert judge_read([*writes, insert(2, "b", DURING)], [a], below=c) == []


@pytest.mark.parametrize(
    ("shown", "page"),
    [
        ([event(1, "a"), event(1, "b")], {}),
        ([event(2), event(1)], {}),
        ([event(1, key="other")], {}),
        ([event(1, "b"), event(1, "a")], {"limit": 1}),
        ([event(1)], {"below": event(1)}),
        ([event(1)], {"scores": Range(until=1)}),
        ([event(1)], {"scores": Range(since=2)}),
    ],
)
def test_a_page_is_ordered_and_holds_only_what_was_asked_for(shown, page):
    assert judge_read([], shown, **page) == [MALFORMED_PAGE]


def test_a_range_holds_its_lower_bound_and_not_its_upper():
    writes = [insert(1, "a"), insert(2, "b"), insert(3, "c")]
    assert judge_read(writes, [event(2, "b")], scores=Range(2, 3)) == []
    assert judge_read(writes, [], scores=Range(2, 3)) == [STALE_READ]


@pytest.mark.parametrize(
    ("options", "right"),
    [({}, {2, 3}), ({"limit": 1}, {1}), ({"limit": 3}, {2, 3}), ({"scores": Range(2, 4)}, {1})],
)
def test_a_count_lies_between_the_sure_members_and_the_possible_ones(options, right):
    writes = [insert(1, "a"), insert(2, "b"), insert(3, "c"), delete(3, "c"), insert(4, "d", DURING)]
    for found in range(5):
        assert judge(writes, Count("k", found, **options)) == ([] if found in right else [WRONG_COUNT])


@pytest.mark.parametrize(
    ("when", "shown", "verdict"),
    [(BEFORE, "b", []), (BEFORE, "ba", [RETURNED_DELETE]), (DURING, "ba", []), (AFTER, "b", [STALE_READ])],
)
def test_an_age_hides_old_events_once_its_policy_is_set(when, shown, verdict):
    events = {"a": event(1, "a"), "b": event(2, "b")}
    policies = [Policy("k", when, floor=1)]
    assert (
        judge_read([insert(1, "a"), insert(2, "b")], [events[m] for m in shown], policies=policies) == verdict
    )


def test_a_cap_excuses_only_the_events_beyond_it():
    writes, policies = [insert(1, "a"), insert(2, "b"), insert(3, "c")], [Policy("k", BEFORE, cap=2)]
    assert judge_read(writes, [event(3, "c"), event(2, "b")], policies=policies) == []
    assert judge_read(writes, [event(3, "c")], policies=policies) == [STALE_READ]


LIVE, BURIED = {"k+": {"m": 1}}, {"k-": {"m": 1}}


@pytest.mark.parametrize(
    ("writes", "contents", "verdict"),
    [
        ([insert(1)], [LIVE] * 3, []),
        ([insert(1), delete(1)], [BURIED] * 3, []),
        ([insert(1)], [{}] * 3, [LOST_WRITE]),
        ([insert(1), insert(2)], [LIVE] * 3, [LOST_WRITE]),
        ([delete(1)], [{}] * 3, [LOST_WRITE]),
        ([insert(1), delete(1)], [BURIED, LIVE, BURIED], [RETURNED_DELETE]),
        ([insert(1), delete(1)], [LIVE | BURIED] * 3, [RETURNED_DELETE]),
        ([insert(1)], [LIVE, LIVE, {}], [DIVERGED]),
        ([insert(1, error="503")], [LIVE] * 3, []),
        ([insert(1, error="503")], [{}] * 3, []),
        ([insert(1, error="503")], [LIVE, {}, {}], [DIVERGED]),
        ([insert(1, error="503"), insert(2)], [LIVE] * 3, [LOST_WRITE]),
        ([], [LIVE] * 3, [NEVER_WRITTEN]),
        ([insert(1), clear(1)], [{"k-": {EVERY_MEMBER: 1}}] * 3, []),
        ([insert(1), clear(1)], [LIVE | {"k-": {EVERY_MEMBER: 1}}] * 3, [NOT_FREED]),
        ([insert(1), clear(1)], [{}] * 3, [LOST_WRITE]),
        ([insert(1)], [LIVE] * 4, [MISPLACED]),
        ([insert(1)], [{}, {}, {}, LIVE], [MISPLACED, LOST_WRITE]),
    ],
)
def test_in_the_end_the_owners_and_no_others_hold_the_model(writes, contents, verdict):
    instances = dict(zip(["a1", "b1", "c1", "c2"], contents, strict=False))
    found = check_data(History(writes), instances, lambda key: ["a1", "b1", "c1"])
    assert [violation.kind for violation in found] == verdict


@pytest.mark.parametrize(
    ("writes", "policies", "held", "verdict"),
    [
        ([delete(1), delete(2, "n")], [], {"k-": {"n": 2}}, []),
        ([delete(1), delete(2, "n")], [], {"k-": {"m": 1, "n": 2}}, []),
        ([delete(1), delete(2, "n")], [], {"k-": {"m": 1}}, [LOST_WRITE]),
        ([insert(1), delete(1), delete(2, "n")], [], LIVE | {"k-": {"n": 2}}, [RETURNED_DELETE]),
        ([insert(1), delete(1, error="503"), delete(2, "n")], [], {"k-": {"n": 2}}, []),
        ([insert(1), delete(0, error="503"), delete(2, "n")], [], {"k-": {"n": 2}}, [LOST_WRITE]),
        ([insert(1), delete(3, error="503"), delete(2, "n")], [], {"k-": {"n": 2}}, [LOST_WRITE]),
        ([insert(1), insert(2, "n")], [], {"k+": {"m": 1, "n": 2}}, [NOT_FREED]),
        ([insert(1), insert(2, "n")], [Policy("k", BEFORE, cap=2)], {"k+": {"n": 2}}, [LOST_WRITE]),
        ([insert(1)], [Policy("k", BEFORE, floor=1)], {}, []),
        ([insert(1)], [Policy("k", BEFORE, floor=1)], LIVE, [NOT_FREED]),
    ],
)
def test_with_a_max_size_of_one_only_what_is_old_may_go(writes, policies, held, verdict):
    found = check_data(History(writes, policies=policies), {"a1": held}, lambda key: ["a1"], max_size=1)
    assert [violation.kind for violation in found] == verdict


def test_the_slowest_under_a_freeze_leaves_out_other_times_and_a_paused_server():
    history = History(freezes=[Span(10, 20)], pauses=[(0, Span(12, 18))])
    history.writes += [insert(1, when=Span(0, 9)), insert(1, when=Span(12, 19)), insert(1, when=Span(9, 11))]
    assert history.slowest_under_freeze_s() == 2
    history.reads.append(Read(Span(13, 16), 1, []))
    assert history.slowest_under_freeze_s() == 3


@pytest.mark.parametrize(
    ("filters", "shown", "verdict"),
    [
        ({"hidden": ("m",)}, [event(2, "n")], []),
        ({"hidden": ("m",)}, [event(3), event(2, "n")], [MALFORMED_PAGE]),
        ({"distinct": True}, [event(3), event(2, "n")], []),
        ({"distinct": True}, [event(3), event(2, "n"), event(1, key="j")], [MALFORMED_PAGE]),
        ({"distinct": True, "below": event(2, "n")}, [], []),
        ({"distinct": True, "below": event(2, "n")}, [event(1, key="j")], [STALE_READ]),
        ({"max_per_key": 1}, [event(3), event(1, key="j")], []),
        ({"max_per_key": 1}, [event(3)], [STALE_READ]),
        ({"max_per_key": 1}, [event(3), event(2, "n"), event(1, key="j")], [STALE_READ]),
    ],
)
def test_a_home_feed_is_judged_with_its_filters(filters, shown, verdict):
    writes = [insert(3), insert(2, "n"), Write(BEFORE, 0, False, [event(1, key="j")])]
    assert judge(writes, Page(["k", "j"], 10, shown, **filters)) == verdict


@pytest.mark.parametrize(
    ("groups", "verdict"),
    [
        ([("p", 2, 1), ("q", 1, 0)], []),
        ([("p", 3, 1), ("q", 1, 0)], []),  # with the insert that is in flight
        ([("p", 4, 1), ("q", 1, 0)], [WRONG_COUNT]),  # with the hidden actor too
        ([("p", 2, 2), ("q", 1, 0)], [WRONG_COUNT]),
        ([("p", 2, 1)], [WRONG_COUNT]),
        ([("p", 2, 1), ("q", 1, 0), ("p", 2, 1)], [MALFORMED_PAGE]),
    ],
)
def test_each_group_stands_once_with_its_true_numbers(groups, verdict):
    writes = [insert(1, member) for member in ("p/a", "p/b", "p/hidden", "q/a")]
    writes += [insert(1, "p/c", DURING), Write(BEFORE, 0, False, [event(1, "p/a", "unread")])]
    assert judge(writes, Groups("k", "unread", "hidden", groups)) == verdict


def test_a_remove_counts_what_matched():
    assert [judge([], Removed("k", found, 2)) for found in (2, 1)] == [[], [WRONG_COUNT]]
