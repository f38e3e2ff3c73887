"""This build hook takes the client's files from the package `roshi`, so that they exist only once."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

#: The client, and the lowest layer, which is all that it may import.
PATTERNS = ("*.py", "py.typed", "client/*.py", "support/*.py")
#: It starts the command line, which is not in this distribution.
LEFT_OUT = "__main__.py"


class ClientFiles(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        package = Path(self.root, "roshi")  # where a source distribution has it
        if not package.is_dir():
            package = Path(self.root).parents[1] / "roshi"
        for pattern in PATTERNS:
            for path in package.glob(pattern):
                if path.name != LEFT_OUT:
                    build_data["force_include"][str(path)] = path.relative_to(package.parent).as_posix()
