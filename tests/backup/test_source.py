import asyncio
import os
from contextlib import closing

import pytest

from roshi.backup import source
from roshi.backup.source import Input, Spool, in_batches
from roshi.errors import InputError, RoshiError
from roshi.events import Event
from roshi.files import Batch, ReadOptions, ReadReport, read_rows

OBJECT = b'{"key": "k", "score": 1, "member": "m"}'
TABLE = b"key,score,member\nk,1,m\nk,1,m\nk,1,ha"


@pytest.mark.parametrize(
    "data",
    [TABLE, (OBJECT + b"\n") * 2 + b"{", b"[%b,%b,{" % (OBJECT, OBJECT)],
    ids=["table", "lines", "array"],
)
async def test_the_whole_rows_of_a_stalled_pipe_come_without_more_input(data):
    reading, writing = os.pipe()
    with open(reading, "rb") as stream, open(writing, "wb", buffering=0) as pipe:
        stoppable, events = Input(stream), []
        batches = in_batches(read_rows(stoppable, ReadOptions(), ReadReport()))
        pipe.write(data)
        while len(events) < 2:
            events += (await asyncio.wait_for(anext(batches), 10)).events
        assert events == [(b"k", 1, b"m")] * 2
        stoppable.stopped = True
        with pytest.raises(InputError, match="stopped before the end"):
            await anext(batches)


async def test_reading_stays_a_batch_ahead_and_loses_no_row(monkeypatch):
    monkeypatch.setattr(source, "MAX_BATCH_EVENTS", 10)
    rows, lines = iter([(line, Event(b"k", 1, b"m"), False, None) for line in range(95)]), []
    async for batch in in_batches(rows):
        lines += batch.lines
        assert 95 - rows.__length_hint__() <= len(lines) + 10
    assert lines == list(range(95))


async def test_a_spool_gives_its_batches_back_as_often_as_it_is_asked(monkeypatch):
    monkeypatch.setattr(source, "MAX_SPOOLED_IN_MEMORY", 100)
    batches = [Batch([n], [Event(b"\xff", n + 0.1, b"m" * 80)], [True], {"n": n}) for n in range(3)]
    with closing(Spool()) as spool:
        for batch in batches:
            spool.add(batch)
        for _ in range(2):
            assert [batch async for batch in spool.batches()] == batches


def test_a_spool_without_room_names_the_way_out(monkeypatch, tmp_path):
    monkeypatch.setattr(source, "MAX_SPOOLED_IN_MEMORY", 1)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "missing"))
    with closing(Spool()) as spool, pytest.raises(RoshiError, match="set TMPDIR"):
        spool.add(Batch([1], [Event(b"k", 1, b"m")], [False]))
