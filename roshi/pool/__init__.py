"""Which instance holds a key, and the connections to each.

`placement` maps keys to instances, `fence` guards every call, `connections` talks to Redis, and
`topology` stores the farm's shape and finds it again. `lost_state` notices an instance that lost data, and
`journal` is its record of changes. `pool.Pool` ties them together, and `resp` packs commands.
"""
