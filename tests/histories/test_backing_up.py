"""A checkpoint that counts can be restored, through kills, gaps, a full disk and pruning."""

import contextlib
import errno
import os
import shutil
import time
from math import inf

import pytest

from roshi.backup import follow
from roshi.backup.archive import clocks, pieces, restore, writer
from roshi.backup.archive.catalog import Catalog
from roshi.backup.archive.clocks import Clocks
from roshi.backup.archive.directory import Directory
from roshi.backup.archive.losses import KnownLosses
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
from roshi.reshard import amend
from roshi.scanning.progress import Progress
from tests.harness.exports import exported
from tests.harness.following import QUICK, Running, pause_copies
from tests.harness.rig import Crash
from tests.histories.test_clocks import DAY_S, errors_s, steps, true_time  # noqa: F401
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
            with Directory(self.directory) as directory:
                archive = Archive(directory, process.coordinator.routes, schedule)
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
            loader = Loader(process.coordinator)
            await restore.restore(catalog, checkpoint, Scope(), b"", loader, Progress())
            return await exported(process.coordinator)

    async def is_current(self):
        return await self.restored() == await exported(self.server.coordinator) != []

    async def comes_to_be_current(self):
        await put(self.server, b"after all")
        await self.once()
        return await self.is_current()

    @property
    def names(self):
        names = (path.name.lstrip("0").replace(".jsonl.gz", "") for path in self.directory.iterdir())
        return sorted(name for name in names if name != "lock")

    @property
    def fulls(self):
        return sum("full" in name for name in self.names)

    async def prune(self, keep_s):
        """As a new process would."""
        async with self.rig.process(self.farm) as process:
            prune(Catalog(self.directory), keep_s, Clocks.now(process.coordinator.pool))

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


async def test_what_had_expired_stays_out_of_a_backup_while_a_lift_is_unfinished(backups, monkeypatch):
    async def crash(*_):
        raise Crash

    await put(backups.server, b"expired", score=time.time() - 2 * DAY_S)
    await put(backups.server, b"young", score=time.time())
    await backups.once()
    await set_policies(backups.rig, backups.farm, Policy(max_age_s=DAY_S))
    assert await backups.once() == 0
    monkeypatch.setattr(amend, "_purge", crash)
    monkeypatch.setattr(amend, "PUBLISHING_S", 60)
    with pytest.raises(Crash):
        await set_policies(backups.rig, backups.farm)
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
        failed_at = time.monotonic()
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
        now = Clocks.now(backups.server.coordinator.pool)
        prune(Catalog(backups.directory), max(now.latest_s - horizon_ms / 1000, 0), now)
        assert Catalog(backups.directory).spans()[1] == []
        return backups.fulls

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
    assert await backups.comes_to_be_current()


async def test_a_max_age_that_comes_and_goes_between_two_checkpoints_costs_no_event(backups, monkeypatch):
    async with backups.running() as running:
        await lifting_a_max_age_between_two_saves(
            backups.rig, backups.farm, running.source.pool, running, backups.server, monkeypatch
        )
    assert await backups.comes_to_be_current()


async def test_changes_that_were_read_under_a_max_age_are_made_good_once_it_is_lifted(backups, monkeypatch):
    await backups.once()
    await put(backups.server, b"expired for a while")
    await set_policies(backups.rig, backups.farm, Policy(b"", max_age_s=3_600))
    with monkeypatch.context() as patch:
        pause_copies(patch, follow)
        async with backups.running() as running:
            await running.caught_up()
    await set_policies(backups.rig, backups.farm)
    assert await backups.comes_to_be_current()


@pytest.mark.parametrize("harm", ["full removed", "full cut", "open file removed", "directory removed"])
async def test_a_running_backup_notices_damage_and_mends_it(backups, harm, monkeypatch, caplog):
    await put(backups.server, b"old")
    async with backups.running() as running:
        await running.caught_up()
        reached, go_on = pause_copies(monkeypatch, follow)
        if harm == "full removed":
            backups.path("1.full").unlink()
        elif harm == "full cut":
            os.truncate(backups.path("1.full"), 100)
        elif harm == "open file removed":
            next(backups.directory.glob("*.open")).unlink()
        else:
            shutil.rmtree(backups.directory)
        await running.until(reached.is_set)
        assert running.lag.seconds == inf
        assert "the newest checkpoint cannot be restored" in caplog.text
        go_on.set()
        await running.caught_up()
    assert await backups.is_current()


