"""The export command takes this name from here."""

from roshi.backup.export import JobCoverage

__all__ = ["JobCoverage"]
