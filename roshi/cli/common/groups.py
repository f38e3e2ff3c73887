"""Groups of options. Every command loads this module, so it imports none of the layers below.

Typer cannot share options among commands, and so we do. A group is a function whose parameters are
options and whose result is one layer's settings. A command asks for it with
`Annotated[Settings, Group(function)]`. A dataclass can be its own group.
In the layers that do not know typer, `Annotated[str, "Its help."]` declares an option.
A command may be an `async def`.
"""

from collections.abc import Callable, Iterator
from inspect import Parameter, Signature, iscoroutine, signature
from typing import Annotated, Any, NamedTuple

from typer import Option

from roshi.cli.common.console import run
from roshi.cli.common.logs import LOG_FORMAT

Json = Annotated[bool, Option("--json", help="Print JSON, for scripts.")]


class Group(NamedTuple):
    """The mark of a parameter that `build` makes from options of its own.

    If `only_with` names one of them, that one may be left out, and the group then gives None.
    No environment variable gives the options in `not_from_environment`.
    """

    build: Callable[..., Any]
    only_with: str | None = None
    not_from_environment: tuple[str, ...] = ()


def as_command(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap the function for typer, with each group's own options in its stead, and --log-format last."""

    def command(**given: Any) -> Any:
        result = _call(function, given)
        return run(result) if iscoroutine(result) else result

    options = [*_options(function), LOG_FORMAT]
    command.__doc__ = function.__doc__
    command.__signature__ = Signature(options)  # type: ignore[attr-defined]
    command.__annotations__ = {option.name: option.annotation for option in options}
    return command


def _options(function: Callable[..., Any], not_from_environment: tuple[str, ...] = ()) -> Iterator[Parameter]:
    for parameter in signature(function).parameters.values():
        mark = _mark(parameter)
        if isinstance(mark, Group):
            for option in _options(mark.build, mark.not_from_environment):
                yield option.replace(default=None) if option.name == mark.only_with else option
            continue
        if isinstance(mark, str):
            if parameter.name in not_from_environment:  # so it needs no --no-FLAG to overrule a variable
                info = Option(f"--{parameter.name.replace('_', '-')}", help=mark, allow_from_autoenv=False)
            else:
                info = Option(help=mark)
            declared: Any = Annotated[parameter.annotation.__origin__, info]
            parameter = parameter.replace(annotation=declared)
        yield parameter.replace(kind=Parameter.KEYWORD_ONLY)


def _call(function: Callable[..., Any], given: dict[str, Any]) -> Any:
    """Call the function with the given options, from which each of its groups is built first."""
    arguments = {}
    for name, parameter in signature(function).parameters.items():
        if not isinstance(group := _mark(parameter), Group):
            arguments[name] = given[name]
        elif group.only_with and given[group.only_with] is None:
            arguments[name] = None
        else:
            arguments[name] = _call(group.build, given)
    return function(**arguments)


def _mark(parameter: Parameter) -> object:
    """Give the first annotation in a parameter's `Annotated`, if it has one."""
    marks = getattr(parameter.annotation, "__metadata__", ())
    return marks[0] if marks else None
