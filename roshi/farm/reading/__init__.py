"""The parts of a read, which `roshi.farm.reader` puts together. From the top down:

- `pages` (select), `timeline` (feed), `counts` and `scores` (lookup) decide what to ask next, until
  the answer is whole. `allowance` bounds its bytes.
- `merging` turns the replies to one query into its true result, and requests repairs.
- `read` sends queries to their keys' replicas, retries them, and notes what stayed unanswered.
- `strategies` decide which replicas get a query, and how many replies it waits for.
- `measures` counts and times a read.
"""
