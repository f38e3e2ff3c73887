"""One line for each slow request, with the instance that it waited for.

Requests share their calls to Redis, and noting who waits for which call would slow them all. So the instance
is inferred afterwards, for a slow request alone: it is the one whose stall ended last before the answer.
"""

import logging
from time import perf_counter

from roshi.farm.coordinator import Coordinator
from roshi.server.http import access_log
from roshi.server.http.messages import Request, Response
from roshi.support.rate import Rate

log = logging.getLogger("roshi.slow")

#: For each worker. A stalled instance makes thousands of requests slow at once.
MAX_LINES_PER_S = 100
#: A stall explains a request only if it took up this share of the request's time.
MIN_STALL_SHARE = 0.2


class SlowLog:
    def __init__(self, farm: Coordinator) -> None:
        self._farm, self._rate = farm, Rate(MAX_LINES_PER_S)

    def write(self, request: Request, response: Response) -> None:
        if self._rate.allow(1):
            line, fields = access_log.describe(request, response)
            fields["waited_for"] = instance = self._waited_for(request.arrived_s, response.status >= 500)
            log.warning("slow: %s waited_for=%s", line, instance or "-", extra={"fields": fields})

    def _waited_for(self, arrived_s: float, failed: bool) -> str | None:
        """Return the address of the instance that most likely held the request up."""
        least_s = MIN_STALL_SHARE * (perf_counter() - arrived_s)
        ended, owing = [], []
        for node in self._farm.pool.nodes.values():
            start_s, end_s = node.requests.latencies.stall
            if end_s - max(start_s, arrived_s) > least_s:
                ended.append((end_s, node.address))
            # A request that ran out of time may have been waiting for a stall that still lasts.
            if failed and node.owed:
                owing.append((node.owed, node.address))
        _, address = max(ended or owing, default=(0, None))
        return address
