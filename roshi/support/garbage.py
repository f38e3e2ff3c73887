"""Python's garbage collector, set for our own programs. A library user's is left alone."""

import gc

OBJECTS_PER_COLLECTION = 20_000


def tune_collector() -> None:
    """Make collections rare and short. Call this once the imports are done.

    By default the collector runs every 700 new objects, which is a few pages of events, and each
    full collection walks all that was imported, while requests wait.
    """
    gc.freeze()
    gc.set_threshold(OBJECTS_PER_COLLECTION)
