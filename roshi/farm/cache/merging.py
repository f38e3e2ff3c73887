"""Answers from heads. A head that ends before the answer does is *short*: its key must be read. No I/O."""

from bisect import bisect_left
from heapq import heappush, heapreplace
from math import inf
from operator import itemgetter

from roshi.events import Window
from roshi.farm.cache.heads import Head, Row

_top = itemgetter(0)
_BOTTOM = (-inf, b"", b"")


def newest(head: Head, window: Window, limit: int) -> list[Row] | None:
    """Return one key's newest rows in a window, oldest first, or None if the head is short."""
    rows = head.rows
    start = bisect_left(rows, window.after) if window.after else 0
    end = bisect_left(rows, window.before) if window.before else len(rows)
    if start > 0 or head.whole or end >= limit:
        return rows[max(start, end - limit) : end]
    return None


def merged(heads: list[Head], window: Window, limit: int) -> tuple[list[Row], list[Head]]:
    """Return the first rows from the window's origin, in no order, and the heads that are short."""
    if window.oldest_first:
        return _oldest(heads, window, limit)
    return _newest(heads, window, limit)


def _oldest(heads: list[Head], window: Window, limit: int) -> tuple[list[Row], list[Head]]:
    before, after = window.before, window.after or _BOTTOM
    lowest_score = after[0]
    found: list[Row] = []
    short = []
    for head in [head for head in heads if head.top >= lowest_score]:
        rows = head.rows
        start = bisect_left(rows, after)
        if start > 0 or head.whole:
            end = bisect_left(rows, before) if before else len(rows)
            found += rows[start : min(start + limit, end)]
        else:
            short.append(head)
    return sorted(found)[:limit], short


def _newest(heads: list[Head], window: Window, limit: int) -> tuple[list[Row], list[Head]]:
    """Merge the newest rows. It looks only into the heads that reach above the page's last row."""
    before, bar = window.before, window.after or _BOTTOM
    # The best rows so far are a heap. Once it is full, the bar is its least row.
    best: list[Row] = []
    used_up = []
    for head in sorted(heads, key=_top, reverse=True):
        if head.top < bar[0]:
            break
        rows = head.rows
        for row in reversed(rows[: bisect_left(rows, before)] if before else rows):
            if row < bar:
                break
            if len(best) < limit:
                heappush(best, row)
            else:
                heapreplace(best, row)
            if len(best) == limit:
                bar = best[0]
        else:
            used_up.append(head)
    short = [head for head in used_up if not head.whole and (not head.rows or head.rows[0] > bar)]
    return best, short
