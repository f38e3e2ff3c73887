"""Forwards to `roshi.testing.processes`."""

from roshi.testing.processes import LocalRedis, bundled_server, end_with_parent, is_free

__all__ = ["LocalRedis", "bundled_server", "end_with_parent", "is_free"]
