"""The metrics of one read."""

from time import perf_counter_ns
from typing import Any

from roshi import metrics as names
from roshi.farm.reading.tallies import ReadTally
from roshi.metrics import Metrics


class Measures:
    """Filled in while a read runs. `width` is how many clusters it was first sent to."""

    __slots__ = ("answered_ns", "first_reply_ns", "retrieved", "started_ns", "width")

    def __init__(self) -> None:
        self.started_ns = self.answered_ns = perf_counter_ns()
        self.first_reply_ns = self.retrieved = self.width = 0

    def note_replies(self, first: ReadTally[Any]) -> None:
        if not self.first_reply_ns:
            self.first_reply_ns, self.width = first.first_reply_ns, first.width
        self.answered_ns = perf_counter_ns()

    def record(self, metrics: Metrics, keys: list[bytes], returned: int) -> None:
        now_ns, started_ns, answered_ns = perf_counter_ns(), self.started_ns, self.answered_ns
        cells, time = metrics.cells, metrics.time
        cells[names.SELECT_CALLS] += 1
        cells[names.SELECT_KEYS] += len(keys)
        cells[names.SELECT_SEND_TO] += self.width
        cells[names.SELECT_RETRIEVED] += self.retrieved
        cells[names.SELECT_RETURNED] += returned
        metrics.keys_read.see(keys)
        time(names.SELECT_DURATION, now_ns - started_ns)
        time(names.SELECT_FIRST_RESPONSE, (self.first_reply_ns or answered_ns) - started_ns)
        time(names.SELECT_BLOCKING, answered_ns - started_ns)
        time(names.SELECT_OVERHEAD, now_ns - answered_ns)
