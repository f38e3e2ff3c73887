"""Moved to `roshi.server.http.embedded`."""

from roshi.server.http.embedded import serving_metrics

__all__ = ["serving_metrics"]
