"""Walks, reshards and exports go through all keys with this `scan`, at a `pace`, and report `progress`."""
