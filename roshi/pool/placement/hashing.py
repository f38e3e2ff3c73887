"""These are the key hashes. Stored data depends on every bit of them."""

from collections.abc import Callable

import mmh3
import xxhash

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
