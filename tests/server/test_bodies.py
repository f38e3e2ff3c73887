"""A body that is parsed in pieces means what it means whole."""

import asyncio
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from roshi.errors import InputError
from roshi.server.api import bodies
from roshi.server.api.decoding import EventDecoder, OriginalEventDecoder
from roshi.server.api.shapes import Event
from roshi.server.api.validation import Validator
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
        return asyncio.run(bodies.ArrayBody(load, "event", Limits(), "max_events").in_pieces(body.encode()))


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
        decode = OriginalEventDecoder(Limits()).decode
        await bodies.ArrayBody(decode, "event", Limits(), "max_events").in_pieces(body.encode())
    assert str(caught.value) == error


SMALL = Limits(max_key_bytes=8, max_member_bytes=12)
STRINGS = st.text("aA=é😀\n\ud800", max_size=10) | st.sampled_from(
    ["YQ==", "YR==", "YQ", "YWJj" * 3, "-_-_", None]
)
SCORES = st.floats() | st.integers(2**53 - 2, 2**53 + 3) | st.sampled_from([-0.0, 10**400, True, "1", None])
ITEMS = st.fixed_dictionaries(
    {"key": STRINGS, "score": SCORES, "member": STRINGS}, optional={"op": st.none()}
)


@pytest.mark.parametrize("base64", [False, True])
@settings(max_examples=500)
@given(ITEMS)
def test_the_quick_decoder_takes_what_the_validator_takes_and_nothing_else(base64, item):
    def outcome(decode):
        try:
            return repr([tuple(event) for event in decode(json.dumps([item]).encode(), 0)])
        except InputError as error:
            return str(error)

    def validate(body, first):
        items = Validator(Event, SMALL, base64=base64, noun="event").json(body, first)
        return [(item["key"], item["score"] + 0.0, item["member"]) for item in items]

    assert outcome(EventDecoder(SMALL, base64=base64).decode) == outcome(validate)
