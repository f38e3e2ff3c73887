"""Quorum writes. The `writer` takes requests, and a tally from `tallies` counts each job's replies."""