async def test_the_lag_is_the_age_of_the_newest_checkpoint_that_can_be_restored(backups, monkeypatch):
    await backups.step()
    await backups.once(full=True)
    counted_at = time.monotonic()
    async with backups.running() as running:
        await running.caught_up()
        reached, _ = pause_copies(monkeypatch, follow)
        max(backups.directory.glob("*full*")).unlink()
        await running.until(reached.is_set)
        assert counted_at - 60 < running.lag.sure_at < counted_at


async def lose_everything(backups):
    await backups.server.survey()
    for cluster in backups.farm:
        cluster[0].wipe()
    await backups.server.reconnect()
    await backups.rig.walk(backups.farm)
    await backups.server.survey()


@pytest.mark.parametrize("when", ["between runs", "while it runs"])
async def test_the_last_moment_before_a_loss_is_kept_until_its_mark_is_deleted(rig, peers, tmp_path, when):
    farm = [[rig.a1], *peers]
    backups = Backups(rig, farm, await rig.serve(farm), tmp_path)
    await backups.step()
    _, held = await backups.step(full=True)
    if when == "between runs":
        await lose_everything(backups)
    else:
        async with backups.running() as running:
            await running.caught_up()
            await lose_everything(backups)
            await running.caught_up()
    for _ in range(2):
        await backups.step(full=True)
    await backups.prune(0)

    catalog = Catalog(tmp_path)
    ((number, mark),), (spans, faults) = catalog.losses.items(), catalog.spans()
    last = catalog.last_before_loss(number)
    assert (backups.fulls, len(spans), faults, spans[0].last) == (2, 2, [], last)
    assert (await backups.restored(last.ended_ms), await backups.is_current()) == (held, True)
    assert await backups.once() == 0

    mark.unlink()
    await backups.prune(0)
    assert (backups.fulls, Catalog(tmp_path).spans()[1], await backups.is_current()) == (1, [], True)


async def test_an_instance_that_is_given_up_with_its_keys_is_a_loss(rig, tmp_path):
    farm = [[rig.a1, rig.a2]]
    backups = Backups(rig, farm, await rig.serve(farm), tmp_path)
    await backups.step()
    rig.a2.kill()
    backups.farm = [[rig.a1, rig.a3]]
    await rig.reshard([[rig.a1]], backups.farm, dead=(rig.a2.address,), accept_loss=True)
    await backups.once()
    assert len(Catalog(tmp_path).losses) == 1


@pytest.mark.parametrize("looks", ["before", "amid", "after"])
async def test_a_loss_is_marked_once_although_its_instance_leaves_the_farm(rig, peers, tmp_path, looks):
    farm = [[rig.a1], *peers]
    backups = Backups(rig, farm, await rig.serve(farm), tmp_path)
    await set_journal(rig, farm, JournalLimits(max_bytes=4096))
    _, held = await backups.step()
    await lose_everything(backups)
    if looks == "before":
        await backups.step()
        await backups.step()
    backups.farm = [[rig.a2], *peers]
    await rig.reshard_until("end", farm, backups.farm)
    if looks == "amid":
        await backups.step()
    await rig.reshard(backups.farm, backups.farm)
    for _ in range(2):
        for number in range(20):  # which breaks the journals
            await put(backups.server, b"%500d" % number, score=time.time())
        await backups.step()

    catalog = Catalog(tmp_path)
    (number,) = catalog.losses
    assert await backups.restored(catalog.last_before_loss(number).ended_ms) == held


async def test_a_loss_is_recorded_although_its_name_is_read_again_after_the_check(rig, tmp_path):
    farm = [[rig.a1]]
    backups = Backups(rig, farm, await rig.serve(farm), tmp_path)
    await backups.step()
    await lose_everything(backups)
    known = KnownLosses(backups.server.coordinator.routes, {})
    before = time.monotonic()
    await known.read()
    after = time.monotonic()
    await known.read()
    assert (len(known.confirm(before)), len(known.confirm(after))) == (0, 1)


async def test_replicas_that_were_refilled_one_by_one_and_a_break_are_no_loss(rig, tmp_path):
    farm = [[rig.a1], [rig.b1]]
    backups = Backups(rig, farm, await rig.serve(farm), tmp_path)
    await set_journal(rig, farm, JournalLimits(max_bytes=4096))
    await backups.step()
    for victim in (rig.a1, rig.b1):
        victim.wipe()
        await backups.server.reconnect()
        await rig.walk(farm)
        await backups.step()
    for number in range(20):
        await put(backups.server, b"%500d" % number)
    assert (await backups.once(), await backups.is_current(), Catalog(tmp_path).losses) == (1, True, {})


