"""Ports below the ephemeral range, so that a restarted server finds its own still free."""

import fcntl
import functools
import itertools
import os
import tempfile
from pathlib import Path

from roshi.testing.processes import is_free

BLOCK = 400


@functools.cache
def _block():
    """Each test process locks a block of its own, for as long as it lives."""
    for first in range(10_000, 30_000, BLOCK):
        lock = os.open(
            Path(tempfile.gettempdir(), f"roshi-ports-{os.getuid()}-{first}"), os.O_CREAT | os.O_RDWR
        )
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(lock)
        else:
            return itertools.cycle(range(first, first + BLOCK))
    raise RuntimeError("no block of ports is free")


def free_port():
    return next(port for port in itertools.islice(_block(), BLOCK) if is_free(port))
