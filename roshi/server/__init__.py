"""HTTP: the original Roshi's protocol on `/`, the `/v1` API, health and metrics.

`front` is the ASGI entry. It serves the data routes itself (`original`, `v1`) and hands the rest
to the FastAPI `app`. `supervisor` binds the port and keeps the `worker` processes running.
"""
