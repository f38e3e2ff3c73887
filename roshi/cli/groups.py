"""Groups of options. Every command loads this module, so it imports none of the layers below.

A group is a function whose parameters are options and whose result is one layer's settings. A
command asks for it with `Annotated[Settings, Group(function)]`.
"""

import inspect
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

from typer import Option

Json = Annotated[bool, Option("--json", help="Print JSON, for scripts.")]


class Group(NamedTuple):
    build: Callable[..., Any]


def expand_groups(function: Callable[..., Any], *common: Callable[..., None]) -> Callable[..., Any]:
    """The function as typer wants it: with each group's own options in that group's place.

    The options of the `common` groups come last. Those groups run for their effect alone.
    """
    parameters: list[inspect.Parameter] = []
    groups: dict[str, Callable[..., Any]] = {}
    for parameter in inspect.signature(function).parameters.values():
        marks = getattr(parameter.annotation, "__metadata__", ())
        if marks and isinstance(marks[0], Group):
            groups[parameter.name] = build = expand_groups(marks[0].build)
            parameters += inspect.signature(build).parameters.values()
        else:
            parameters.append(parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY))
    for build in common:
        parameters += inspect.signature(build).parameters.values()

    def expanded(**given: Any) -> Any:
        def call(build: Callable[..., Any]) -> Any:
            return build(**{option: given.pop(option) for option in inspect.signature(build).parameters})

        for build in common:
            call(build)
        built = {name: call(build) for name, build in groups.items()}
        return function(**given, **built)

    expanded.__doc__ = function.__doc__
    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded
