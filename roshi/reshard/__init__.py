"""Changing a farm's stored topology while it serves.

An `operation` is what the operator asked for, as `plan` lays it out and `preflight` allows it. The
`mover` takes the farm through the steps, and the `publisher` stores each as a new epoch. Old copies go
through `handover`, by the rules in `deletion`. `amend` changes the policies or the journal in one
epoch, and `upgrade` the format.
"""
