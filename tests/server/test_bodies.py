"""A body that is parsed in pieces means what it means whole."""

import asyncio
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from roshi.errors import InputError
from roshi.server.api import bodies
from roshi.server.api.original_bodies import OriginalBodies
from roshi.server.settings import Limits

AWKWARD = st.text('a"\\,[]{} \n', max_size=6)
VALUES = st.recursive(
    AWKWARD | st.integers(), lambda v: st.lists(v) | st.dictionaries(AWKWARD, v), max_leaves=6
)


def load(piece, first):
    try:
        return json.loads(piece)
    except ValueError as error:
        raise bodies.JsonError(str(error)) from None


def in_pieces(body, size):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bodies, "PIECE_BYTES", size)
        patch.setattr(bodies, "_SCANNED_BYTES_PER_TURN", 2 + size % 5)
        return asyncio.run(bodies.parse_array(body.encode(), load, "event", Limits(), "max_events"))


@given(st.lists(VALUES, max_size=8), st.sampled_from([None, 1]), st.integers(1, 60), st.data())
def test_pieces_give_the_same_values_and_refuse_the_same_bodies(values, indent, size, data):
    body = json.dumps(values, indent=indent)
    assert in_pieces(body, size) == values
    at = data.draw(st.integers(1, len(body)))
    damaged = (
        body[:at] + data.draw(st.sampled_from(["", *',"[]{}\\'])) + body[at + data.draw(st.integers(0, 1)) :]
    )
    try:
        whole = json.loads(damaged)
    except ValueError:
        with pytest.raises(bodies.JsonError):
            in_pieces(damaged, size)
    else:
        assert in_pieces(damaged, size) == whole


@pytest.mark.parametrize("size", range(1, 8))
@pytest.mark.parametrize("body", ["[1,,2]", "[1,2, ]", "[ ,1]", "[1,2],[3]", "[1,2,", "[1,2"])
def test_a_cut_hides_no_stray_comma(body, size):
    with pytest.raises(bodies.JsonError):
        in_pieces(body, size)


@pytest.mark.parametrize(
    ("last", "error"),
    [
        ('{"key": "", "score": 1}', "event 5000: member is missing"),
        ('{"key": nope}', "the body is not valid JSON: expected ident at line 5001 column 10"),
        ('{"x": [' + "0," * 40_000 + "0]}", "event 5000 holds more JSON values than the limit of 30000"),
        (
            '{"member": "' + "a" * 2**21 + '"}',
            "event 5000 holds more text than fits the limit of 4096 (--max-key-bytes) "
            "and the limit of 65536 (--max-member-bytes)",
        ),
    ],
    ids=["field", "syntax", "values", "text"],
)
async def test_a_fault_in_a_late_piece_is_placed_in_the_whole_body(last, error):
    body = "[" + '{"key": "", "score": 1, "member": "", "extra": [{"a": "},"}]},\n' * 5000 + last + "]"
    with pytest.raises(InputError) as caught:
        await OriginalBodies(Limits()).events(body.encode())
    assert str(caught.value) == error
