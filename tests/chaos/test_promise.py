"""Each check of a watch passes a small history that keeps its sentence, and fails one that breaks it."""

import pytest

from tests.chaos import promise
from tests.chaos.history import Connection, Event, History, Message, Policy, Snapshot, Span, Watch
from tests.chaos.test_checker import clear, delete, event, insert

READ, LATER = Snapshot([]), Span(3, 4)


def said(op, score=None, member="m", at=5, has_id=True):
    return Message(
        at, op, None if score is None else Event("k", score, None if op == "clear" else member), has_id
    )


def judge(writes, *logs, end=None, steady=False, ended_at=10, **history):
    """The first connection begins at 0 with `ready` and a read, and any other at 8."""
    first, *others = logs
    connections = [
        Connection(0, 0, [said("ready", at=0), READ, *first]),
        *(Connection(1, 8, o) for o in others),
    ]
    watch = Watch("w", ["k"], "", steady, connections, None if end is None else Snapshot(end), ended_at)
    return [
        violation.kind for violation in promise.check_watches(History(writes, watches=[watch], **history))
    ]


@pytest.mark.parametrize(
    ("writes", "log", "end", "holds"),
    [
        ([insert(1)], [said("insert", 1)], [event(1)], True),
        ([insert(1)], [], [event(1)], False),
        ([insert(1), insert(2)], [said("insert", 2), said("insert", 1)], [event(2)], False),
        ([insert(1), delete(1)], [said("insert", 1), said("delete", 1)], [], True),
        ([insert(1), clear(1)], [said("insert", 1), said("clear", 1)], [], True),
        ([insert(1), clear(1)], [said("insert", 1)], [], False),
        ([insert(1)], [said("reset"), said("ready"), Snapshot([event(1)])], [event(1)], True),
        ([], [said("reset")], [], False),
    ],
)
def test_the_screen_ends_as_a_read(writes, log, end, holds):
    assert set(judge(writes, log, end=end, clusters=2)) == (set() if holds else {promise.WRONG_SCREEN})


def test_only_expiry_a_cap_and_a_failed_write_that_was_lost_excuse_a_screen():
    log, failed = [said("insert", 1)], [insert(1, error="503")]
    assert judge([insert(1)], log, end=[], policies=[Policy("k", LATER, floor=1)]) == []
    assert judge([insert(1)], log, end=[], policies=[Policy("k", LATER, cap=1)]) == []
    assert judge(failed, log, end=[], losses=[LATER]) == []
    assert judge([insert(1)], log, end=[], policies=[Policy("k", LATER, floor=0)]) == [promise.WRONG_SCREEN]
    assert judge([insert(1)], log, end=[], losses=[LATER]) == [promise.WRONG_SCREEN]
    assert judge(failed, log, end=[]) == [promise.WRONG_SCREEN]


@pytest.mark.parametrize(
    ("writes", "message", "holds"),
    [
        ([insert(1), delete(2, when=LATER)], said("insert", 1), True),
        ([delete(2), insert(1, when=LATER)], said("insert", 1), False),
        ([clear(2), insert(1, when=LATER)], said("insert", 1), False),
        ([insert(1)], said("delete", 1), False),
        ([insert(1, when=Span(6, 7))], said("insert", 1), False),
    ],
)
def test_a_change_is_what_a_quorum_read_gave(writes, message, holds):
    assert judge(writes, [message]) == ([] if holds else [promise.UNTRUE_CHANGE])


def test_a_resumed_watch_has_caught_up_when_it_says_ready():
    change, ready = said("insert", 1, at=9), said("ready", at=9)
    assert judge([insert(1)], [], [change, ready]) == []
    assert judge([insert(1, when=Span(7, 8.5))], [], [ready]) == []
    assert judge([insert(1)], [], [ready, change]) == [promise.MISSED_CHANGE]
    assert set(judge([insert(1), clear(1)], [said("insert", 1)], [ready])) == {promise.MISSED_CHANGE}


def test_a_failed_clear_that_a_refill_spreads_excuses_what_lies_under_it():
    writes, logs = [clear(3, error="503"), insert(1), insert(2)], ([said("insert", 1)], [said("ready", at=9)])
    assert judge(writes, *logs, losses=[LATER]) == []
    assert set(judge(writes, *logs)) == {promise.MISSED_CHANGE}


def test_a_change_comes_once_on_a_connection():
    change = said("insert", 1)
    assert judge([insert(1)], [change], [change], [change]) == []
    assert judge([insert(1)], [change] * 3) == [promise.REPEATED_CHANGES]
    assert judge([insert(1)], [change] * 3, policies=[Policy("k", LATER, cap=1)]) == []
    assert judge([insert(1)._replace(error="503")], [change] * 3) == []


def test_only_a_refill_may_repeat_what_was_written_in_an_outage():
    write, log, refill = insert(1), [said("insert", 1, at=5)] * 3, Span(4, 6)
    assert judge([write], log, outages=[write.span], losses=[refill]) == []
    assert judge([write], log, outages=[write.span], losses=[Span(2, 3)]) == [promise.REPEATED_CHANGES]
    assert judge([write], log, losses=[refill]) == [promise.REPEATED_CHANGES]


def test_only_one_who_was_away_in_a_reshard_is_reset():
    reset, reshards = said("reset", at=9), [Span(1, 9)]
    assert judge([], [], [reset], reshards=reshards) == judge([], [reset], clusters=2) == []
    assert judge([], [], [reset]) == judge([], [reset], reshards=reshards) == [promise.NEEDLESS_RESET]


def test_positions_keep_coming():
    assert judge([], [said(None, at=10)], steady=True, ended_at=20) == []
    assert judge([], [], steady=True, ended_at=20, pauses=[(0, LATER)]) == []
    assert judge([], [said(None, at=10, has_id=False)], steady=True, ended_at=20) == [promise.NO_POSITION]
    assert judge([], [said("ready", has_id=False)]) == [promise.NO_POSITION]
