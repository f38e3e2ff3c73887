"""The checker, on histories that are small enough to judge by eye."""

import pytest

from tests.chaos.checker import (
    DIVERGED,
    LOST_WRITE,
    MALFORMED_PAGE,
    MISPLACED,
    NEVER_WRITTEN,
    RETURNED_DELETE,
    STALE_READ,
    check_data,
    check_reads,
)
from tests.chaos.history import Amnesia, Event, History, Page, Read, Span, Write

#: Every read here runs from 10 to 11.
BEFORE, DURING, AFTER = Span(1, 2), Span(9, 10.5), Span(12, 13)


def event(score, member="m", key="k"):
    return Event(key, score, member)


def insert(score, member="m", when=BEFORE, error=None):
    return Write(when, 0, False, [event(score, member)], error)


def delete(score, member="m", when=BEFORE, error=None):
    return insert(score, member, when, error)._replace(deleted=True)


def judge_read(writes, shown, *, limit=10, below=None, degraded=False, amnesias=()):
    read = Read(Span(10, 11), 0, [Page(["k"], limit, shown, below)], degraded)
    return [violation.kind for violation in check_reads(History(writes, [read], list(amnesias)))]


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
    ],
)
def test_a_read_shows_the_highest_acknowledged_state(writes, shown, verdict):
    assert judge_read(writes, shown) == verdict


@pytest.mark.parametrize("unsure", [{"when": DURING}, {"error": "503"}])
@pytest.mark.parametrize("shown", [[], [event(1)]])
def test_a_write_in_flight_or_unacknowledged_may_show_or_not(unsure, shown):
    assert judge_read([insert(1, **unsure)], shown) == []
    assert judge_read([insert(1), delete(1, **unsure)], shown) == []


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
    ],
)
def test_a_page_is_ordered_and_holds_only_what_was_asked_for(shown, page):
    assert judge_read([], shown, **page) == [MALFORMED_PAGE]


@pytest.mark.parametrize(
    ("written", "change", "verdict"),
    [
        (Span(4, 4.5), {}, []),
        (Span(1, 2), {}, [STALE_READ]),
        (Span(6, 7), {}, [STALE_READ]),
        (Span(4, 4.5), {"keys": {"other"}}, [STALE_READ]),
        (Span(4, 4.5), {"reads": Span(5, 9)}, [STALE_READ]),
    ],
    ids=["excused", "walked before", "written after", "another instance's key", "walked since"],
)
def test_a_wipe_excuses_only_its_own_window(written, change, verdict):
    amnesia = Amnesia(Span(3, 5), Span(5, 20), {"k"})._replace(**change)
    assert judge_read([insert(1, when=written)], [], amnesias=[amnesia]) == verdict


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
        ([insert(1)], [LIVE] * 4, [MISPLACED]),
        ([insert(1)], [{}, {}, {}, LIVE], [MISPLACED, LOST_WRITE]),
    ],
)
def test_in_the_end_the_owners_and_no_others_hold_the_model(writes, contents, verdict):
    instances = dict(zip(["a1", "b1", "c1", "c2"], contents, strict=False))
    found = check_data(History(writes), instances, lambda key: ["a1", "b1", "c1"])
    assert [violation.kind for violation in found] == verdict


def test_the_slowest_under_a_freeze_leaves_out_other_times_and_a_paused_server():
    history = History(freezes=[Span(10, 20)], pauses=[(0, Span(12, 18))])
    history.writes += [insert(1, when=Span(0, 9)), insert(1, when=Span(12, 19)), insert(1, when=Span(9, 11))]
    assert history.slowest_under_freeze_s() == 2
    history.reads.append(Read(Span(13, 16), 1, []))
    assert history.slowest_under_freeze_s() == 3
