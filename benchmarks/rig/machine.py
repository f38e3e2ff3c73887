"""What the figures were measured on."""

import os
import platform
import re
import subprocess
from pathlib import Path

from benchmarks.rig.cache import git


def describe(redis_server: Path) -> dict[str, str]:
    memory_gib = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return {
        "hardware": f"{_processor()}, {cpus} CPUs, {memory_gib:.0f} GiB, shared by wrk, the server and Redis",
        "system": f"{platform.system()} {platform.machine()}, Python {platform.python_version()}",
        "Redis": _version(redis_server),
    }


def revision() -> str:
    try:
        return git("describe", "--always", "--dirty")
    except (ValueError, OSError):
        return "not from a git repository"


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    match = re.search(r"model name\s*: (.+)", listing.read_text()) if listing.exists() else None
    return match[1] if match else platform.processor() or platform.machine()


def _version(redis_server: Path) -> str:
    said = subprocess.run([redis_server, "--version"], capture_output=True, text=True, check=True).stdout
    return re.sub(r" (sha|bits|build)=\S+", "", said.strip())
