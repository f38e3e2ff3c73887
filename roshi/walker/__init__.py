"""Jobs over the whole keyspace.

`sweep` finds every key once. On it stand `walk` (repair), `mover` (a reshard, as `plan` lays it
out and `preflight` allows it) and `export`. `load` writes an import.
"""
