"""Moved to `roshi.server.processes.worker`."""

from roshi.server.processes.worker import STOP_SIGNALS, Service

__all__ = ["STOP_SIGNALS", "Service"]
