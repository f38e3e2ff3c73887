"""The plain check of the fence may accept only what the script accepts, and with the same counter."""

from itertools import product

from roshi.pool.fence.plain import counter_if_plain
from roshi.pool.fence.script import FENCE_ALONE, TOPOLOGY_KEY

FIELDS = ("fence", "name", "emptied", "counter", "gaps")
STORED = list(
    product(
        [None, b"f:8", b"f:9", b"f:10", b"f:11", b"g:10"],
        [None, b"a", b"b"],
        [None, b"1.5"],
        [None, b"5", b"50", b"%d" % 2**52],
        [None, b"10 20", b"1 4 10 20"],
    )
)
CALLERS = list(product([b"", b"f:10"], [b"", b"a"], [0, 2, 5, 10, 15, 20, 50, 51, 2**52]))


def test_it_agrees_with_the_script_on_every_input(lab):
    client, accepted = lab.instance().client, 0
    sha = client.script_load(FENCE_ALONE.source)
    for stored in STORED:
        pipeline = client.pipeline(transaction=False).delete(TOPOLOGY_KEY)
        pipeline.hset(
            TOPOLOGY_KEY, mapping={"": ""} | {f: v for f, v in zip(FIELDS, stored, strict=True) if v}
        )
        for caller in CALLERS:
            pipeline.evalsha(sha, 1, TOPOLOGY_KEY, *caller)
        for caller, verdict in zip(CALLERS, pipeline.execute(raise_on_error=False)[2:], strict=True):
            counter = counter_if_plain(list(stored), *caller)
            if counter is not None:
                assert verdict == [counter, 0], (stored, caller)
                accepted += 1
            elif (stored[0] or b"") == caller[0] and not stored[4]:
                assert verdict != [int(stored[3] or 0), 0], "a plain case went to the script"
    assert accepted > 50
