"""The walk, which compares and repairs every key, and the `scan` of the keyspace that it stands on."""
