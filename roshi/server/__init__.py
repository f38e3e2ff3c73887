"""HTTP: the original Roshi's protocol on `/`, the `/v1` API, health and metrics.

A `connection` hands whole requests to the `front`, which serves the data routes (`original`, `v1`)
and passes the rest to the FastAPI `app`.
`supervisor` binds the port and keeps the `worker` processes running.
"""
