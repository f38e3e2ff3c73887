"""This package has the farm's shape, which every instance stores, and how processes find and follow it.

`record` is the topology itself, and `routing` reads a key's replicas from it. `codec` turns it into JSON,
which `store` keeps in Redis. `discovery` finds it, `members` holds the one that a process follows, and the
`survey` keeps that fresh. The rules that they obey have no I/O: `trust` for addresses, and `copies` for data.
"""
