"""A checkpoint that counts can be restored, through kills, gaps, a full disk and pruning."""

import contextlib
import errno
import os
import time

import pytest

from roshi.backup import follow
from roshi.backup.archive import pieces, restore, writer
from roshi.backup.archive.catalog import Catalog
from roshi.backup.archive.pieces import DamagedError
from roshi.backup.archive.prune import prune
from roshi.backup.archive.writer import Archive, Schedule
from roshi.backup.export import Scope
from roshi.backup.load import Loader
from roshi.cluster.tombstones import tombstone_bound
from roshi.errors import InputError
from roshi.farm.changes.reader import JournalReader
from roshi.farm.reading.reader import Reader
from roshi.pool.journal.limits import JournalLimits
from roshi.pool.topology.policies import Policy
from roshi.scanning.progress import Progress
from tests.harness.exports import exported
from tests.harness.following import QUICK, Running, pause_copies
from tests.histories.test_erasing import set_policies
from tests.histories.test_replicating import (
    lifting_a_max_age_between_two_saves,
    lifting_a_max_age_in_mid_copy,
)
from tests.histories.test_watching import KEY, KEYS, put, set_journal


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    for name, seconds in QUICK.items():
        monkeypatch.setattr(name, seconds)


class Backups:
    def __init__(self, rig, farm, server, directory):
        self.rig, self.farm, self.server, self.directory = rig, farm, server, directory

    @contextlib.asynccontextmanager
    async def running(self, *, once=False, full=False):
        """With `full`, the last full export is due at the start."""
        async with self.rig.process(self.farm) as process:
            schedule = Schedule()
            archive = Archive(self.directory, process.coordinator.pool, schedule)
            async with Running(process.coordinator, archive, once=once) as running:
                if full:
                    object.__setattr__(schedule, "full_every_s", 0)
                yield running

    async def once(self, **options):
        async with self.running(once=True, **options) as running:
            pass
        return running.lag.copies

    async def step(self, **options):
        """Changes the farm and backs it up. Returns the time of that checkpoint, and what it should hold."""
        score = len(self.names)
        await put(self.server, b"new %d" % score, b"\xff", score=score + 0.5, keys=KEYS)
        await put(self.server, b"\xff", score=score + 1, keys=KEYS[:5], deleted=True)
        await self.server.coordinator.writer.clear([(KEYS[0], score)])
        await self.once(**options)
        return Catalog(self.directory).choose(None).ended_ms, await exported(self.server.coordinator)

    async def restored(self, at_ms=None, **settings):
        catalog = Catalog(self.directory)
        catalog.verify(checkpoint := catalog.choose(at_ms))
        self.rig.spare.wipe()
        async with self.rig.process([[self.rig.spare]], init=True, **settings) as process:
            loader = Loader(process.coordinator.routes)
            await restore.restore(catalog, checkpoint, Scope(), b"", loader, Progress())
            return await exported(process.coordinator)

    async def is_current(self):
        return await self.restored() == await exported(self.server.coordinator) != []

    async def lacks_nothing(self):
        await put(self.server, b"after all")
        await self.once()
        return set(await self.restored()) >= set(await exported(self.server.coordinator))

    @property
    def names(self):
        return sorted(path.name.lstrip("0").replace(".jsonl.gz", "") for path in self.directory.iterdir())

    def path(self, name):
        return self.directory / f"{'0' * 7}{name}.jsonl.gz"


@pytest.fixture
async def backups(rig, tmp_path):
    return Backups(rig, [[rig.a1]], await rig.serve([[rig.a1]]), tmp_path)


@pytest.mark.parametrize("memory", [0, restore.MAX_REMEMBERED_BYTES])
async def test_each_checkpoint_comes_back_and_finished_files_never_change(
    rig, peers, tmp_path, memory, monkeypatch
):
    monkeypatch.setattr(restore, "MAX_REMEMBERED_BYTES", memory)
    farm = [[rig.a1, rig.a2], *peers]
    backups = Backups(rig, farm, await rig.serve(farm), tmp_path)
    moments = [await backups.step(), await backups.step()]
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    moments += [await backups.step(full=True), await backups.step()]
    assert [await backups.restored(at_ms) for at_ms, _ in moments] == [held for _, held in moments]
    assert await backups.restored(moments[1][0] - 1) in (moments[0][1], moments[1][1])
    assert {path: path.read_bytes() for path in files} == files
    (span,), faults = Catalog(tmp_path).spans()
    assert (span.first.ended_ms, span.last.ended_ms, faults) == (moments[0][0], moments[-1][0], [])
    for outside in (moments[0][0] - 1, moments[-1][0] + 1):
        with pytest.raises(InputError, match="outside what can be restored"):
            await backups.restored(outside)


