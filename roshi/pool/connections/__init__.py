"""Talking to Redis.

`address` parses farm strings. `dial` has redis-py open a connection, with the help of `names`, `tls`,
`logins` and `handshake`. A `wire` is one socket, a `link` batches calls onto a wire and reconnects, and a
`node` is the two links to one instance.
"""
