"""Moved to `roshi.server.processes.supervisor`."""

from roshi.server.processes.supervisor import serve

__all__ = ["serve"]
