"""`roshi import`."""

import io
import os
import signal
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, BinaryIO, cast

from typer import Argument, Option

from roshi.backup.load import Loader
from roshi.cli.console import StoppedError, open_input, print_json, run, warn
from roshi.cli.options import Group, Json, Pool, WriteQuorum
from roshi.cli.progress import showing
from roshi.errors import ConfigError, InputError, RoshiError
from roshi.farm.coordinator import Coordinator
from roshi.farm.settings import FarmSettings
from roshi.files import Findings, ReadOptions, Row, read_rows
from roshi.server.settings import Limits
from roshi.walker.progress import Progress

MAX_BATCH_EVENTS = 2_000
MAX_BATCH_BYTES = 4 * 2**20


def _read_options(
    format: Annotated[str | None, Option(help="jsonl, json, csv or tsv. [default: detected]")] = None,  # noqa: A002
    encoding: Annotated[str | None, Option(help="Such as cp1252. [default: UTF-8 or UTF-16]")] = None,
    delimiter: Annotated[str | None, Option(help="Between columns. [default: detected]")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark: . or ,")] = None,
    date_order: Annotated[str | None, Option(help="For 03/04/2025: dmy or mdy.")] = None,
    timezone: Annotated[str | None, Option(help="Of dates that name none. [default: UTC]")] = None,
    unit: Annotated[str, Option(help="What dates become: s, ms or us since 1970.")] = "s",
    key_column: Annotated[str | None, Option(help="The column of keys. [default: key]")] = None,
    score_column: Annotated[str | None, Option(help="The column of scores. [default: score]")] = None,
    member_column: Annotated[str | None, Option(help="The column of members. [default: member]")] = None,
    op_column: Annotated[
        str | None, Option(help="The column that says insert or delete. [default: op]")
    ] = None,
) -> ReadOptions:
    try:
        return ReadOptions(**locals())
    except InputError as error:
        raise ConfigError(str(error)) from None


def import_(
    file: Annotated[
        Path, Argument(help="An export, JSON Lines, JSON, CSV or TSV, gzipped or not; - is stdin.")
    ],
    pool: Pool,
    quorum: WriteQuorum,
    options: Annotated[ReadOptions, Group(_read_options)],
    json: Json = False,
) -> None:
    """Load events from a file. Running it again is harmless."""

    findings = Findings()

    async def work(stream: BinaryIO, progress: Progress) -> Loader:
        async with Coordinator(pool, FarmSettings(quorum)) as farm:
            if farm.pool.topology.instances.keys().isdisjoint(i.address for i in pool.spec.instances):
                raise ConfigError(
                    "these addresses are not members of the farm that they lead to: name its members, "
                    "or empty instances that have left it with FLUSHDB"
                )
            loader = Loader(farm.routes)
            try:
                await _load(stream, read_rows(stream, options, findings), loader, progress)
            except RoshiError as error:
                raise RoshiError(f"{error} ({loader.written} events were written)") from None
            return loader

    with open_input(file) as stream, showing("events") as progress:
        if not cast(io.BufferedReader, stream).peek(1):  # as a failed export leaves it
            raise InputError("the input is empty")
        loader = run(work(stream, progress))
    if json:
        print_json({"imported": loader.written, "trimmed": loader.trimmed, "missed": sorted(loader.missed)})
    else:
        print(f"imported {loader.written} events")
    for warning in findings.warnings:
        warn(warning)
    if loader.trimmed:
        cap = loader.routes.pool.topology.max_size
        warn(f"some keys have more events than the farm's max size of {cap}, and lost their oldest")
    if loader.longest_key > Limits.max_key_bytes or loader.longest_member > Limits.max_member_bytes:
        warn(
            f"a key has {loader.longest_key} bytes and a member {loader.longest_member}: "
            "to reach them, servers need a higher --max-key-bytes or --max-member-bytes"
        )
    for error in loader.missed.values():
        warn(f"a replica missed some events, which `roshi walk --once` will give it: {error}")


async def _load(stream: BinaryIO, rows: Iterator[Row], loader: Loader, progress: Progress) -> None:
    size = os.fstat(stream.fileno()).st_size if stream.seekable() else None
    progress.begin("import", size)
    batches, position = _batches(rows), 0
    while batch := _interruptible_next(batches):
        for deleted in (True, False):
            await loader.write([row.event for row in batch if row.deleted == deleted], deleted)
        before, position = position, stream.tell() if size else 0
        progress.advance(position - before, len(batch))


def _interruptible_next(batches: Iterator[list[Row]]) -> list[Row] | None:
    """A pipe can block for ever, and the event loop then hears no signal. Nothing is in flight here."""
    stops = (signal.SIGINT, signal.SIGTERM)
    handlers = [signal.signal(number, _stop) for number in stops]
    try:
        return next(batches, None)
    finally:
        for number, handler in zip(stops, handlers, strict=True):
            signal.signal(number, handler)


def _stop(*_: object) -> None:
    raise StoppedError("stopped before the end")


def _batches(rows: Iterator[Row]) -> Iterator[list[Row]]:
    """The rows before a bad one are still handed out, so that the count of what was written is exact."""
    batch: list[Row] = []
    size = 0
    try:
        for row in rows:
            batch.append(row)
            size += len(row.event.key) + len(row.event.member)
            if len(batch) == MAX_BATCH_EVENTS or size > MAX_BATCH_BYTES:
                yield batch
                batch, size = [], 0
    except InputError:
        if batch:
            yield batch
        raise
    if batch:
        yield batch
