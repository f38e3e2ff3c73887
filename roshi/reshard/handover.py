"""A source hands its copies of some keys over to their destinations, before it may delete them."""

from collections.abc import Collection

from roshi.errors import ConfigError
from roshi.farm.repair.copying import offers
from roshi.farm.repair.replicas import Replicas
from roshi.farm.repair.versions import Digests, Version, stretches
from roshi.farm.routing.routes import Route
from roshi.pool.connections.link import Link
from roshi.pool.connections.node import Node
from roshi.reshard.deletion import is_obsolete, may_delete, sets_lacking
from roshi.support.text import quoted

#: The versions of each key's set that are to be compared.
_Versions = dict[bytes, list[Version]]


async def hand_over(
    route: Route, source: Node, destinations: Collection[Node], keys: list[bytes], *, leftovers: bool = False
) -> None:
    """Give each destination all that the source's copies add to its own, or raise.

    Of `leftovers` that are obsolete, only the tombstones are given.
    """
    replicas = Replicas(route, [source, *destinations])
    digests = await Digests.take(replicas, keys, exact=True)
    if source.bulk in digests.found and not digests.all_equal:
        lost = [node.address for node in destinations if node.lost]
        for deleted, versions in _to_compare(digests, source.bulk, lost, leftovers).items():
            async for batch in stretches(replicas, versions, deleted):
                differences = [found for stretch in batch.values() for found in stretch.differences()]
                added = offers(found for found in differences if source.bulk in found.holders)
                await replicas.offer(added, deleted, bounded=False)

    holding = {link.address for link in digests.found} - replicas.failures.keys() - {source.address}
    if source.address not in replicas.failures and may_delete([n.address for n in destinations], holding):
        return
    for error in replicas.failures.values():
        raise error
    raise ConfigError(
        f"{source.address} has the only copy of the key {quoted(keys[0])}, and nobody can take it"
    )


def _to_compare(digests: Digests, source: Link, lost: list[str], leftovers: bool) -> dict[bool, _Versions]:
    """List the sets that may add to a destination's, by whether they are tombstones, which go first.

    Each destination is a version of its own, since a delete must not rest on what another one holds.
    """
    to_compare: dict[bool, _Versions] = {True: {}, False: {}}
    for index, key in enumerate(digests.keys):
        theirs = digests.copies(index)
        own = theirs.pop(source)
        obsolete = leftovers and is_obsolete({link.address: copy for link, copy in theirs.items()}, lost)
        for link, copy in theirs.items():
            for deleted in sets_lacking(own, copy):
                if deleted or not obsolete:
                    versions = to_compare[deleted].setdefault(key, [Version([source], own[deleted])])
                    versions.append(Version([link], copy[deleted]))
    return to_compare
