"""A package can offer names that it loads only when they are first used.

A library such as lazy_loader would be one more dependency of the client, and could not say what to install.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec


def on_first_use(
    package: str, homes: dict[str, list[str]]
) -> tuple[Callable[[str], object], Callable[[], list[str]]]:
    """Make the package's `__getattr__` and `__dir__`. `homes` has the names that each module defines."""
    modules = {name: f"{package}.{module}" for module, names in homes.items() for name in names}
    namespace = vars(sys.modules[package])

    def find(name: str) -> object:
        if name in homes:
            return import_module(f"{package}.{name}")
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        if find_spec(modules[name]) is None:
            raise ImportError(f"{name} is not in roshi-index-client: install roshi-index in its place")
        namespace[name] = getattr(import_module(modules[name]), name)
        return namespace[name]

    def list_names() -> list[str]:
        installed = [name for name, module in modules.items() if find_spec(module)]
        return sorted({*namespace, *installed})

    return find, list_names
