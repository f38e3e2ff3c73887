"""The farm's shape, which every instance stores, and how processes find and follow it.

`record` is the topology itself, `routing` reads a key's replicas from it, and `store` keeps it in Redis.
"""
