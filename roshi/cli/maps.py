"""Slice maps as coloured bars."""

from itertools import groupby
from string import ascii_letters, digits

from rich.text import Text

from roshi.pool.placement.layout import ClusterLayout
from roshi.pool.placement.slices import SPACE

BAR_WIDTH = 64
_COLOURS = ("#4e9fd8", "#f2a03d", "#62b865", "#e2696a", "#b08ad4", "#5cc4c0", "#e8cf4e", "#ec9bc4")
_LETTERS = ascii_letters + digits


class Legend:
    """Gives each address a letter and a colour, so that a bar can be read without colour too."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}

    def mark(self, address: str, width: int = 1) -> Text:
        number = self._numbers.setdefault(address, len(self._numbers))
        return Text(
            _LETTERS[number % len(_LETTERS)] * width, f"#000000 on {_COLOURS[number % len(_COLOURS)]}"
        )

    def bar(self, cluster: ClusterLayout) -> Text:
        """Each character shows the owner in the middle of its part of the hash space."""
        middles = ((2 * cell + 1) * SPACE // (2 * BAR_WIDTH) for cell in range(BAR_WIDTH))
        runs = groupby(cluster.owners(point, cell)[0] for cell, point in enumerate(middles))
        bar = Text().join(self.mark(address, len(list(run))) for address, run in runs)
        count = len(cluster.slices or ())
        return bar.append(f" {count} slice{'s' * (count > 1)}" if count else " modulo", "default")
