"""Exports inside the test's process."""

from roshi.backup.export import export
from roshi.walker.pace import Pace
from roshi.walker.progress import Progress


async def exported(coordinator):
    """(key, score, member, deleted) for each line, sorted."""
    rows = []

    def take(sets, deleted):
        rows.extend((key, *entry, deleted) for key, entries in sets.items() for entry in entries)

    await export(coordinator.routes, Pace(), Progress(), take)
    return sorted(rows)
