import asyncio
import time
from types import SimpleNamespace

from roshi.backup.archive import losses


def test_a_name_is_recorded_only_by_a_check_that_began_after_it_was_read(monkeypatch):
    async def read_losses(routes):
        return {"a": SimpleNamespace(loss="new", lost=False), "b": SimpleNamespace(loss="new", lost=True)}

    monkeypatch.setattr(losses, "read_losses", read_losses)
    instances = {address: SimpleNamespace(name=address) for address in "abc"}
    topology = SimpleNamespace(instances=instances, past_losses=[["left"]])
    recorded = {"a": "old", "b": "old", "c": "old"}
    known = losses.KnownLosses(SimpleNamespace(pool=SimpleNamespace(topology=topology)), recorded)
    before = time.monotonic() - 1
    asyncio.run(known.read())
    assert known.confirm(before) == recorded
    # b awaits its refill, and c is silent.
    assert known.confirm(time.monotonic()) == {"a": "new", "b": "old", "c": "old", "left": ""}
