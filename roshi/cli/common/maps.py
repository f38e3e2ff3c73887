"""Slice maps as coloured bars."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate, groupby

from rich.text import Text

from roshi.pool.placement.layout import ClusterLayout
from roshi.support.text import plural

MAX_BAR_WIDTH, MIN_BAR_WIDTH = 64, 16
#: Columns beside a bar, for its label and for "16,384 slices".
_MARGINS = 22
_COLOURS = ("#4e9fd8", "#f2a03d", "#62b865", "#e2696a", "#b08ad4", "#5cc4c0", "#e8cf4e", "#ec9bc4")
#: No letters or digits, which would read as the instances' names.
_PATTERNS = "#=+:%~*/@^&\\$<>?!"


class Legend:
    """A pattern and a colour for each address of one cluster, so that a bar can be read without colour."""

    def __init__(self, columns: int) -> None:
        self._numbers: dict[str, int] = {}
        self._width = max(MIN_BAR_WIDTH, min(MAX_BAR_WIDTH, columns - _MARGINS))

    def mark(self, address: str, width: int = 2) -> Text:
        number = self._numbers.setdefault(address, len(self._numbers))
        style = f"#000000 on {_COLOURS[number % len(_COLOURS)]}"
        return Text().append(_PATTERNS[number % len(_PATTERNS)] * width, style)

    def bar(self, slices: Sequence[tuple[str, float]], addresses: Sequence[str]) -> Text:
        """Draw the slices, each an owner and a width. Without any, the `addresses` take turns, as in modulo.

        Each character shows the owner in the middle of its part of the hash space.
        """
        if slices:
            ends = list(accumulate(width for _, width in slices))
            middles = (ends[-1] * (cell + 0.5) / self._width for cell in range(self._width))
            owners = [slices[bisect_right(ends, middle)][0] for middle in middles]
        else:
            owners = [addresses[cell % len(addresses)] for cell in range(self._width)]
        bar = Text().join(self.mark(address, len(list(run))) for address, run in groupby(owners))
        return bar.append(f" {plural(len(slices), 'slice') if slices else 'modulo'}")

    def bar_of(self, cluster: ClusterLayout) -> Text:
        slices = [(cluster.addresses[piece.owner], piece.width) for piece in cluster.slices or ()]
        return self.bar(slices, list(cluster.addresses.values()))
