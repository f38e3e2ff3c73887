"""Telling whether a farm has lost data since a checkpoint.

Each loss of state has a name, which its instance keeps after the refill. A checkpoint records those names.
If every replica of some key has a new one, no walk could bring that key back, so an operator has accepted
its loss. Such a loss always breaks the journals, so it is looked for with each full export after a break.
The topology keeps the names of the instances that have left since.
"""

from collections.abc import Mapping
from itertools import chain

from roshi.backup.instances import read_losses
from roshi.farm.routing.routes import Routes
from roshi.pool.topology.copies import share_lost_with

#: The name of each instance's latest loss, by the instance's own name. Those that never had one are left out.
#: It also has each name in the topology's `past_losses`, with an empty value.
LossNames = dict[str, str]


async def read_loss_names(routes: Routes, known: LossNames) -> LossNames:
    """Return the names as they are now. One that is silent or awaits its refill keeps the `known` one."""
    replies = await read_losses(routes)
    names = dict.fromkeys(chain(*routes.pool.topology.past_losses), "")
    for address, instance in routes.pool.topology.instances.items():
        reply = replies.get(address)
        name = reply.loss if reply and not reply.lost else known.get(instance.name)
        if name:
            names[instance.name] = name
    return names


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
