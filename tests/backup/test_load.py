from roshi import Farm
from roshi.backup.load import Loader
from roshi.events import Event
from roshi.files import Batch
from roshi.pool.connections.link import MAX_QUEUED_BYTES


async def test_an_event_that_fills_a_queue_keeps_no_other_out(lab):
    clusters = lab.clusters(1)
    events = [Event(b"k", 3.0, b"x" * MAX_QUEUED_BYTES), Event(b"k", 2.0, b"a"), Event(b"k", 1.0, b"b")]
    async with Farm.connect(str(clusters), init=True, timeout_s=20) as farm:
        loader = Loader(farm._coordinator)
        await loader.load(Batch([1, 2, 3], events, [False] * 3))
    assert (loader.written, clusters[0][0].client.zcard("k+")) == (3, 3)
