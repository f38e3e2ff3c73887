"""Which instance holds a key, and the connections to each.

Pure: `address` (farm strings), `slices` and `sharding` (maps), `layout` and `topology` (what is
stored), `routing` (key to owners). With I/O: `wire`, `link` and `node` (connections), `script`
and `records` (Lua calls), `pool` (finds and follows the topology), `lease`.
"""
