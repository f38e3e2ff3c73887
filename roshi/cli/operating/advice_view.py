"""Warnings and their cures on a terminal."""

from collections.abc import Iterable

from rich.console import Console
from rich.padding import Padding
from rich.text import Text

from roshi.farm.reports.status.shapes import Advice
from roshi.support.text import printable

MAX_NAMES = 6


def names(instances: list[str]) -> str:
    more = f" and {len(instances) - MAX_NAMES} more" if len(instances) > MAX_NAMES else ""
    return ", ".join(instances[:MAX_NAMES]) + more


def show(advice: Iterable[Advice], out: Console) -> None:
    """Print each warning. Its command stays on one line at any width, so that it can be copied."""
    for each in advice:
        heading = ": ".join(filter(None, ("warning", names(each.instances), each.message)))
        out.print()
        out.print(Text(printable(heading), "red" if each.severity == "fault" else "yellow"))
        out.print(Padding(Text(printable(each.cure)), (0, 0, 0, 2), expand=False))
        if each.command:
            out.print(Text(f"  {printable(each.command)}", "bold"), soft_wrap=True)
