"""The command `roshi placement` compares the sharding methods side by side, without Redis."""

from collections.abc import Iterator
from typing import Annotated, Any

import typer

from roshi.cli.common.console import console, figure, new_table, print_json
from roshi.cli.common.groups import Json
from roshi.errors import ConfigError
from roshi.pool.placement.instances import FarmSpec, Instance
from roshi.pool.placement.layout import MODULO, Layout
from roshi.pool.placement.sharding import GENERATORS
from roshi.reshard.plan import Options, Plan, make_plan

MAX_NODES = 100


def compare(
    sizes: Annotated[list[int], typer.Argument(help="A cluster's size at each step, as in: 4 7 10 13 16")],
    json: Json = False,
) -> None:
    """Resize a cluster on paper, and show each method's imbalance and the data it moves.

    Imbalance is how far the fullest instance lies above an equal share.
    """
    if not all(1 <= size <= MAX_NODES for size in sizes):
        raise ConfigError(f"each size must be from 1 to {MAX_NODES}")
    rows = [row for sharding in (*GENERATORS, MODULO) for row in _history(sharding, sizes)]
    if json:
        print_json(rows)
        return
    table = new_table(["method"], ["nodes", "imbalance", "moved", "minimum", "slices"])
    for row in rows:
        shares = (figure(row[name], ".1%") for name in ("imbalance", "moved", "minimum"))
        table.add_row(row["method"], str(row["nodes"]), *shares, str(row["slices"] or "-"))
    console().print(table)


def _history(sharding: str, sizes: list[int]) -> Iterator[dict[str, Any]]:
    before: Layout | None = None
    for size, previous in zip(sizes, [None, *sizes], strict=False):
        spec = FarmSpec((tuple(Instance(f"node{n}", f"node{n}") for n in range(1, size + 1)),), {})
        if before is None or sharding == MODULO:
            after = Layout.first(spec, sharding, "murmur3", 1)
        else:
            after = make_plan(before, Options(spec)).after
        (cluster,) = after.clusters
        yield {
            "method": sharding,
            "nodes": size,
            "imbalance": max(0, max(cluster.shares().values()) * size - 1),
            "moved": Plan(before, after).moved(cluster)[0] if before else None,
            "minimum": abs(size - previous) / max(size, previous) if previous else None,
            "slices": len(cluster.slices) if cluster.slices else None,
        }
        before = after


SUBCOMMANDS = {"compare": compare}
