"""Reads. The `reader` offers them, and the other modules are their parts. From the top down:

- `lists` find a feed's keys, `filters` leave events out in `stages`, and `groups` sums up what is left.
  They get their rows from a `source`.
- `pages` (select), `timeline` (feed), `counts` and `scores` (lookup) decide what to ask next, until
  the answer is whole. `allowance` bounds its bytes.
- `merging` turns the replies to one query into its true result, and requests repairs.
- `read` sends queries to their keys' replicas, retries them, and notes what stayed unanswered.
- `strategies` decide which replicas get a query, and how many replies it waits for.
- `attempt` answers a small read in one round trip if its replicas agree, and `tallies` count the replies.
- `measures` counts and times a read.
"""
