"""What we count and time, kept as one flat row of numbers that may lie in shared memory.

A name here is a statsd bucket; `roshi.telemetry` derives the Prometheus name and sends both.

prometheus_client only renders these numbers: its own counters and histograms take about ten times as long
to record a value, and its summaries lack the quantiles that the original's dashboards show.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import MutableSequence
from operator import itemgetter
from typing import NamedTuple

from roshi.events import Event
from roshi.metrics.latencies import Latencies
from roshi.metrics.sampling import Sampler

#: Upper bounds of the duration buckets: from 100 ns to 90 s, each 19% above the last.
BUCKETS_NS = [100 * 2 ** (step / 4) for step in range(120)]
_CELLS_PER_TIMER = 1 + len(BUCKETS_NS) + 1  # the sum, the buckets, the overflow


class Metric(NamedTuple):
    """A counter or a timer. `cell` is the index in the row at which its numbers start."""

    name: str
    help: str
    cell: int


COUNTERS: list[Metric] = []
TIMERS: list[Metric] = []


def row_length() -> int:
    return len(COUNTERS) + len(TIMERS) * _CELLS_PER_TIMER


def bucket_cells(timer: Metric) -> slice:
    return slice(timer.cell + 1, timer.cell + _CELLS_PER_TIMER)


def _define(kind: list[Metric], name: str, meaning: str) -> int:
    kind.append(Metric(name, meaning, row_length()))
    return kind[-1].cell


class WriteCells(NamedTuple):
    """The cells of the metrics that inserts and deletes each have."""

    calls: int
    records: int
    quorum_failures: int
    call_duration: int
    record_duration: int


def _define_write(verb: str) -> WriteCells:
    return WriteCells(
        _define(COUNTERS, f"{verb}.call", f"Calls to {verb}."),
        _define(COUNTERS, f"{verb}.record", f"Events given to {verb}."),
        _define(COUNTERS, f"{verb}.quorum_failure", f"Calls to {verb} that missed their quorum."),
        _define(TIMERS, f"{verb}.call", f"Time of a call to {verb}."),
        _define(TIMERS, f"{verb}.record", f"Time of a call to {verb}, divided by its events."),
    )


INSERT = _define_write("insert")
DELETE = _define_write("delete")
SELECT_CALLS = _define(COUNTERS, "select.call", "Reads.")
SELECT_KEYS = _define(COUNTERS, "select.keys", "Keys read.")
SELECT_SEND_TO = _define(COUNTERS, "select.send_to", "Clusters that reads were first sent to.")
SELECT_PARTIAL_ERRORS = _define(COUNTERS, "select.partial_error", "Replicas that failed a read.")
SELECT_GRANTED = _define(COUNTERS, "select.send_all_permit_granted", "Reads within the threshold rate.")
SELECT_REJECTED = _define(COUNTERS, "select.send_all_permit_rejected", "Reads past the threshold rate.")
SELECT_PROMOTIONS = _define(COUNTERS, "select.send_all_promotion", "Reads widened to all clusters.")
SELECT_RETRIEVED = _define(COUNTERS, "select.retrieved", "Events in the replies that answers were made from.")
SELECT_RETURNED = _define(COUNTERS, "select.returned", "Events in answers.")
SELECT_REPAIR_NEEDED = _define(COUNTERS, "select.repair_needed", "Members that replicas differed on.")
SELECT_DEGRADED = _define(COUNTERS, "select.degraded", "Reads answered without a read quorum.")
SELECT_UNAVAILABLE = _define(COUNTERS, "select.unavailable_keys", "Keys that no replica answered for.")
SELECT_DURATION = _define(TIMERS, "select", "Time of a read.")
SELECT_FIRST_RESPONSE = _define(TIMERS, "select.first_response", "Time until a read's first reply.")
SELECT_BLOCKING = _define(TIMERS, "select.blocking", "Time until a read had the replies that it waits for.")
SELECT_OVERHEAD = _define(TIMERS, "select.overhead", "Time from then until the answer was ready.")
REPAIR_CALLS = _define(COUNTERS, "repair.call", "Batches of repairs.")
REPAIR_REQUESTS = _define(COUNTERS, "repair.request", "Members that a repair was asked for.")
REPAIR_DISCARDED = _define(COUNTERS, "repair.discarded", "Members dropped by a full repair queue.")
REPAIR_WRITES = _define(COUNTERS, "repair.write_success", "Members that repairs wrote to a replica.")
REPAIR_FAILURES = _define(COUNTERS, "repair.write_failure", "Members that repairs failed to write.")
WALK_KEYS = _define(COUNTERS, "walk.keys", "Keys walked.")
HINTS_HEALED = _define(COUNTERS, "hint.healed", "Keys repaired because a write had missed a replica.")
HINTS_DROPPED = _define(COUNTERS, "hint.dropped", "Missed writes that there was no room to remember.")
TOMBSTONES_DROPPED = _define(
    COUNTERS, "tombstone.dropped", "Tombstones that writes dropped at the hard bound."
)
CACHE_HITS = _define(COUNTERS, "cache.hit", "Keys of feeds that the cache answered for.")
CACHE_MISSES = _define(COUNTERS, "cache.miss", "Keys of feeds that were read although the cache is on.")
WATCHES_OPENED = _define(COUNTERS, "watch.opened", "Watches that were opened.")
WATCH_MESSAGES = _define(COUNTERS, "watch.message", "Messages sent to watches.")
WATCH_RESETS = _define(COUNTERS, "watch.reset", "Resets sent to watches.")
REQUESTS_SHED = _define(COUNTERS, "request.shed", "Requests refused because a queue was full.")


class Metrics:
    """One process's row. Count with `cells[SELECT_CALLS] += 1`.

    `answers` counts HTTP answers by endpoint and status. `keys_read` and `events_written` see all requests,
    so that `roshi.telemetry` can find the hot keys.
    """

    def __init__(self, cells: MutableSequence[float] | None = None) -> None:
        self.cells = [0.0] * row_length() if cells is None else cells
        self.answers: defaultdict[tuple[str, int], int] = defaultdict(int)
        #: HTTP answers by the name of the request's token, and status.
        self.by_token: defaultdict[tuple[str, int], int] = defaultdict(int)
        #: The latencies of the HTTP answers, by endpoint.
        self.latencies: defaultdict[str, Latencies] = defaultdict(Latencies)
        #: How many watches are open.
        self.watches = 0
        #: How many lines and files of tokens, secrets and certificates are broken.
        self.access_problems = 0
        self.keys_read: Sampler[bytes] = Sampler(bytes)
        self.events_written: Sampler[Event] = Sampler(itemgetter(0))

    def time(self, timer: int, duration_ns: float, count: int = 1) -> None:
        """Record `count` durations of this length."""
        cells, duration_ns = self.cells, float(duration_ns)  # an int is slow to compare with the floats
        cells[timer] += duration_ns * count
        cells[timer + 1 + bisect_left(BUCKETS_NS, duration_ns)] += count
