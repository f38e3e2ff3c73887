"""The metrics of reads."""

from time import perf_counter_ns
from typing import Any

from roshi import metrics as names
from roshi.farm.reading.tallies import ReadTally
from roshi.metrics import Metrics

SAMPLE_INTERVAL_NS = 1_000_000


class Measures:
    """What is noted of the replies to a read. `width` is how many clusters it was first sent to."""

    answered_ns = first_reply_ns = retrieved = width = 0

    def note_replies(self, first: ReadTally[Any]) -> None:
        if not self.first_reply_ns:
            self.first_reply_ns, self.width = first.first_reply_ns, first.width
        self.answered_ns = perf_counter_ns()


class ReadMeter:
    """Records finished reads. A busy process times the stages of only some, which stand for the others."""

    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics
        self._next_sample_ns = self._since_sample = 0

    def record(
        self, started_ns: int, measures: Measures, keys: list[bytes], retrieved: int, returned: int
    ) -> None:
        metrics, now_ns = self._metrics, perf_counter_ns()
        cells = metrics.cells
        cells[names.SELECT_CALLS] += 1
        cells[names.SELECT_KEYS] += len(keys)
        cells[names.SELECT_SEND_TO] += measures.width
        cells[names.SELECT_RETRIEVED] += retrieved
        cells[names.SELECT_RETURNED] += returned
        metrics.keys_read.see(keys)
        metrics.time(names.SELECT_DURATION, now_ns - started_ns)
        self._since_sample += 1
        if now_ns >= self._next_sample_ns:
            self._time_stages(started_ns, measures, now_ns)

    def _time_stages(self, started_ns: int, measures: Measures, now_ns: int) -> None:
        reads, answered_ns = self._since_sample, measures.answered_ns or started_ns
        self._next_sample_ns, self._since_sample = now_ns + SAMPLE_INTERVAL_NS, 0
        time = self._metrics.time
        time(names.SELECT_FIRST_RESPONSE, (measures.first_reply_ns or answered_ns) - started_ns, reads)
        time(names.SELECT_BLOCKING, answered_ns - started_ns, reads)
        time(names.SELECT_OVERHEAD, now_ns - answered_ns, reads)
