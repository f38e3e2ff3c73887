"""Telling whether a farm has lost data since a checkpoint.

Each loss of state has a name, which its instance keeps after the refill. A checkpoint records those names.
If every replica of some key has a new one, no walk could bring that key back, so an operator has accepted
its loss. Such a loss always breaks the journals, so it is looked for with each full export after a break.
The topology keeps the names of the instances that have left since.
"""

import time
from collections.abc import Mapping
from itertools import chain

from roshi.backup.instances import read_losses
from roshi.farm.routing.routes import Routes
from roshi.pool.topology.copies import share_lost_with

#: The name of each instance's latest loss, by the instance's own name. Those that never had one are left out.
#: It also has each name in the topology's `past_losses`, with an empty value.
LossNames = dict[str, str]


class KnownLosses:
    """The names of losses that checkpoints may record.

    A recorded name says that the backup lacks nothing from that loss. A name that was only just read cannot
    say so, as the loss may have broken a journal unnoticed. So it waits until the journals are found whole.
    """

    def __init__(self, routes: Routes, recorded: LossNames) -> None:
        self._routes = routes
        self._confirmed = recorded
        #: The names that were read last, and when they were first seen, by the monotonic clock.
        self._latest, self._latest_since = recorded, time.monotonic()

    async def read(self) -> None:
        """Read the names as they are now. An instance that is silent or awaits its refill keeps its last."""
        replies = await read_losses(self._routes)
        topology = self._routes.pool.topology
        names = dict.fromkeys(chain(*topology.past_losses), "")
        for address, instance in topology.instances.items():
            reply = replies.get(address)
            name = reply.loss if reply and not reply.lost else self._latest.get(instance.name)
            if name:
                names[instance.name] = name
        if names != self._latest:
            self._latest, self._latest_since = names, time.monotonic()

    def confirm(self, sure_at: float) -> LossNames:
        """Give the names for a checkpoint. A check that began at `sure_at` has found the journals whole."""
        if sure_at >= self._latest_since:
            self._confirmed = self._latest
        return self._confirmed


async def has_lost_data(routes: Routes, known: Mapping[str, str]) -> bool:
    """Say whether some key has no replica left that is known to have kept its state since `known` held."""
    replies = await read_losses(routes)
    topology = routes.pool.topology
    seen = {*known, *(f"{instance} {loss}" for instance, loss in known.items())}
    if any(seen.isdisjoint(names) for names in topology.past_losses):
        return True
    doubtful = [
        address
        for address, instance in topology.instances.items()
        if address not in replies or replies[address].loss != known.get(instance.name, "")
    ]
    return share_lost_with(topology, doubtful) > 0
