"""When a server looks at its files. The supervisor does too, so that a new worker gets the last good ones."""

import asyncio
import logging
import os
import signal
from multiprocessing.process import BaseProcess

from roshi.metrics import Metrics
from roshi.server.access.tokens import Tokens
from roshi.server.api.watches import Watches
from roshi.support import followed

log = logging.getLogger("roshi")

INTERVAL_S = 1.0


def keep_following(watches: Watches, tokens: Tokens, metrics: Metrics) -> None:
    """In a worker, for as long as its event loop turns."""
    asyncio.get_running_loop().call_later(INTERVAL_S, keep_following, watches, tokens, metrics)
    followed.check_all()
    metrics.access_problems = len(tokens.problems())
    watches.sweep()


class Reloader:
    """In the supervisor. It takes SIGHUP, unless the program has a handler of its own."""

    def __init__(self) -> None:
        self._asked = False
        if not callable(signal.getsignal(signal.SIGHUP)):
            signal.signal(signal.SIGHUP, lambda *_: setattr(self, "_asked", True))

    def follow(self, workers: list[BaseProcess]) -> None:
        if self._asked:
            self._asked = False
            log.info("SIGHUP: reloading tokens, secrets and certificates")
            followed.reload_all()
            for worker in workers:
                if worker.pid and worker.is_alive():
                    os.kill(worker.pid, signal.SIGHUP)
        followed.check_all()
