"""Peak memory, as Linux keeps it for each process: the most it has had resident (RSS, `VmHWM`).

In a sum over processes, a page that they share counts once for each, so the sum errs on the high side.
"""

import contextlib
import re
from pathlib import Path


class Peaks:
    """Of a process and its descendants. The figure goes with a process, so look while it still runs."""

    def __init__(self, pid: int) -> None:
        self._pid = pid
        self._bytes: dict[int, int] = {}

    def look(self) -> None:
        family = [self._pid]
        for pid in family:
            with contextlib.suppress(OSError):
                if match := re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text()):
                    self._bytes[pid] = int(match[1]) * 1024
                for children in Path(f"/proc/{pid}/task").glob("*/children"):
                    family += map(int, children.read_text().split())

    def figures(self) -> dict[str, float]:
        """Empty where there is no /proc."""
        peaks = self._bytes.values()
        return {"total_mb": sum(peaks) / 1e6, "largest_mb": max(peaks) / 1e6} if peaks else {}
