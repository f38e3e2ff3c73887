"""A cluster holds one full copy of the data. Each key is a last-writer-wins set, on two sorted sets.

This layer alone knows that key `k` is `k+` and `k-`. It turns operations into jobs for the pool
and decodes the replies: `writes`, `reads` for requests, and `keyspace` for walks.
`tombstones` has the rule for removing those.
"""
