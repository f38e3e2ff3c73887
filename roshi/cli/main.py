"""The `roshi` command: its table of subcommands, and the one place where errors become a line."""

import os
import signal
import sys
from collections.abc import Iterator, Mapping
from functools import cache
from importlib import import_module
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperGroup

from roshi.cli.common.console import Exit, complain
from roshi.cli.common.groups import as_command
from roshi.cli.common.logs import start_logging
from roshi.errors import BusyError, ConfigError, RoshiError
from roshi.support import garbage

#: Each command's path under `roshi.cli`, and its line in `roshi --help`. Its module loads only when it runs.
_COMMANDS = {
    "dev": ("serving.dev.dev", "Start a local farm and serve it."),
    "init": ("changing.init.init", "Found a new farm on empty instances."),
    "serve": ("serving.serve.serve", "Serve a farm over HTTP."),
    "insert": ("events.commands.insert", "Add members to a key."),
    "delete": ("events.commands.delete", "Remove members from a key."),
    "remove": ("events.commands.remove", "Delete the events of a key that match."),
    "clear": ("events.commands.clear", "Erase all that keys hold up to a score."),
    "select": ("events.commands.select", "Show each key's newest events."),
    "feed": ("events.commands.feed", "Show one timeline over all the keys, newest first."),
    "groups": ("events.commands.groups", "Show a feed's events in groups, with their counts."),
    "watch": ("events.commands.watch", "Print changes as they happen."),
    "count": ("events.commands.count", "Show how many events each key has."),
    "lookup": ("events.commands.lookup", "Show the scores of some members of a key."),
    "status": ("operating.status.status", "Show each instance's health and share."),
    "top": ("operating.top.top", "Show the hot keys, and the load on each instance."),
    "inspect": ("operating.inspect_.inspect", "Show one key on each of its replicas."),
    "walk": ("operating.walk.walk", "Compare every key across the clusters, and repair what differs."),
    "reshard": ("changing.reshard.reshard", "Change the farm's shape while it serves."),
    "policy": ("changing.policy.SUBCOMMANDS", "Set caps and retention for the keys with a prefix."),
    "unclear": ("changing.unclear.unclear", "Let a cleared key take writes at any score again."),
    "journal": ("changing.journal.SUBCOMMANDS", "Set or show how much of its changes the farm keeps."),
    "upgrade": ("changing.upgrade.upgrade", "Take a farm to the current format."),
    "export": ("events.export.export", "Write the whole farm to stdout as JSON lines."),
    "keys": ("events.export.keys", "List the keys that have events."),
    "import": ("events.import_.import_", "Load events from a file."),
    "replicate": ("copying.replicate.replicate", "Keep another farm holding all that this one holds."),
    "backup": ("copying.backup.backup", "Keep writing the farm and its changes to a directory."),
    "restore": ("copying.restore.restore", "Load a backup, as of some time."),
    "placement": ("changing.placement.SUBCOMMANDS", "Compare the ways to place keys."),
}
_HELP = """\
Usage: roshi [OPTIONS] COMMAND [ARGS]...

  An index of timestamped events on Redis. Try `roshi dev`.

  Most options are also environment variables: --write-quorum is
  ROSHI_WRITE_QUORUM. `roshi COMMAND --help` names them.

Options:
  --version   Print the version.
  -h, --help  Show this message and exit.

Commands:"""


def _help() -> str:
    """List the commands. Typer's own help would load them all, and so take several times as long."""
    width = max(map(len, _COMMANDS))
    return "\n".join([_HELP, *(f"  {name:{width}}  {summary}" for name, (_, summary) in _COMMANDS.items())])


def _typer(**options: Any) -> typer.Typer:
    return typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None, **options)


@cache
def _load(name: str) -> Any:
    """Import a command, which is a function or a dict of subcommands, and have typer build it."""
    path, summary = _COMMANDS[name]
    module, attribute = path.rsplit(".", 1)
    found = getattr(import_module(f"roshi.cli.{module}"), attribute)
    holder = _typer()
    if isinstance(found, dict):
        parent, functions = _typer(help=summary), found
        holder.add_typer(parent, name=name)
    else:
        parent, functions = holder, {name: found}
    for word, function in functions.items():
        parent.command(word, context_settings={"auto_envvar_prefix": "ROSHI"})(as_command(function))
    return typer.main.get_group(holder).commands[name]


class _Commands(Mapping[str, Any]):
    """The commands by name. Each is loaded when it is looked up."""

    def __getitem__(self, name: str) -> Any:
        return _load(name)

    def __iter__(self) -> Iterator[str]:
        return iter(_COMMANDS)

    def __len__(self) -> int:
        return len(_COMMANDS)


class _LazyGroup(TyperGroup):
    """The root command. Typer has no way to load only the subcommand that runs."""

    def __init__(self, **options: Any) -> None:
        options["commands"] = _Commands()
        super().__init__(**options)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        formatter.write(_help())


app = _typer(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version")] = False,
) -> None:
    if version:
        from importlib.metadata import version as installed

        print("roshi", installed("roshi-index"))
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(_help())


def _usage_error(error: typer.TyperException) -> str:
    """Give typer's message. If the environment may have given the bad value, say so."""
    message: str = error.format_message() if hasattr(error, "format_message") else str(error)
    option = getattr(error, "param", None)
    if option is None:
        return message
    variable = f"ROSHI_{option.name}".upper()
    return f"{message} (the environment sets {variable})" if variable in os.environ else message


def _guard_the_start(*, serves: bool) -> None:
    """Make SIGTERM end the process even as PID 1, and keep SIGHUP from ending a server.

    The kernel drops a signal to PID 1 that has no handler, but keeps one that is blocked. So the image
    starts Python with both blocked, and they are let in here.
    """
    if not hasattr(signal, "SIGHUP"):  # Windows
        return
    if os.getpid() == 1:
        signal.signal(signal.SIGTERM, lambda number, _: os._exit(128 + number))
    if serves:  # it asks for a reload, and a server that starts has yet to read its files
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM, signal.SIGHUP])


def main(arguments: list[str] | None = None) -> NoReturn:
    arguments = sys.argv[1:] if arguments is None else arguments
    _guard_the_start(serves=arguments[:1] == ["serve"])
    garbage.tune_collector()
    start_logging()
    try:
        code = app(arguments, prog_name="roshi", standalone_mode=False)
        sys.stdout.flush()
    except typer.TyperException as error:
        code = complain(_usage_error(error), Exit.USAGE)
    except (typer.Abort, KeyboardInterrupt):
        code = Exit.INTERRUPTED
    except RoshiError as error:
        codes = {ConfigError: Exit.USAGE, BusyError: Exit.BUSY}
        code = complain(str(error), codes.get(type(error), Exit.FAILED))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # so that the last flush is quiet
        code = Exit.FAILED
    except OSError as error:
        cause = error.strerror or str(error)
        code = complain(f"{error.filename}: {cause}" if error.filename else cause, Exit.FAILED)
    garbage.tune_collector()  # or the interpreter walks all that was imported as it ends
    sys.exit(code or 0)
