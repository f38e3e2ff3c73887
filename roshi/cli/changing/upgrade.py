"""`roshi upgrade` takes a farm to the current format."""

from roshi.cli.changing.journal import memory_needed
from roshi.cli.common.consent import Force, Yes, confirm, overrule
from roshi.cli.common.console import print_json, warn
from roshi.cli.common.groups import Json
from roshi.cli.common.options import Pool
from roshi.pool.journal.limits import JournalLimits
from roshi.pool.placement.layout import spell_max_size
from roshi.pool.topology.record import FORMAT
from roshi.reshard.upgrade import Upgrade, opened_for_upgrade
from roshi.support.text import plural


async def upgrade(pool: Pool, yes: Yes = False, force: Force = False, json: Json = False) -> None:
    """Take a modulo farm, or a farm of an earlier format, to the current format. No data moves."""
    async with opened_for_upgrade(pool) as opened:
        prepared = await Upgrade.prepare(opened)
        if prepared:
            overrule(prepared.objections, force)
            _describe(prepared)
            if not yes:
                await confirm("Go ahead?")
            await prepared.run()
    if json:
        print_json({"upgraded": prepared is not None, "format": FORMAT})
    elif prepared is None:
        print(f"nothing to change: the farm has format {FORMAT}")
    elif prepared.topology.change:
        print(f"upgraded to format {FORMAT}; a reshard is unfinished, so run `roshi reshard` next")
    else:
        print(f"upgraded to format {FORMAT}")


def _describe(prepared: Upgrade) -> None:
    topology = prepared.topology
    if topology.epoch:
        warn(f"processes that cannot read format {FORMAT} will stop serving this farm")
    else:
        layout = topology.layout
        warn(
            f"this stores {plural(len(layout.clusters), 'cluster')}, the hash {layout.hash} and the max size "
            f"{spell_max_size(layout.max_size)}, and the original Roshi must not use the farm afterwards"
        )
    warn(f"{memory_needed(topology, JournalLimits())}: `roshi journal set` changes that")