async def test_checkpoints_go_on_beside_a_new_full_export_but_not_before_the_first(backups, monkeypatch):
    reached, go_on = pause_copies(monkeypatch, follow)
    await put(backups.server, b"first")
    async with backups.running():
        await reached.wait()
    with pytest.raises(InputError, match="holds no checkpoint"):
        await backups.restored()
    go_on.set()
    await backups.once()
    go_on.clear()
    async with backups.running(full=True) as running:
        await running.until(lambda: running.lag.copies)
        await put(backups.server, b"second")
        await running.caught_up()
        assert await backups.is_current()
    assert [name for name in backups.names if "full" in name] == ["1.full"]


async def test_a_checkpoint_has_a_write_or_the_clear_that_overtook_it(backups, monkeypatch):
    await backups.once()
    await put(backups.server, b"acknowledged")
    states, read = Reader.states, JournalReader.read

    async def after_a_clear(reader, *arguments):
        monkeypatch.setattr(Reader, "states", states)
        await backups.server.coordinator.writer.clear([(KEY, 5)])
        monkeypatch.setattr(JournalReader, "read", never_again)
        return await states(reader, *arguments)

    async def never_again(journals):
        return await read(journals) and []

    monkeypatch.setattr(Reader, "states", after_a_clear)
    await backups.once()
    assert await backups.is_current()


async def test_a_delete_outlasts_the_hard_bound_until_the_full_export_is_read(backups, monkeypatch):
    monkeypatch.setattr(restore, "MAX_REMEMBERED_BYTES", 0)
    await put(backups.server, b"erased")
    await backups.once()
    await put(backups.server, b"erased", score=2, deleted=True)
    await put(backups.server, *(b"%d" % n for n in range(tombstone_bound(1))), score=3, deleted=True)
    await backups.once()
    assert (KEY, 1, b"erased", False) not in await backups.restored(max_size=1)


async def test_a_gap_ends_a_span_and_brings_a_full_export(backups):
    await set_journal(backups.rig, backups.farm, JournalLimits(max_bytes=4096))
    before, held = await backups.step()
    for number in range(20):
        await put(backups.server, b"%500d" % number)
    assert (await backups.once(), await backups.is_current()) == (1, True)
    assert (len(Catalog(backups.directory).spans()[0]), await backups.restored(before)) == (2, held)
    with pytest.raises(InputError, match="outside"):
        await backups.restored(before + 1)


async def test_events_that_are_written_anew_after_a_lift_are_backed_up(backups):
    await put(backups.server, b"old")
    await set_policies(backups.rig, backups.farm, Policy(b"k", max_age_s=3600))
    await backups.once()
    await set_policies(backups.rig, backups.farm)
    await put(backups.server, b"old")
    await backups.once()
    assert await backups.is_current()


