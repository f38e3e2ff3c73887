"""The farm's shape, which every instance stores, and how processes find and follow it.

`record` is the topology itself, `routing` reads a key's replicas from it, and `store` keeps it in Redis.
`discovery` finds it, `members` holds the one that a process follows, and the `survey` keeps that fresh.
The rules that they obey have no I/O: `trust` for addresses, and `copies` for data.
"""
