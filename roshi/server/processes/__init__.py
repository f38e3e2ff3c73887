"""The server's processes: a `supervisor`, and the copies of `worker` that it keeps running."""
