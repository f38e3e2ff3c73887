"""These are the key hashes, and the ways to make a slice map. Stored data depends on every bit of a hash.

Each way makes a new map from only the old map and the weights.

Random slicing follows Miranda et al., "Reliable and randomized data distribution strategies for
large scale storage systems" (HiPC 2011). Ties are broken by position in the map, not by name, so
clusters with the same history have the same boundaries and share their packed calls.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from fractions import Fraction
from itertools import accumulate

import mmh3
import xxhash

from roshi.errors import ConfigError
from roshi.pool.placement.slices import MAX_SLICES, SPACE, Slice, SliceMap

RING_POINTS = 160
PARTITIONS = 1024
#: Compaction gives up the slices that are thinner than this part of their owner's share.
THIN = Fraction(1, 8)
_FREE = ""

Weights = Mapping[str, float]


#: A key's point in the space that slice maps divide: XXH3, 64 bits, seed 0.
point: Callable[[bytes], int] = xxhash.xxh3_64_intdigest

_FNV_BASIS, _FNV_PRIME, _MASK = 2166136261, 16777619, 0xFFFFFFFF


def _fnv(key: bytes) -> int:
    value = _FNV_BASIS
    for byte in key:
        value = (value * _FNV_PRIME & _MASK) ^ byte
    return value


def _fnva(key: bytes) -> int:
    value = _FNV_BASIS
    for byte in key:
        value = (value ^ byte) * _FNV_PRIME & _MASK
    return value


#: The 32-bit hashes of modulo placement, by the names that the original Roshi gave them.
MODULO_HASHES: dict[str, Callable[[bytes], int]] = {
    "murmur3": mmh3.mmh3_32_uintdigest,
    "fnv": _fnv,
    "fnva": _fnva,
}


def slicing(old: SliceMap | None, weights: Weights) -> SliceMap:
    """Give exact shares with the least movement: only owners with too much give, and only the excess."""
    return _rebalance(old, weights, unit=1)


def partitions(old: SliceMap | None, weights: Weights) -> SliceMap:
    """Divide the space into equal partitions, of which only whole ones change hands, as Riak does."""
    unit = SPACE // PARTITIONS
    aligned = old is not None and not any(start % unit for start in old.starts)
    return _rebalance(old if aligned else None, weights, unit)


def ring(old: SliceMap | None, weights: Weights) -> SliceMap:
    """Hash each owner to many points, and give it the arc that ends at each of them, as ketama does."""
    counts = {name: max(1, round(RING_POINTS * weight)) for name, weight in weights.items() if weight}
    _check_count(sum(counts.values()), "lower the weights, or use slicing")
    ends = {point(f"{name}#{n}".encode()): name for name in sorted(counts) for n in range(counts[name])}
    points = sorted(ends)
    owners = [ends[end] for end in (*points, points[0])]
    return SliceMap.of(dict(zip((0, *points), owners, strict=True)).items())


GENERATORS: dict[str, Callable[[SliceMap | None, Weights], SliceMap]] = {
    "slicing": slicing,
    "ring": ring,
    "partitions": partitions,
}


def generate(sharding: str, old: SliceMap | None, weights: Weights, *, compacted: bool = False) -> SliceMap:
    if not any(weights.values()):
        raise ConfigError("every cluster needs an instance with a weight above 0")
    new = GENERATORS[sharding](old, weights)
    if compacted:
        if sharding != "slicing":
            raise ConfigError(f"--compact is for slicing, and this farm uses {sharding}")
        new = compact(new)
    _check_count(len(new), "add --compact")
    return new


def compact(old: SliceMap) -> SliceMap:
    """Drop the thin slices, and stretch the rest in place until the shares are exact again."""
    shares = old.widths()
    widest = {piece.owner: piece for piece in sorted(old, key=lambda piece: piece.width)}
    kept = [p for p in old if p.width >= THIN * shares[p.owner] or p == widest[p.owner]]
    unplaced: Counter[str] = Counter()
    for piece in kept:
        unplaced[piece.owner] += piece.width
    pieces, start = [], 0
    for piece in kept:
        width = shares[piece.owner] * piece.width // unplaced[piece.owner]
        shares[piece.owner] -= width
        unplaced[piece.owner] -= piece.width
        pieces.append((start, piece.owner))
        start += width
    return SliceMap.of(pieces)


def _check_count(slices: int, advice: str) -> None:
    if slices > MAX_SLICES:
        raise ConfigError(f"the map would have {slices} slices, and the limit is {MAX_SLICES}: {advice}")


def _quotas(weights: Weights, held: Counter[str], unit: int) -> dict[str, int]:
    """Return the width that each owner is to have, in whole units."""
    names = [name for name in dict.fromkeys([*held, *sorted(weights)]) if weights.get(name)]
    total = sum(Fraction(weights[name]) for name in names)
    exact = {name: Fraction(weights[name]) / total * (SPACE // unit) for name in names}
    units = {name: int(share) for name, share in exact.items()}

    def rank(name: str) -> tuple[int, Fraction]:
        """A unit that rounding leaves over stays where it is, or else goes to an owner who grows anyway."""
        remainder = exact[name] % 1
        if held[name] > units[name] * unit:
            return 0, -remainder
        if held[name] < units[name] * unit:
            return 1, -remainder
        return 2, -remainder

    claims = sorted((name for name in names if exact[name] % 1), key=rank)
    for name in claims[: SPACE // unit - sum(units.values())]:
        units[name] += 1
    return {name: count * unit for name, count in units.items() if count}


def _rebalance(old: SliceMap | None, weights: Weights, unit: int) -> SliceMap:
    held = old.widths() if old else Counter()
    quotas = _quotas(weights, held, unit)
    if old is None:
        return SliceMap.of(zip(accumulate(quotas.values(), initial=0), quotas, strict=False))
    excess = {name: width - quotas.get(name, 0) for name, width in held.items()}
    wants = {name: quota - held[name] for name, quota in quotas.items() if quota > held[name]}
    return _fill(_release(list(old), excess), wants)


def _release(pieces: list[Slice], excess: dict[str, int]) -> SliceMap:
    """Free each owner's excess: whole slices while they fit, then one cut beside a free slice."""
    for index in sorted(range(len(pieces)), key=lambda index: pieces[index].width):
        if (piece := pieces[index]).width <= excess[piece.owner]:
            excess[piece.owner] -= piece.width
            pieces[index] = piece._replace(owner=_FREE)

    def appeal(index: int, side: int) -> int:
        """Rate an edge. A cut is best beside a free slice, and next best beside an owner yet to cut."""
        if not 0 <= index + side < len(pieces):
            return 0
        neighbour = pieces[index + side].owner
        if neighbour == _FREE:
            return 2
        return 1 if excess[neighbour] > 0 else 0

    for name, width in excess.items():
        if width <= 0:
            continue
        edges = [(index, side) for index, p in enumerate(pieces) if p.owner == name for side in (1, -1)]
        index, side = max(edges, key=lambda edge: appeal(*edge))
        start, end, _ = pieces[index]
        if side == 1:
            halves = [Slice(start, end - width, name), Slice(end - width, end, _FREE)]
        else:
            halves = [Slice(start, start + width, _FREE), Slice(start + width, end, name)]
        pieces[index : index + 1] = halves
        excess[name] = 0
    return SliceMap.of((piece.start, piece.owner) for piece in pieces)


def _fill(released: SliceMap, wants: dict[str, int]) -> SliceMap:
    """Hand out the free slices from left to right, each first to the owner on its left, who grows."""
    pieces: list[tuple[int, str]] = []
    for start, end, owner in released:
        if owner != _FREE:
            pieces.append((start, owner))
            continue
        while start < end:
            name = pieces[-1][1] if pieces and pieces[-1][1] in wants else next(iter(wants))
            width = min(wants[name], end - start)
            pieces.append((start, name))
            start += width
            wants[name] -= width
            if not wants[name]:
                del wants[name]
    return SliceMap.of(pieces)
