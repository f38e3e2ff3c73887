import gzip
import random

import pytest

from roshi.errors import InputError
from roshi.support.compression import UNPACKED_BYTES_PER_STEP, gunzip


@pytest.mark.parametrize("data", [bytes(2**22), random.Random(1).randbytes(2**20)], ids=["zeros", "noise"])
def test_every_step_is_short(data):
    steps = list(gunzip(gzip.compress(data) + bytes(10_240), "it"))
    assert b"".join(steps) == data
    assert max(map(len, steps)) < 2 * UNPACKED_BYTES_PER_STEP


def test_many_small_gzip_members_are_unpacked_in_few_steps():
    steps = list(gunzip(gzip.compress(b" ") * 2000, "it"))
    assert (b"".join(steps), 2 < len(steps) < 10) == (b" " * 2000, True)


@pytest.mark.parametrize("filler", [gzip.compress(b""), b"\0"], ids=["empty members", "padding"])
def test_what_unpacks_to_nothing_meets_a_limit(filler):
    with pytest.raises(InputError, match=r"it is not valid gzip: .* unpack to nothing"):
        list(gunzip(gzip.compress(b"x") + filler * 100_000, "it"))
