"""Changing a farm's shape while it serves.

`plan` lays a change out, `preflight` checks it, and `mover` takes the farm through its steps.
"""
