"""The CPU time and the memory of other processes, as Linux keeps them. Elsewhere there are no figures."""

import contextlib
import re
import resource
import sys
import time
from collections.abc import Iterable
from pathlib import Path

_LINUX = sys.platform == "linux"
_CPUCLOCK_SCHED = 2
#: Processes are idle when they use less than a tenth of a core for this long.
_IDLE_S = 0.02
_MAX_SETTLE_S = 5


def family(pid: int) -> list[int]:
    """A process and its descendants."""
    pids = [pid]
    for parent in pids:
        with contextlib.suppress(OSError):
            for children in Path(f"/proc/{parent}/task").glob("*/children"):
                pids += map(int, children.read_text().split())
    return pids


def cpu_seconds(pids: Iterable[int]) -> float:
    """User and system time of all threads. The clock's id is what clock_getcpuclockid(3) would give."""
    return sum(time.clock_gettime(~pid << 3 | _CPUCLOCK_SCHED) for pid in pids) if _LINUX else 0.0


def resident_bytes(pids: Iterable[int]) -> int:
    pages = (int(Path(f"/proc/{pid}/statm").read_text().split()[1]) for pid in pids)
    return sum(pages) * resource.getpagesize()


class Meter:
    """The CPU time that named groups of processes use from now on."""

    def __init__(self, **groups: Iterable[int]) -> None:
        self._groups = {name: list(pids) for name, pids in groups.items()}
        self._before = {name: cpu_seconds(pids) for name, pids in self._groups.items()}

    def settle(self) -> None:
        """Waits for the work that goes on after the last answer, such as writes to the slowest replica."""
        pids = [pid for group in self._groups.values() for pid in group]
        deadline = time.monotonic() + _MAX_SETTLE_S
        while time.monotonic() < deadline:
            before = cpu_seconds(pids)
            time.sleep(_IDLE_S)
            if cpu_seconds(pids) - before < _IDLE_S / 10:
                return

    def microseconds(self, count: float) -> dict[str, float]:
        """For each of `count` requests, keys or seconds, as `NAME_us`."""
        used = {name: cpu_seconds(pids) - self._before[name] for name, pids in self._groups.items()}
        return {f"{name}_us": seconds / count * 1e6 for name, seconds in used.items()} if _LINUX else {}


class Peaks:
    """The most that a process and its descendants have had resident (RSS, `VmHWM`).

    The figure goes with a process, so look while it still runs. In a sum, a page that processes share
    counts once for each, so the sum errs on the high side.
    """

    def __init__(self, pid: int) -> None:
        self._pid = pid
        self._bytes: dict[int, int] = {}

    def look(self) -> None:
        for pid in family(self._pid):
            with contextlib.suppress(OSError):
                if match := re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text()):
                    self._bytes[pid] = int(match[1]) * 1024

    def figures(self) -> dict[str, float]:
        peaks = self._bytes.values()
        return {"total_mb": sum(peaks) / 1e6, "largest_mb": max(peaks) / 1e6} if peaks else {}
