"""Keeping a process from hiding a loss that only others can see.

An instance may have gone back to a counter that is above the value that we know, and below that which
others know. Our calls would raise it past theirs. So wherever we may have missed a restart, we first make
the counter skip a range, a gap. Whoever knows a value in a gap has it from a state that is lost.
"""

from roshi.pool.fence.script import FREES_MEMORY, Script, lua

OPEN_GAP = Script(FREES_MEMORY, lua(__package__, "gap"))
