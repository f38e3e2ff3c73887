"""Rows that are written as they came give the same JSON as their events."""

import pytest

from roshi.cluster.reads import Rows, events_of
from roshi.server.api import original
from roshi.server.api.rendering import base64_events, text_events, to_json

SCORES = [
    *(0, 1, -1, 1.1, -2.5, 0.1 + 0.2, 1e-7, 1_700_000_000, 1_700_000_000.123456, 1_700_000_000_123_456),
    *(2**53, 2**53 + 2, -(2**53) - 2, 1e15, 1e16, 1.2345678901234567e18, 1e20, 1e21, 1e300, 5e-324),
]


@pytest.mark.parametrize("encode", [text_events, base64_events, original._encode])
def test_rows_are_written_as_their_events_are(lab, encode):
    client = lab.instance().client
    for first in SCORES:
        for second in (first, 7):
            client.zadd("k+", {"é": float(first), 'a"': float(second)})
            rows = Rows(
                b"k", client.eval("return redis.call('ZREVRANGE', KEYS[1], 0, 9, 'WITHSCORES')", 1, "k+")
            )
            assert [event.score for event in events_of(rows)] == sorted([first, second], reverse=True)
            assert to_json(encode(rows)) == to_json(encode(events_of(rows)))
