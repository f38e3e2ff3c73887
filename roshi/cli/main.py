"""The `roshi` command: its table of subcommands, and the one place where errors become a line."""

import os
import sys
from collections.abc import Callable
from typing import Annotated, NoReturn

import typer

from roshi.cli import dev, events, export, import_, placement, reshard, serve, status, walk
from roshi.cli.console import Exit, complain, start_logging
from roshi.cli.options import expand_groups
from roshi.errors import BusyError, ConfigError, RoshiError

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

_COMMANDS: dict[str, Callable[..., None]] = {
    "dev": dev.dev,
    "serve": serve.serve,
    "insert": events.insert,
    "delete": events.delete,
    "select": events.select,
    "feed": events.feed,
    "status": status.status,
    "walk": walk.walk,
    "reshard": reshard.reshard,
    "export": export.export,
    "import": import_.import_,
}
for _name, _command in _COMMANDS.items():
    app.command(_name, context_settings={"auto_envvar_prefix": "ROSHI"})(expand_groups(_command))
app.add_typer(placement.app, name="placement")


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """An index of timestamped events on Redis. Try `roshi dev`.

    Every option is also an environment variable: --write-quorum is ROSHI_WRITE_QUORUM.
    """
    if version:
        from importlib.metadata import version as installed

        print("roshi", installed("roshi-index"))
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())


def _usage_error(error: typer.TyperException) -> str:
    message: str = getattr(error, "format_message", error.__str__)()
    variable = f"ROSHI_{getattr(getattr(error, 'param', None), 'name', '')}".upper()
    return f"{message} (the environment sets {variable})" if variable in os.environ else message


def main(arguments: list[str] | None = None) -> NoReturn:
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
        code = complain(
            ": ".join(str(part) for part in (error.filename, error.strerror or error) if part), Exit.FAILED
        )
    sys.exit(code or 0)
