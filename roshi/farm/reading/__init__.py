"""The parts of a read, which `roshi.farm.reader` puts together. From the top down:

- `pages` (select) and `timeline` (feed) decide what to ask next, until the answer is whole.
- `merging` turns the replies to one query into its true result, and requests repairs.
- `read` sends queries to their keys' replicas, retries them, and notes what stayed unanswered.
- `strategies` decide which replicas get a query, and how many replies it waits for.
- `measures` counts and times a read.
"""
