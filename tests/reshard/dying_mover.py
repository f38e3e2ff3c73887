"""`roshi reshard`, killed as it publishes a step: `dying_mover.py STEP INSTANCES ARGUMENTS...`.

It dies once that many instances have the step, so 1 leaves the epoch half published.
"""

import os
import signal
import sys

from roshi.cli.main import main
from roshi.reshard.publisher import Publisher

step, instances, *arguments = sys.argv[1:]
store = Publisher._store


async def store_and_die(self, topology, members):
    if topology.epoch > self.at.epoch and (topology.change.step if topology.change else "end") == step:
        await store(self, topology, members[: int(instances)])
        os.kill(os.getpid(), signal.SIGKILL)
    await store(self, topology, members)


Publisher._store = store_and_die
main(arguments)