async def test_a_torn_last_file_counts_up_to_its_last_whole_piece(backups):
    _, first = await backups.step()
    await backups.step()
    last = sorted(backups.directory.glob("*changes*"))[-1]
    whole, ends = last.read_bytes(), [piece.end for piece in pieces.pieces(last)]
    last.unlink()
    torn = last.with_name(last.name + ".open")
    for tail in (b"", bytes(4096)):
        for size in (0, 5, ends[0] // 2, ends[0] - 9):
            torn.write_bytes(whole[:size] + tail)
            assert await backups.restored() == first
        torn.write_bytes(whole[: ends[-1] - 1] + tail.replace(b"\0", b"\1"))
        assert await backups.is_current()
    torn.write_bytes(whole[:30] + b"?" + whole[31:])
    with pytest.raises(DamagedError):
        await backups.restored()
    torn.write_bytes(whole[: ends[0] - 1])
    assert (await backups.once(), await backups.is_current()) == (0, True)
    assert not [name for name in backups.names if name.endswith(".open")]


@pytest.mark.parametrize("failing", ["write", "fsync"])
@pytest.mark.parametrize("since", ["the start", "a checkpoint"])
async def test_nothing_counts_while_the_disk_is_full_and_then_it_goes_on(
    backups, failing, since, monkeypatch, caplog
):
    real, full = getattr(os, failing), since == "the start"

    def call(descriptor, *data):
        if full and os.fstat(descriptor).st_ino in {file.inode() for file in os.scandir(backups.directory)}:
            real(descriptor, *(part[: len(part) // 2] for part in data))
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(descriptor, *data)

    monkeypatch.setattr(os, failing, call)
    await put(backups.server, b"old")
    async with backups.running() as running:
        if not full:
            await running.caught_up()
        full = True
        await running.until(lambda: "No space left" in caplog.text)
        failed_at = time.time()
        await put(backups.server, b"new")
        assert running.lag.sure_at < failed_at
        full = False
        await running.caught_up()
    assert await backups.is_current()
    assert since == "the start" or running.lag.copies == 1


async def test_a_file_is_on_disk_before_its_name_is_and_before_it_counts(backups, monkeypatch):
    calls, fsync, rename = [], os.fsync, os.rename
    monkeypatch.setattr(os, "fsync", lambda fd: calls.append(os.fstat(fd)) or fsync(fd))
    monkeypatch.setattr(os, "rename", lambda old, new: calls.append([os.stat(old)]) or rename(old, new))
    await backups.step()
    renames = [at for at, call in enumerate(calls) if isinstance(call, list)]
    assert len(renames) == len(backups.names)
    for at in renames:
        assert (calls[at - 1].st_ino, calls[at - 1].st_size) == (calls[at][0].st_ino, calls[at][0].st_size)
        assert calls[at + 1].st_ino == backups.directory.stat().st_ino


@pytest.mark.parametrize("name", ["1.full", "1.changes", "2.changes", "3.changes"])
@pytest.mark.parametrize("harm", ["missing", "flipped", "cut", "cut at a piece"])
async def test_a_missing_or_damaged_file_is_an_error_that_names_it(backups, name, harm):
    for _ in range(3):
        at_ms, _ = await backups.step()
    data = bytearray((path := backups.path(name)).read_bytes())
    ends = [0, *(piece.end for piece in pieces.pieces(path))]
    data[len(data) // 2] ^= harm == "flipped"
    path.write_bytes(data[: {"cut": -3, "cut at a piece": ends[-2]}.get(harm)])
    if harm == "missing":
        path.unlink()
    for time_ms in (None, at_ms):
        with pytest.raises(InputError, match=path.name):
            await backups.restored(time_ms)
    if harm == "missing":
        assert (await backups.once(), await backups.is_current()) == (1, True)


async def test_files_are_finished_as_they_age(backups, monkeypatch):
    monkeypatch.setattr(writer, "MAX_FILE_AGE_S", 0)
    async with backups.running() as running:
        for number in range(3):
            await put(backups.server, b"%d" % number)
            await running.caught_up()
        assert "3.changes" in backups.names
    assert await backups.is_current()


async def test_pruning_keeps_what_the_horizon_needs_and_never_the_last_sound_full_export(backups):
    moments = [await backups.step(full=full) for full in (False, False, True, False, True)]
    (backups.directory / "notes").write_text("not ours")

    def fulls_after(horizon_ms):
        prune(Catalog(backups.directory), horizon_ms)
        assert Catalog(backups.directory).spans()[1] == []
        return sum("full" in name for name in backups.names)

    assert (fulls_after(moments[1][0]), await backups.restored(moments[1][0])) == (3, moments[1][1])
    assert (fulls_after(moments[3][0]), await backups.restored(moments[3][0])) == (2, moments[3][1])
    sound = (newest := sorted(backups.directory.glob("*full*"))[-1]).read_bytes()
    newest.write_bytes(sound[:-1])
    with pytest.raises(DamagedError):
        fulls_after(2**60)
    assert await backups.restored(moments[3][0]) == moments[3][1]
    newest.write_bytes(sound)
    assert (fulls_after(2**60), await backups.is_current(), "notes" in backups.names) == (1, True, True)


async def test_a_max_age_that_comes_and_goes_during_a_full_export_costs_no_event(backups, monkeypatch):
    await put(backups.server, b"old")
    await lifting_a_max_age_in_mid_copy(backups.rig, backups.farm, backups.running(once=True), monkeypatch)
    assert await backups.lacks_nothing()


async def test_a_max_age_that_comes_and_goes_between_two_checkpoints_costs_no_event(backups, monkeypatch):
    async with backups.running() as running:
        await lifting_a_max_age_between_two_saves(
            backups.rig, backups.farm, running._follower._source.pool, running, backups.server, monkeypatch
        )
    assert await backups.lacks_nothing()


async def test_changes_that_were_read_under_a_max_age_are_made_good_once_it_is_lifted(backups, monkeypatch):
    await backups.once()
    await put(backups.server, b"expired for a while")
    await set_policies(backups.rig, backups.farm, Policy(b"", max_age_s=3_600))
    with monkeypatch.context() as patch:
        pause_copies(patch, follow)
        async with backups.running() as running:
            await running.caught_up()
    await set_policies(backups.rig, backups.farm)
    assert await backups.lacks_nothing()
