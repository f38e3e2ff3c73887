"""This package changes a farm's stored topology while it serves.

An `operation` is what the operator asked for. `plan` lays it out, `decision` picks its way, and `preflight`
checks the instances. The `mover` takes the farm through the steps, the `publisher` stores each as a new
epoch, and the `copier` makes the passes over the data. Old copies go by the rules in `deletion`.
Two kinds of change take only one epoch: `amend` sets the policies or the journal, and `upgrade` the format.
"""