@pytest.mark.parametrize(
    "clocks_that_step", [["ours"], ["the instance's"], ["ours", "the instance's"]], ids=str
)
@pytest.mark.parametrize("first", ["right", "behind"])
async def test_no_step_of_a_clock_prunes_history(backups, errors_s, clocks_that_step, first, monkeypatch):  # noqa: F811
    names = [name if name == "ours" else backups.rig.a1.address for name in clocks_that_step]
    if len(names) == 1:  # one of these clocks is enough to go by, also after a restart of the machine
        monkeypatch.setattr(clocks, "_boot", lambda: None)
    errors_s.update(dict.fromkeys(names, -2 * DAY_S if first == "behind" else 0))
    for _ in range(2):
        await backups.step(full=True)
    errors_s.update({name: errors_s[name] + 2 * DAY_S for name in names})
    await backups.step(full=True)
    await backups.prune(DAY_S)
    assert backups.fulls == 3


async def test_time_that_has_passed_on_another_machine_counts(backups, errors_s, monkeypatch):  # noqa: F811
    for _ in range(2):
        await backups.step(full=True)
    monkeypatch.setattr(clocks, "_boot", lambda: "another")
    errors_s.update({"ours": 2 * DAY_S, backups.rig.a1.address: 2 * DAY_S})
    await backups.prune(DAY_S)
    assert backups.fulls == 1


@steps
@pytest.mark.parametrize("when", ["between runs", "while it runs"])
async def test_a_step_of_its_clock_skips_no_event_and_moves_no_checkpoint(backups, errors_s, step_s, when):  # noqa: F811
    await set_policies(backups.rig, backups.farm, Policy(max_age_s=DAY_S))
    await put(backups.server, b"before", score=true_time())
    await backups.once()
    errors_s["ours"] = step_s if when == "between runs" else 0
    async with backups.running() as running:
        await running.caught_up()
        errors_s["ours"] = step_s
        await put(backups.server, b"after", score=true_time())
        await running.caught_up()
    errors_s.clear()
    newest = Catalog(backups.directory).choose(None)
    assert newest.began_ms / 1000 == pytest.approx(true_time(), abs=60)
    assert {row[2] for row in await backups.restored(newest.ended_ms)} == {b"before", b"after"}


@pytest.mark.parametrize("when", ["between runs", "while it runs"])
async def test_what_fell_off_stays_gone_when_the_max_size_is_raised(backups, when):
    await put(backups.server, b"fell off")
    await backups.once()
    await set_policies(backups.rig, backups.farm, Policy(b"k", 1))
    await put(backups.server, b"new", score=2)
    assert await backups.once() == 0
    async with contextlib.AsyncExitStack() as stack:
        if when == "while it runs":
            await (running := await stack.enter_async_context(backups.running())).caught_up()
        await set_policies(backups.rig, backups.farm)
        if when == "while it runs":
            await running.until(lambda: running.lag.copies)
    await backups.once()
    assert await backups.restored() == [(KEY, 2, b"new", False)]


@pytest.mark.parametrize("call", ["open", "fsync"])
async def test_it_starts_where_the_parent_directory_cannot_be_synced(backups, call, monkeypatch):
    parent, real = backups.directory, getattr(os, call)
    backups.directory = parent / "backups"

    def refusing(file, *arguments, **options):
        if os.path.exists(file) and os.path.samestat(os.stat(file), parent.stat()):
            raise OSError(errno.EACCES if call == "open" else errno.EINVAL, "not here")
        return real(file, *arguments, **options)

    monkeypatch.setattr(os, call, refusing)
    await put(backups.server, b"event")
    await backups.once()
    assert await backups.is_current()


async def test_rows_that_an_import_would_doubt_come_back_as_they_were(backups):
    for _ in ("in the full export", "in the changes"):
        for score in (40_000, 1.7e9, 1.7e12, 1.7e18):
            members = (b"%b%d" % (prefix, len(backups.names)) for prefix in (b"101.", b"1.2E+1", b" "))
            await put(backups.server, b"NULL", b"", *members, score=score, keys=[b"%r" % score, b"NULL"])
        await backups.once()
    assert await backups.is_current()
