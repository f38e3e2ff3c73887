"""A dataset as Redis serialises it. RESTORE fills a farm many times faster than ZADD does."""

import hashlib
from pathlib import Path

import msgpack
from hiredis import pack_command

from benchmarks.rig import data as data_module
from benchmarks.rig.data import Dataset, Event
from benchmarks.rig.pipeline import Pipelines
from roshi.cluster.names import LIVE
from tests.harness.instances import Instance

_BATCH_EVENTS = 50_000


def zadd(timeline: list[Event]) -> bytes:
    """Oldest first, as the events would have come."""
    entries = (part for _, score, member in reversed(timeline) for part in (score, member))
    return pack_command(("ZADD", timeline[0][0] + LIVE, *entries))


def dumps(data: Dataset, scratch: Instance, cache: Path) -> dict[bytes, bytes]:
    """The DUMP of each key's live set. `scratch` makes them, unless `cache` has them from an earlier run."""
    recipe = f"{data!r} {scratch.client.info('server')['redis_build_id']}".encode()
    source = Path(data_module.__file__).read_bytes() + Path(__file__).read_bytes()
    path = cache / f"{hashlib.sha256(recipe + source).hexdigest()[:16]}.dumps"
    if not path.exists():
        (partial := path.with_suffix(f".{scratch.port}")).write_bytes(msgpack.packb(_make(data, scratch)))
        partial.rename(path)
    return msgpack.unpackb(path.read_bytes())


def _make(data: Dataset, scratch: Instance) -> dict[bytes, bytes]:
    keys, step, found = data.key_names(), max(1, _BATCH_EVENTS // data.events_per_key), {}
    with Pipelines([scratch]) as pipelines:
        for at in range(0, len(keys), step):
            part = keys[at : at + step]
            pipelines.run({scratch: b"".join(zadd(data.timeline(key)) for key in part)})
            reads = scratch.client.pipeline(transaction=False)
            for key in part:
                reads.dump(key + LIVE)
            found.update(zip(part, reads.execute(), strict=True))
            scratch.client.flushall()
        pipelines.check()
    return found
