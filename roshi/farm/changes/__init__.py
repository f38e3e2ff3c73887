"""Saying what changed, from the instances' journals. From the top down:

- `feed_watch` opens a watch, and follows a feed's lists in it.
- `watch` gives one watcher its changes, through one `subscription` after another.
- `tail` follows the journals once for all of a process's watchers.
- `backlog` reads them once for all the watchers that are behind, and hands these over to the tail.
- `boarding` knows from where on each of those takes part.
- `audience` gives each watcher of the tail, or of a backlog, its own changes.
- `resolver` turns entries, which only say what to look at, into the states that a quorum read gives.
- `memory` has the states that were given, so that the copies of a write are not sent again.
- `reader` reads each `journal` from a `position` on, and says when it cannot be sure of them.
- `coverage` is the rule for which journals together hold every acknowledged write.
"""
