"""The endpoints. The `router` serves `v1` and `original` itself, and passes the rest to the FastAPI `app`."""
