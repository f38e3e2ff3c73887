"""Judges what the watchers were sent: one check for each sentence of a watch's promise. No I/O."""

import math
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from itertools import pairwise

from tests.chaos.checker import Violation, Writes
from tests.chaos.history import EVERY_MEMBER, History, Message, Read, Snapshot, Span, Watch

WRONG_SCREEN = "screen unlike a read"
UNTRUE_CHANGE = "untrue change"
MISSED_CHANGE = "missed change"
REPEATED_CHANGES = "repeated changes"
NEEDLESS_RESET = "needless reset"
NO_POSITION = "no position"

MAX_REPEATED_SHARE = 0.02
HEARTBEAT_S = 15
#: A position may name an instance that has left for this long after a reshard.
OUTDATED_S = 3
#: What a refill has written reaches a watcher within this time.
REFILL_TOLD_S = 1

Found = Iterator[tuple[str, str | None, str]]


class _Screen:
    """What a client with no merge rule shows. `events` is None until its read, and again after a reset."""

    def __init__(self) -> None:
        self.events: dict[str, dict[str, float]] | None = None

    def take(self, item: Message | Snapshot) -> None:
        if isinstance(item, Snapshot):
            self.events = defaultdict(dict)
            for key, score, member in item.events:
                self.events[key][member] = score
        elif item.op == "reset":
            self.events = None
        elif item.event and self.events is not None:
            key, score, member = item.event
            if item.op == "insert":
                self.events[key][member] = score
            elif item.op == "delete":
                self.events[key].pop(member, None)
            else:
                self.events[key] = {m: at for m, at in self.events[key].items() if at > score}


def _doubtful(history: History) -> Callable[[str, str], bool]:
    """Whether a member had a failed write, or its key a failed clear, before some instance lost state."""
    slots = {
        (key, member)
        for write in history.writes
        if write.error and any(loss.end > write.span.start for loss in history.losses)
        for key, _, member in write.events
    }
    return lambda key, member: (key, member) in slots or (key, EVERY_MEMBER) in slots


def check_screen(history: History, watch: Watch) -> Found:
    """It ends up with what a read gives, or is told `reset`, after which it reads again.

    That is so apart from expiry, the max size, and a failed write whose only copy may have been lost.
    """
    if watch.at_the_end is None:
        return
    shown, read = _Screen(), _Screen()
    for connection in list(watch.connections):
        for item in list(connection.log):
            shown.take(item)
    read.take(watch.at_the_end)
    if shown.events is None:
        yield "", None, "it is still waiting for `ready`"
        return
    is_doubtful = _doubtful(history)
    for key in sorted(shown.events.keys() | read.events.keys()):
        policy, ours, theirs = history.policy(key), shown.events[key], read.events[key]
        for member, score in sorted(ours.items() ^ theirs.items()):
            dropped = policy and member not in theirs and (policy.cap or score <= policy.floor)
            if not (dropped or is_doubtful(key, member)):
                yield key, member, f"it shows {ours.get(member)}, and a read {theirs.get(member)}"


def check_states(history: History, watch: Watch) -> Found:
    """A change is a state as a quorum read gives it: one that was written, and had not lost already."""
    writes, first_sent = Writes(history), {}
    for write in sorted(history.writes, key=lambda write: write.span):
        for event in write.events:
            first_sent.setdefault((event, write.deleted), write.span.start)
    for message in watch.changes:
        key, score, member = event = message.event._replace(member=message.event.member or EVERY_MEMBER)
        sent_at = first_sent.get((event, message.op != "insert"), math.inf)
        if not watch.covers(key) or sent_at > message.at:
            yield key, member, f"{message.op}@{score} was not written to a watched key"
        elif message.op == "insert" and (score, False) < writes.bounds(key, member, _at(sent_at)).least:
            yield key, member, f"insert@{score} had lost before it was sent"


