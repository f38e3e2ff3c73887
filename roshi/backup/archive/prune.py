"""Dropping the files that no checkpoint of the last days needs."""

from contextlib import suppress

from roshi.backup.archive.catalog import Catalog
from roshi.backup.archive.clocks import Clocks


def prune(catalog: Catalog, keep_s: float, now: Clocks) -> int:
    """Drop what came before the newest full export that has counted for `keep_s`, and say how many files.

    It first reads all of that export and its changes, so it raises if they are damaged. The files of the
    last checkpoint before a loss stay.
    """
    ages_s, by_base = _ages_s(catalog, now), catalog.by_base()
    old_enough = [base for base, numbers in by_base.items() if ages_s[numbers[0]] >= keep_s]
    if not old_enough:
        return 0
    base = max(old_enough)
    doomed = [
        path
        for number, path in [*catalog.fulls.items(), *catalog.changes.items()]
        if number < base and not catalog.is_held(number)
    ]
    if not doomed or not (last := catalog.last(by_base[base])):
        return 0
    catalog.verify(last)
    for path in doomed:
        with suppress(FileNotFoundError):
            path.unlink()
    return len(doomed)


def _ages_s(catalog: Catalog, now: Clocks) -> dict[int, float]:
    """Return how much time has surely passed since each file of changes was opened, by its number.

    It is summed from one file to the next, so each step is judged by the clocks that those two share.
    """
    ages_s, age_s, later = {}, 0.0, now
    for label in reversed(list(catalog.labels())):
        opened = label.clocks or Clocks(label.opened_ms / 1000, label.opened_ms / 1000)
        age_s += opened.passed_until(later)
        ages_s[label.number], later = age_s, opened
    return ages_s
