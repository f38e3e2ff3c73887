"""Talking to Redis.

`address` parses farm strings and `dial` opens connections. A `wire` is one socket, a `link` batches
calls onto a wire and reconnects, and a `node` is the two links to one instance.
"""
