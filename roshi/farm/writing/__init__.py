"""Quorum writes. The `writer` takes requests, and gives each an `outcome`.

Requests of one event share a batch of `singles`. A tally from `tallies` counts each job's replies.
"""