def check_resumes(history: History, watch: Watch) -> Found:
    """Delivery is at least once, and no id runs ahead: at `ready`, all from before a reconnect has come."""
    writes, screen, checked = Writes(history), _Screen(), 0
    is_doubtful = _doubtful(history)
    acknowledged = sorted((write.span.end, write.events) for write in history.writes if not write.error)
    for connection in watch.connections:
        for item in connection.log:
            screen.take(item)
            if isinstance(item, Message) and item.op == "ready" and screen.events is not None:
                due = acknowledged[checked : bisect_left(acknowledged, (connection.start,))]
                checked += len(due)
                read = Read(Span(connection.start, item.at), connection.server, [])
                for key, _, named in (event for _, events in due for event in events):
                    if watch.covers(key) and not history.policy(key):
                        for member in writes.members(key) if named == EVERY_MEMBER else [named]:
                            score = screen.events[key].get(member)
                            allowed = writes.bounds(key, member, read).allowed
                            shown = [None if deleted else at for at, deleted in allowed]
                            if score not in shown and not is_doubtful(key, member):
                                yield key, member, f"it shows {score} at {item.at:.3f} s"


def check_repeats(history: History, watch: Watch) -> Found:
    """A change comes once, and not once for each replica. Faults and reconnects may repeat a few.

    Keys with a policy are left out. A replica that refuses writes keeps events that the others have trimmed,
    and each repair offers those again, which a watch cannot tell from a new write.
    So are failed writes: the repair that spreads one journals it anew, perhaps much later. So does the
    refill after a loss, for a write that another replica had missed in an outage.
    """
    seen, repeats = set(), Counter()
    failed = {(key, score) for write in history.writes if write.error for key, score, _ in write.events}
    in_outages = [write for write in history.writes if any(map(write.span.overlaps, history.outages))]
    missed = {(key, score) for write in in_outages for key, score, _ in write.events}
    for number, connection in enumerate(watch.connections):
        for item in connection.messages:
            if item.event and not history.policy(item.event[0]) and item.event[:2] not in failed:
                in_refill = any(loss.start <= item.at <= loss.end + REFILL_TOLD_S for loss in history.losses)
                is_excused = in_refill and item.event[:2] in missed
                if (change := (number, item.op, item.event)) in seen and not is_excused:
                    repeats[int(item.at)] += 1
                seen.add(change)
    if repeats.total() > 1 + MAX_REPEATED_SHARE * len(seen):
        when = ", ".join(f"{count} at {second} s" for second, count in repeats.most_common(3))
        yield "", None, f"{repeats.total()} of {repeats.total() + len(seen)} changes came again ({when})"


def check_resets(history: History, watch: Watch) -> Found:
    """With 3 clusters, one failed instance causes no reset, nor does a reshard for a connected watcher."""
    placed_at = -math.inf
    for connection in watch.connections if history.clusters > 2 else ():
        away = Span(placed_at - OUTDATED_S, connection.start + OUTDATED_S)
        excused = any(map(away.overlaps, history.reshards))
        for message in connection.messages:
            if message.op == "reset" and not excused:
                yield "", None, f"at {message.at:.3f} s: {message.reason}"
            excused &= message.op != "ready"
            placed_at = message.at if message.has_id else placed_at


def check_positions(history: History, watch: Watch) -> Found:
    """`ready` always has an id, and a fresh one comes at least every 15 s from a server that runs."""
    for connection in watch.connections:
        for message in connection.messages:
            if message.op == "ready" and not message.has_id:
                yield "", None, f"`ready` had no id at {message.at:.3f} s"
    for connection in watch.connections[-1:] if watch.steady else ():
        times = [connection.start, *(m.at for m in connection.messages if m.has_id), watch.ended_at]
        pauses = [span for server, span in history.pauses if server == connection.server]
        for quiet in map(Span._make, pairwise(times)):
            if quiet.end - quiet.start > HEARTBEAT_S and not any(map(quiet.overlaps, pauses)):
                yield "", None, f"none from {quiet.start:.3f} to {quiet.end:.3f} s"


CHECKS = {
    WRONG_SCREEN: check_screen,
    UNTRUE_CHANGE: check_states,
    MISSED_CHANGE: check_resumes,
    REPEATED_CHANGES: check_repeats,
    NEEDLESS_RESET: check_resets,
    NO_POSITION: check_positions,
}


def check_watches(history: History) -> list[Violation]:
    return [
        Violation(kind, key, member, f"{detail}, for the watcher {watch.name!r}")
        for kind, check in CHECKS.items()
        for watch in history.watches
        for key, member, detail in check(history, watch)
    ]


def _at(time: float) -> Read:
    return Read(Span(time, math.inf), 0, [])
